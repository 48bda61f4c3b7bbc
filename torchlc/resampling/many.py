"""One table and one model with one outcome or many, and results that hold one entry for each."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_tensor
from .._support.frames import align_rows, as_pandas, check_frame, column_names, is_frame, listing, row_names
from ..fitting.fit import Fit
from ..fitting.reading.arguments import without_gaps
from ..fitting.reading.assembly import refuse_group_of_outcomes
from ..losses import Survival, _as_loss
from .folds import Folds
from .report import Report
from .spectral import Spectrum, has_closed_form
from .study import Study

_SHOWN = 10


class Studies:
    """A `Study` for each outcome, in `each`. They differ only in y and, where y has gaps, in their weights.

    Many outcomes are a tensor (K, n), or a frame with several columns.
    """

    def __init__(self, X: Any, y: Any, model: dict[str, Any], names: Sequence[str] | None = None) -> None:
        X = as_pandas(X)
        y = as_pandas(y)
        loss = _as_loss(model.get("loss", "ls"))
        is_table = not isinstance(y, Survival) and not loss._outcome.has_times and _rank(y) == 2
        self.is_many = is_table and not loss._outcome.has_class_axis and _has_several(y)
        self.names: list[str] | None = None
        if not self.is_many:
            self.first = Study(X, y, model, names)
            self.each = [self.first]
            return
        if is_frame(y):
            self.names = column_names(y)
            check_frame("y", y.fillna(0))
            y = align_rows("y", y, row_names(X) if is_frame(X) else None).astype(float).to_numpy().T
        values = as_tensor("y", y).detach()
        refuse_group_of_outcomes(model.get("penalty"), loss, len(values))
        self._split(X, values, model, names)

    def _split(self, X: Any, values: Tensor, model: dict[str, Any], names: Sequence[str] | None) -> None:
        if values.shape[1] != (n := np.shape(X)[-2]):
            raise ValueError(
                f"y must have shape (outcomes, {n}), but has shape {tuple(values.shape)}. Transpose it, or "
                "pass a frame with a column for each outcome."
            )
        values, is_known = without_gaps(values)
        if len(empty := (is_known.sum(1) < 2).nonzero()[:, 0].tolist()):
            shown = listing(self.labels(len(values))[outcome] for outcome in empty)
            raise ValueError(f"y has under two values of {shown}. Leave such outcomes out.")
        whole = Study(X, values[0], model, names)
        weights = whole.weight * is_known.to(whole.X.device)
        batch = whole.derived(y=values.to(whole.X), sample_weight=weights, class_weight=None)
        self.each = []
        for outcome, is_whole in enumerate(is_known.all(1).tolist()):
            own = slice(outcome, outcome + 1)
            weight = whole.problem.weight if is_whole else batch.weight[own]
            study = whole.with_problem(replace(whole.problem, y=batch.y[own], weight=weight))
            study.n = int(weight.count_nonzero())
            self.each.append(study)
        self.first = self.each[0]

    def __len__(self) -> int:
        return len(self.each)

    def labels(self, count: int | None = None) -> list[str]:
        return self.names or [f"outcome {index}" for index in range(count or len(self))]

    def of(self, outcomes: Sequence[int]) -> dict[str, Any]:
        """The changes to the first study's `solve` that make a batch of these outcomes."""
        if not self.is_many:
            return {}
        weights = torch.stack([self.each[outcome].weight for outcome in outcomes])
        return {"y": torch.stack([self.each[outcome].y for outcome in outcomes]), "sample_weight": weights}

    def everyone(self) -> dict[str, Any]:
        return self.of(range(len(self)))

    def fit(self, lams: Tensor) -> list[Fit]:
        """Each outcome's fit of all samples, at its own of `lams` (K,)."""
        if not self.is_many:
            return [self.first.fit(float(lams[0]))]
        batch = self.everyone()
        study = self.first
        if has_closed_form(study) and lams.all() and (batch["sample_weight"] == study.weight).all():
            batch["warm_start"] = Spectrum(study, study.weight).start(batch["y"], lams)
        return list(study.fit(lams, **batch))

    def folds(self, folds: Any, groups: Any, stratify: Any, metric: Any, seed: int) -> list[Folds]:
        """Each outcome's, as it would get them alone. Those with the same weights and strata deal once."""
        dealt: dict[bytes, Folds] = {}
        found = []
        for study in self.each:
            strata = study.y if stratify is True and study.classes is None else study.classes
            key = b"".join(t.cpu().numpy().tobytes() for t in (study.weight, strata) if t is not None)
            if key not in dealt:
                dealt[key] = Folds(study, folds, groups, stratify, metric, seed)
            found.append(dealt[key].measuring(study, metric))
        return found


def _rank(y: Any) -> int:
    return y.ndim if hasattr(y, "ndim") else np.ndim(y)


def _has_several(y: Any) -> bool:
    """A single column, of a frame or an array, is no table of outcomes."""
    return np.shape(y)[1] > 1


class ByOutcome(Report):
    """A result for K outcomes. Its numbers, tensors and fits lead with K, and ``result[k]`` is that of
    one."""

    _each: list[Any]
    outcome_names: list[str]

    @classmethod
    def of(cls, each: list[Any], names: list[str]) -> Self:
        device = each[0].fit.coef.device
        together = {
            field.name: stacked([getattr(own, field.name) for own in each], names, device)
            for field in fields(each[0])
        }
        result = cls(**together)
        vars(result).update(_each=each, outcome_names=names)
        return result

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, outcome: int | str) -> Any:
        if isinstance(outcome, str) and outcome not in self.outcome_names:
            raise KeyError(f"There is no outcome {outcome!r}. They are {listing(self.outcome_names)}.")
        return self._each[self.outcome_names.index(outcome) if isinstance(outcome, str) else outcome]

    def refit(self, *_: Any, **__: Any) -> Any:
        raise ValueError("This result has several outcomes. Pick one first, as in result[0].refit().")

    def summary(self) -> str:
        shown = range(min(len(self), _SHOWN))
        more = [f"  and {len(self) - _SHOWN} more; see to_frame()"] * (len(self) > _SHOWN)
        return "\n".join([f"{len(self)} outcomes", *self._lines(shown, *self._table()[2]), *more])


def stacked(values: list[Any], names: list[str], device: torch.device | None = None) -> Any:
    """One field of all outcomes. What is no number, such as the metric's name, is the same for all."""
    first = values[0]
    if isinstance(first, Fit):
        joined = Fit._concatenate([fit._map(lambda tensor: tensor[None]) for fit in values])
        return replace(
            joined, outcome_names=[name for name in names for _ in range(first.batch_shape.numel())]
        )
    if isinstance(first, float):
        return torch.tensor(values, dtype=torch.float64, device=device)
    if isinstance(first, Tensor):
        # An outcome with gaps can lack a fold.
        width = max(value.shape[-1] for value in values)
        padded = [
            torch.nn.functional.pad(value, (0, width - value.shape[-1]), value=torch.nan)
            if value.shape[-1] < width
            else value
            for value in values
        ]
        return torch.stack(padded)
    return values if isinstance(first, dict) else first
