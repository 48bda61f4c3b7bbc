"""A learned map from a table's statistics to each part's penalty."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import check_count, check_flag, check_version, plain
from .._support.eager import eager
from .._support.frames import listing
from ..exceptions import DataWarning, is_quiet, quiet, warn
from ..fitting.fit import Fit
from ..fitting.reading.assembly import read_problem
from ..fitting.solve import solve
from ..penalties import L1, Penalty, Ridge
from ._table_statistics import NAMES, table_statistics
from ._versioned import Versioned

FILE_VERSION = 1
# A log weight stays within this of its starting value.
_LARGEST_CHANGE = 5.0
# The range that counts as known reaches this share of its width beyond the training tables.
_MARGIN = 0.15
# Any table has a few extreme parts. It is out of range where more than this share of them are.
_TOLERATED = 0.25
# The path of a sparse fit, as shares of lambda_max; and an L1 weight, per sd, that no gradient reaches.
_SHARES = [10 ** (-0.02 - 0.06 * step) for step in range(14)]
_HELD = 1e3


class PenaltyPrior(Versioned):
    """Gives each part its own L1 and ridge weight, for two classes. Fit with it at ``lam=1``::

        solve(X, y, 1.0, loss="logistic", penalty=prior(X, y))

    With s the part's standard deviation, and (a, b) a bounded function of 13 statistics of the part and the
    table, the weights are ``s exp(a) sqrt(log(p) / n) / 4`` and ``s² exp(b) / 10``. a and b start at 0.

    Args:
        n_hidden: The width of a tanh layer beside the linear map; 0 for none.
        uses_association: Whether it sees how strongly each part alone follows y.

    Attributes:
        low, high: (13,), the range of the statistics in training. Beyond it they are clamped, with a warning.
        note: What it was trained on.
    """

    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, n_hidden: int = 8, uses_association: bool = True) -> None:
        super().__init__()
        check_count("n_hidden", n_hidden, 0)
        check_flag("uses_association", uses_association)
        self.n_hidden = n_hidden
        self.uses_association = uses_association
        self.note = ""
        count = len(NAMES)
        zeros = torch.zeros(count, dtype=torch.float64)
        for name, value in {"centre": 0, "spread": 1, "low": -torch.inf, "high": torch.inf}.items():
            self.register_buffer(name, zeros + value)
        start = torch.randn(n_hidden, count + 1, generator=torch.Generator().manual_seed(0), device="cpu")
        self.hidden = nn.Parameter(start.to(zeros) / count**0.5)
        self.output = nn.Parameter(zeros.new_zeros(2, count + n_hidden + 1))

    @classmethod
    def pretrained(cls) -> "PenaltyPrior":
        """The shipped prior. Its `note` says what it was trained on."""
        return cls.load(Path(__file__).with_name("prior.json"))

    def _statistics(self, X: Any, y: Any, sample_weight: Any) -> Tensor:
        with quiet():
            problem = read_problem(X, y, 1.0, loss="logistic", sample_weight=sample_weight)
        found = table_statistics(problem.X, problem.y, problem.weight)
        return found.view(*problem.layout.shape, *found.shape[1:])

    @torch.no_grad()
    def calibrate(self, studies: Iterable[tuple[Any, Any]]) -> None:
        """Take the statistics' scale, the first time, and widen their range, from pairs (X, y)."""
        found = [self._statistics(X, y, None).flatten(0, -2).to(self.low) for X, y in studies]
        low, high = torch.cat(found).aminmax(dim=0)
        if self.low.isinf().any():
            self.centre = torch.stack([values.mean(0) for values in found]).mean(0)
            variance = torch.stack([(values - self.centre).square().mean(0) for values in found]).mean(0)
            self.spread = variance.sqrt().clamp_min(0.1)
            self.low = low
            self.high = high
        self.low = self.low.minimum(low)
        self.high = self.high.maximum(high)

    @eager
    def weights(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[Tensor, Tensor]:
        """The L1 and the ridge weights (..., p), for log-ratios X (..., n, p) and labels y (..., n)."""
        found = self._statistics(X, y, sample_weight)
        low, high, centre, spread, hidden, output = (
            tensor.to(found)
            for tensor in (self.low, self.high, self.centre, self.spread, self.hidden, self.output)
        )
        is_seen = found.new_tensor([self.uses_association or "association" not in name for name in NAMES])
        if not is_quiet():
            _warn_if_unknown(plain(found), low, high, is_seen)
        inputs = torch.constant_pad_nd((found.clamp(low, high) - centre) / spread * is_seen, (0, 1), 1.0)
        changes = torch.cat([inputs, (inputs @ hidden.T).tanh()], -1) @ output.T
        factors = (_LARGEST_CHANGE * (changes / _LARGEST_CHANGE).tanh()).exp()
        deviation, n, p = (found[..., NAMES.index(name)].exp() for name in ("log sd", "log n", "log p"))
        l1 = deviation * factors[..., 0] * (p.log().clamp_min(0.5) / n).sqrt() / 4
        return l1, deviation.square() * factors[..., 1] / 10

    def forward(self, X: Any, y: Any, sample_weight: Any = None) -> Penalty:
        """``L1(l1) + Ridge(ridge)`` for these `weights`."""
        l1, ridge = self.weights(X, y, sample_weight)
        return L1(l1) + Ridge(ridge)

    @torch.no_grad()
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, max_parts: int | None = None, **model: Any
    ) -> Fit:
        """The logistic fit of X (n, p) and y (n,) under these weights. `model` goes to `solve`.

        With `max_parts`, it is the first so many on the path of the L1 weights alone, refitted with a
        standard normal prior on the effect of one standard deviation. The path shrinks them almost to 0.
        """
        model = {"loss": "logistic", "sample_weight": sample_weight, **model}
        l1, ridge = self.weights(X, y, sample_weight)
        if max_parts is None:
            return solve(X, y, 1.0, penalty=L1(l1) + Ridge(ridge), **model)
        check_count("max_parts", max_parts, 2)
        if l1.ndim > 1:
            raise ValueError("max_parts is for one problem, but X and y make a batch. Pass one at a time.")
        found = self._statistics(X, y, sample_weight)
        deviation, n = (found[:, NAMES.index(name)].exp() for name in ("log sd", "log n"))
        path = solve(X, y, lam_ratio=_SHARES, penalty=L1(l1), **model)
        first = path[
            min(int((path.coef.count_nonzero(-1).cummax(0).values < max_parts).sum()), len(path) - 1)
        ]
        effects = first.coef.abs() * deviation
        kept = effects.topk(min(max_parts, int(effects.count_nonzero()))).indices
        held = (_HELD * deviation).index_fill(0, kept, 0.0)
        return solve(X, y, 1.0, penalty=L1(held) + Ridge(deviation.square() / n), **model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, with a line for each row of numbers."""
        entries: dict[str, Any] = {"version": FILE_VERSION, "note": self.note, "statistics": NAMES}
        entries |= {
            "n_hidden": self.n_hidden,
            "uses_association": self.uses_association,
        }
        entries |= {
            name: value.tolist() for name, value in self.state_dict().items() if name != "_extra_state"
        }
        lines = (
            f' "{key}": ' + json.dumps(value).replace("], [", "],\n  [") for key, value in entries.items()
        )
        Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "PenaltyPrior":
        entries = json.loads(Path(path).read_text(encoding="utf-8"))
        if not isinstance(entries, dict) or "output" not in entries:
            raise ValueError(f"{path} is no saved PenaltyPrior. Pass what its save wrote.")
        check_version("prior", entries.get("version"), FILE_VERSION)
        prior = cls(entries["n_hidden"], entries["uses_association"])
        prior.note = entries["note"]
        state = prior.state_dict()
        prior.load_state_dict(
            {k: v.new_tensor(entries[k]).view(v.shape) if k in entries else v for k, v in state.items()}
        )
        return prior

    def extra_repr(self) -> str:
        return f"n_hidden={self.n_hidden}, uses_association={self.uses_association}"


def _warn_if_unknown(found: Tensor, low: Tensor, high: Tensor, is_seen: Tensor) -> None:
    margin = _MARGIN * (high - low)
    is_beyond = ((found < low - margin) | (found > high + margin)).double().mean(-2) * is_seen > _TOLERATED
    if names := [NAMES[index] for index in is_beyond.view(-1, len(NAMES)).any(0).nonzero()[:, 0].tolist()]:
        warn(
            f"X is outside the range that the prior was trained on, in {listing(names)}. The prior stays at "
            'its edge, and may not suit. Compare with cross-validation, lam="cv".',
            DataWarning,
        )
