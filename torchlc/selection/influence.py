"""Which samples a finding rests on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_labels
from .._support.frames import align_rows, listing
from ..data.taxonomy import short_names
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..resampling.report import Report
from ..resampling.study import Study

# The samples are ranked again after so many are dropped, or a quarter of those so far.
_BLOCK = 8
_LISTED = 6
# A gradient below this share of the coefficient is rounding.
_FLAT = 1e-8


@dataclass(frozen=True, repr=False, eq=False)
class Influence(Report):
    """For each of the S parts that a fit selects, the samples that hold it there.

    Attributes:
        fit: The fit of all samples.
        parts: (S,), the positions of its selected parts, and `names` their names.
        gradient: (S, n), that of each coefficient's size in each sample's weight, where a weight is 1.
            Dropping a sample changes the size by about minus this.
        n_dropped: (S,), how many samples, or whole groups, remove the part or turn its sign, by an exact
            refit. Fewer may do. It is NaN if the search found no such set within half of them.
        sample_ids: Those of X, if it had any.
    """

    fit: Fit
    parts: Tensor
    names: list[str]
    gradient: Tensor
    n_dropped: Tensor
    sample_ids: list[str] | None
    _rows: list[Tensor | None]
    _units: np.ndarray
    _group_names: list[str] | None = None

    def _place(self, part: int | str) -> int:
        known: list[Any] = self.names if isinstance(part, str) else self.parts.tolist()
        if (key := part if isinstance(part, str) else int(part)) not in known:
            raise ValueError(f"part is {key!r}, which the fit does not select. It selects {listing(known)}.")
        return known.index(key)

    def samples(self, part: int | str) -> Tensor | None:
        """The positions of the rows without which a part, given by its name or position, leaves the model or
        changes its sign. They are the most influential first. None if `n_dropped` is NaN."""
        return self._rows[self._place(part)]

    def _ids(self, part: int | str) -> list[str]:
        rows = self.samples(part)
        return [
            self.sample_ids[row] if self.sample_ids else str(row)
            for row in ([] if rows is None else rows.tolist())
        ]

    def _groups(self, part: int | str) -> list[str]:
        rows = self.samples(part)
        names = self._group_names or []
        codes = [] if rows is None else self._units[rows.tolist()].tolist()
        return [names[code] for code in dict.fromkeys(codes)]

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        size = self.fit._sizes if self.fit.outcome.has_class_axis else self.fit.coef
        return "part", self.names, {"coef": size[self.parts], "n_dropped": self.n_dropped}

    def to_frame(self) -> Any:
        """A row for each selected part, with the ids of its `samples`, and of any `groups`."""
        parts = self.parts.tolist()
        frame = super().to_frame().assign(samples=[self._ids(part) for part in parts])
        return frame.assign(groups=[self._groups(part) for part in parts]) if self._group_names else frame

    def summary(self) -> str:
        if not self.names:
            return "The fit selects no part."
        count = int(self._units.max()) + 1
        what = "samples" if count == len(self._units) else "groups"
        lines = [f"How few of the {count} {what} remove each part, or turn its sign:"]
        for part, name, number in zip(
            self.parts.tolist(), short_names(self.names), self.n_dropped, strict=True
        ):
            ids = self._groups(part) if self._group_names else self._ids(part)
            shown = ", ".join(ids[:_LISTED]) + ", …" * (len(ids) > _LISTED)
            lines.append(
                f"  {number:4.0f}  {name}: {shown}" if ids else f"        {name}: none found within half"
            )
        return "\n".join(lines)


@torch.inference_mode(False)
@reports_failures_once
def influence(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    lam_ratio: Any = None,
    groups: Any = None,
    names: Sequence[str] | None = None,
    **model: Any,
) -> Influence:
    """Find a few samples without which each selected part of the fit of X (n, p) to y (n,) would be lost.

    The samples are ranked by ``d |b_j| / d w_i``, the gradient of the coefficient's size in their weights.
    The first k are dropped, for many k in one batch, and the least k whose exact refit loses the part is
    kept.

    Args:
        lam, lam_ratio: As in `solve`. The lambda of all samples stays the same in the refits.
        groups: (n,) labels, such as subjects, which are dropped whole.
        model: The keyword arguments of `solve`.
    """
    study = Study(X, y, model, names)
    if lam_ratio is not None:
        lam = study.solve(lam, lam_ratio=lam_ratio).lam.detach()
    found = influence_in(study, lam, study.units(groups))
    if groups is None:
        return found
    _, labels = as_labels("groups", align_rows("groups", groups, study.sample_ids))
    return replace(found, _group_names=list(map(str, labels)))


@torch.inference_mode(False)
def influence_in(
    study: Study, lam: Any, units: np.ndarray, among: Sequence[str] | None = None, most: int | None = None
) -> Influence:
    """The search is limited to the names `among`, and to dropping `most` units."""
    with torch.no_grad():
        fit = study.solve(lam)
    if fit.batch_shape:
        raise ValueError(f"lam must be one number, but has shape {tuple(fit.batch_shape)}.")
    parts = [
        part for part in fit._sizes.nonzero()[:, 0].tolist() if among is None or study.labels[part] in among
    ]
    units = np.unique(units, return_inverse=True)[1]
    search = _Search(study, fit, torch.as_tensor(units, device=study.X.device))
    gradients = [search.gradient(part, study.weight) for part in parts]
    dropped = [search.fewest(part, gradient, most) for part, gradient in zip(parts, gradients, strict=True)]
    return Influence(
        fit=study.named(fit),
        parts=torch.tensor(parts, dtype=torch.long, device=study.X.device),
        names=[study.labels[part] for part in parts],
        gradient=(torch.stack(gradients) if parts else study.X.new_zeros(0, len(units))).to(study.dtype),
        n_dropped=study.X.new_tensor([np.nan if own is None else len(own) for own in dropped]),
        sample_ids=study.sample_ids,
        _rows=[None if own is None else search.rows_of(own) for own in dropped],
        _units=units,
    )


class _Search:
    def __init__(self, study: Study, fit: Fit, units: Tensor) -> None:
        self.study = study
        self.fit = fit
        self.units = units
        self.is_counted = self._by_unit(study.weight) > 0

    def _by_unit(self, values: Tensor) -> Tensor:
        return values.new_zeros(int(self.units.max()) + 1).index_add(0, self.units, values)

    def _size(self, fits: Fit, part: int) -> Tensor:
        """The coefficient along its direction in the fit of all samples. For classes that is a vector."""
        own = self.fit.coef[..., part]
        along = fits.coef[..., part] * own / own.norm()
        return along.sum(-1) if own.ndim else along

    @torch.enable_grad()
    def gradient(self, part: int, weight: Tensor) -> Tensor:
        factors = torch.ones_like(weight, requires_grad=True)
        fit = self.study.solve(self.fit.lam, sample_weight=weight * factors, warm_start=self.fit)
        return torch.autograd.grad(self._size(fit, part), factors)[0]

    @torch.no_grad()
    def _push(self, part: int, weight: Tensor) -> Tensor:
        """How hard each sample's loss pulls the part's coefficient outwards.

        This ranks the samples where the fit sits in a corner, as a quantile's does, and has no gradient.
        """
        fit = self.study.solve(self.fit.lam, sample_weight=weight, warm_start=self.fit)
        column = self.study.X[:, part]
        own = self.fit.coef[..., part]
        centred = column - column @ weight / weight.sum()
        slopes = fit.score @ own if own.ndim else fit.score * own
        return -weight * centred * slopes

    def rows_of(self, dropped: Tensor) -> Tensor:
        return ((self.units == dropped[:, None]) & (self.study.weight > 0)).nonzero()[:, 1]

    def fewest(self, part: int, gradient: Tensor, most: int | None) -> Tensor | None:
        """The units to drop."""
        study = self.study
        dropped = self.units[:0]
        half = int(self.is_counted.sum()) // 2
        weight = study.weight
        most = min(half, most or half)
        while len(dropped) < most:
            if not gradient.abs().max() > _FLAT * self.fit._sizes[part]:
                gradient = self._push(part, weight)
            pull = self._by_unit(gradient).masked_fill(self._by_unit(weight) == 0, -torch.inf)
            count = min(max(_BLOCK, len(dropped) // 4), most - len(dropped))
            leading = pull.argsort(descending=True, stable=True)[:count]
            weights = weight * ((self.units == leading[:, None]).cumsum(0) == 0)
            usable = weights[self._keeps_classes(weights)]
            if (first := self._first_loss(part, usable)) is not None:
                return torch.cat([dropped, leading[: first + 1]])
            if len(usable) < len(weights):
                return None
            dropped = torch.cat([dropped, leading])
            weight = weights[-1]
            gradient = self.gradient(part, weight)
        return None

    def _keeps_classes(self, weights: Tensor) -> Tensor:
        """Without a class, or without any event, there is no fit."""
        if (classes := self.study.classes) is None:
            return torch.ones_like(weights[:, 0], dtype=torch.bool)
        members = (classes[:, None] == classes[self.study.weight > 0].unique()).double()
        is_there = weights @ members > 0
        return is_there.all(1) if self.study.outcome.is_classification else is_there[:, -1]

    @torch.no_grad()
    def _first_loss(self, part: int, weights: Tensor) -> int | None:
        if not len(weights):
            return None
        fits = self.study.solve(self.fit.lam, sample_weight=weights, warm_start=self.fit)
        is_lost = (self._size(fits, part) <= 0) & fits.converged
        return int(is_lost.long().argmax()) if is_lost.any() else None
