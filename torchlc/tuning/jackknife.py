"""Intervals for new samples, from fits that each leave some samples out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.memory import chunks
from ..exceptions import ConvergenceError, DataWarning, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..resampling.conformal import share_of_subject, upper_end
from ..resampling.folds import Folds
from ..resampling.many import Studies
from ..resampling.study import Study
from .validation import Chosen


@dataclass(frozen=True, repr=False, eq=False)
class Jackknife(Chosen):
    """K fits, each of which left out one sample, one group or one fold.

    Attributes:
        fit: The fit of all samples. All fits have its lambda.
        coef: (K, p), the coefficients of the K fits; `intercept` is (K,), and `covariate_coef` (K, q).
        folds: (n,), the fit that left each sample out. It is -1 for a sample without weight.
        out_of_fold: (n,), each sample's prediction by that fit; NaN for a sample without weight.
        error: The mean squared error of those predictions, under the samples' weights.
    """

    fit: Fit
    coef: Tensor
    intercept: Tensor
    covariate_coef: Tensor
    folds: Tensor
    out_of_fold: Tensor
    error: float
    _study: Study
    # For the samples that have weight: the shares under which each group counts once.
    _shares: Tensor
    _has_exposure = True

    @property
    def residuals(self) -> Tensor:
        """(n,), y less `out_of_fold`."""
        return self._study.y.to(self.out_of_fold) - self.out_of_fold

    def interval(
        self, X_new: Any, level: float = 0.9, *, covariates: Any = None, offset: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper ends (..., m) that hold y for about `level` of new samples X_new (..., m, p).

        With ``f_i`` the fit that left out sample i, and ``r_i`` its error there, the upper end is the
        ``ceil(level (n + 1))``-th smallest of ``f_i(x) + |r_i|``. The lower end mirrors it. With groups, a
        sample counts as its share of its group, and n is the count of the groups.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be a share between 0 and 1, such as 0.9, not {level!r}.")
        is_counted = self.folds >= 0
        folds = self.folds[is_counted]
        misses = self.residuals[is_counted].abs()
        predictions = self._predictions(X_new, covariates, offset)
        by_sample = predictions.reshape(-1, len(self.coef))
        lower = by_sample.new_empty(len(by_sample))
        upper = torch.empty_like(lower)
        for rows in chunks(len(by_sample), 64 * len(folds), self._study.solver.memory, lower.device):
            centres = by_sample[rows][:, folds]
            lower[rows] = -upper_end(misses - centres, self._shares, level)
            upper[rows] = upper_end(misses + centres, self._shares, level)
        if upper.isinf().any():
            needed = math.ceil(round(level / (1 - level), 6))
            warn(
                f"A level of {level:g} takes {needed} independent samples or groups, but there are "
                f"{self._shares.sum():.0f}. So the ends are infinite. Lower level.",
                DataWarning,
            )
        return lower.reshape(predictions.shape[:-1]), upper.reshape(predictions.shape[:-1])

    @torch.no_grad()
    def _predictions(self, X_new: Any, covariates: Any, offset: Any) -> Tensor:
        """(..., m, K)."""
        # The fits go in front of all leading dimensions of X_new.
        lead = (len(self.coef), *[1] * max(np.ndim(X_new) - 2, 0))
        refits = replace(
            self.fit._map(lambda field: field.expand(*lead, *field.shape)),
            coef=self.coef.unflatten(0, lead),
            intercept=self.intercept.unflatten(0, lead),
            covariate_coef=self.covariate_coef.unflatten(0, lead),
        )
        return refits.predict(X_new, covariates, offset=offset).movedim(0, -1)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        samples = self._study.sample_ids or range(len(self.folds))
        columns = {"observed": self._study.y, "predicted": self.out_of_fold, "residual": self.residuals}
        return "sample", samples, columns | {"fold": self.folds}

    def _reach(self, level: float) -> float:
        """About half of an interval's width."""
        return float(upper_end(self.residuals[self.folds >= 0].abs(), self._shares, level))

    def summary(self) -> str:
        return (
            f"{len(self.coef)} fits that leave samples out: mean squared error {self.error:.4g}. "
            f"A 90% interval reaches about {self._reach(0.9):.3g} to either side.\n{self.fit}"
        )


@torch.no_grad()
@reports_failures_once
def jackknife(
    X: Any,
    y: Any,
    lam: float | None = None,
    groups: Any = None,
    folds: Any = None,
    *,
    seed: int = 0,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    process_group: Any = None,
    **model: Any,
) -> Jackknife:
    """Fit X (n, p) to a number y (n,) once without each sample, for jackknife+ intervals.

    A 90% interval is proven to hold at least 80% of new samples that are like the old ones, and in practice
    holds about 90% (Barber, Candès, Ramdas and Tibshirani 2021).

    Args:
        lam: One number for all fits; by default that of `solve` for all samples.
        groups: (n,) labels, such as subjects. Whole groups are left out, and each counts once.
        folds: A count, to leave out that many folds in turn. This is CV+, which takes fewer fits.
        process_group: Share the work among these processes, which must all make the same call.
        model: The keyword arguments of `solve`.
    """
    study = _study_of_a_number(X, y, model, names)
    whole = study.solve(lam)
    if whole.batch_shape:
        raise ValueError(f"lam must be one number, but has shape {tuple(whole.batch_shape)}. Choose one.")
    is_counted = study.weight > 0
    units = study.units(groups)[is_counted.cpu().numpy()]
    labels = _labels(study, units, groups, folds, seed)

    def work(piece: slice) -> tuple[Tensor, ...]:
        is_left_out = labels == torch.arange(piece.start, piece.stop, device=labels.device)[:, None]
        fits = study.solve(whole.lam, whole, sample_weight=study.weight * ~is_left_out)
        if study.solver.tol and not fits.converged.all():
            raise ConvergenceError("A fit did not converge, so no interval holds. Raise max_iter in solver.")
        own = torch.where(is_left_out, study.predict(fits), 0).sum(0, keepdim=True)
        return fits.coef, fits.intercept, fits.covariate_coef, own

    pieces = study.sweep(int(labels.max()) + 1, work, progress=progress, process_group=process_group)
    coef, intercept, covariate_coef, predicted = (torch.cat(own) for own in zip(*pieces, strict=True))
    out_of_fold = predicted.sum(0).masked_fill(~is_counted, torch.nan)
    return Jackknife(
        fit=study.named(whole),
        coef=coef.to(study.dtype),
        intercept=intercept.to(study.dtype),
        covariate_coef=covariate_coef.to(study.dtype),
        folds=labels,
        out_of_fold=out_of_fold.to(study.dtype),
        error=float((study.weight * (study.y - out_of_fold).square())[is_counted].sum()),
        _study=study,
        _shares=torch.from_numpy(share_of_subject(units)).to(study.X.device),
    )


def _study_of_a_number(X: Any, y: Any, model: dict[str, Any], names: Sequence[str] | None) -> Study:
    studies = Studies(X, y, model, names)
    outcome = studies.first.outcome
    if studies.is_many or outcome.is_many:
        raise ValueError("y has several outcomes, but jackknife takes one. Call it for each.")
    if not outcome.has_residuals:
        raise ValueError(
            f"jackknife gives intervals for a number, but loss makes a {outcome.model_name} model. "
            'Pass loss="ls" or "huber", or score this model with evaluate.'
        )
    return studies.first


def _labels(study: Study, units: np.ndarray, groups: Any, folds: Any, seed: int) -> Tensor:
    """(n,), from 0, and -1 without weight. `units` are those of the samples that have weight."""
    is_counted = study.weight > 0
    if folds is None:
        left_out = torch.from_numpy(units).to(is_counted.device)
    else:
        left_out = Folds(study, folds, groups, None, None, seed).labels[is_counted]
    distinct, codes = left_out.unique(return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("jackknife needs two samples or groups with weight, but there is one. Check groups.")
    return codes.new_full(is_counted.shape, -1).masked_scatter(is_counted, codes)
