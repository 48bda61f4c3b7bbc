"""Cross-validation over a grid of lambdas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_choice
from ..exceptions import ConvergenceError
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..outcomes.scores import Metric
from ..refitting.refit import Refit, refit_study
from ..resampling.confounding import warn_if_depth_confounds
from ..resampling.folds import Folds
from ..resampling.many import ByOutcome, Studies, stacked
from ..resampling.report import Report
from ..resampling.study import Study
from . import extension
from .critical import grids_for
from .scoring import Scored, score_folds


class Chosen(Report):
    """A result that ends in one fit of all samples."""

    fit: Fit
    _study: Study

    def predict(self, X_new: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        return self.fit.predict(X_new, covariates, offset=offset)

    def predict_counts(self, table: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        return self.fit.predict_counts(table, covariates, offset=offset)

    def refit(self, ridge: float = 0.0, rest: bool | None = None) -> Refit:
        """`torchlc.refit` on the support of `fit`."""
        return refit_study(self._study, self.fit._sizes.nonzero()[:, 0], ridge, rest)


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Chosen):
    """The held-out error at L values of lambda.

    Attributes:
        lams: (L,).
        error: (L,), pooled over all held-out samples. It is NaN where a fit did not converge. For a
            score such as the AUC it is 1 - `score`.
        standard_error: (L,), from the spread of the K folds.
        fold_errors: (L, K).
        folds: (n,), each sample's fold.
        lam_min: The lambda of least error.
        lam_1se: The largest lambda whose error is within one standard error of that.
        lam: The one of these two that `rule` chose, and `fit` the fit of all samples there.
        out_of_fold: (n,), each sample's prediction at `lam` by the fit that held it out, with its offset.
    """

    lams: Tensor
    error: Tensor
    standard_error: Tensor
    fold_errors: Tensor
    folds: Tensor
    lam_min: float
    lam_1se: float
    lam: float
    fit: Fit
    metric: str
    _study: Study
    # Format 1 has neither.
    out_of_fold: Tensor | None = None
    _is_score: bool = False
    # Earlier releases left the offset of counts out of `out_of_fold`.
    _has_exposure: bool = False

    @property
    def score(self) -> Tensor:
        """(L,), the metric in its own terms: the AUC or R² itself, and for an error that error."""
        return 1 - self.error if self._is_score else self.error

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        columns = {"error": self.error, "standard_error": self.standard_error}
        return "lam", self.lams.tolist(), columns | ({"score": self.score} if self._is_score else {})

    def summary(self) -> str:
        least = self.error.nan_to_num(torch.inf).argmin()
        lines = [
            f"{self.fold_errors.shape[1]}-fold cross-validation: {'best' if self._is_score else 'least'} "
            f"{self.metric} {self.score[least]:.4g} ± {self.standard_error[least]:.2g} "
            f"at lam = {self.lam_min:.4g}; one-standard-error lam = {self.lam_1se:.4g}"
        ]
        if len(self.lams) > 1 and self.lams[least] == self.lams.min():
            lines.append("The least error is at the end of the grid; a smaller lambda may do better.")
        return "\n".join([*lines, str(self.fit)])


class CrossValidations(ByOutcome, CrossValidation):
    """A `CrossValidation` for each of K outcomes: `lam` is (K,), `error` (K, L), and `fit` a batch (K,)."""

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        lam = torch.as_tensor(self.lam).to(self.lams)
        chosen = (self.lams - lam[:, None]).abs().argmin(1, keepdim=True)
        columns = {"error": self.error, "standard_error": self.standard_error}
        columns |= {"score": self.score} if self._is_score else {}
        columns = {name: values.gather(1, chosen)[:, 0] for name, values in columns.items()}
        return (
            "outcome",
            self.outcome_names,
            {"lam": lam, **columns, "parts": self.fit._sizes.count_nonzero(-1)},
        )


@reports_failures_once
def cross_validate(
    X: Any,
    y: Any,
    lams: Any = None,
    folds: Any = 5,
    *,
    groups: Any = None,
    stratify: Any = None,
    metric: str | Metric | None = None,
    rule: str = "min",
    shared: bool = False,
    n_lams: int = 40,
    min_ratio: float | None = None,
    seed: int = 0,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    process_group: Any = None,
    **model: Any,
) -> CrossValidation:
    """Choose lambda for X (n, p) and y (n,) by held-out error, with all folds and lambdas in one batch.

    Args:
        y: It may also be many outcomes: a tensor (K, n), or a frame with a column for each. NaN is then a
            gap, which has a weight of 0. The result's fields lead with K, and ``result[k]`` is one outcome's.
        shared: Give many outcomes one position on their grids, which is one share of `lambda_max`. It has
            the least mean error, with each outcome's measured against that at the start of its grid.
        lams: The grid; by default that of `path`.
        min_ratio: Where that grid ends, as a share of `lambda_max`. By default it is 0.01. While the error
            is still falling there, the `n_lams` values are spread over a range that reaches 100 times lower.
        folds: A count, or labels (n,).
        groups: (n,) labels, such as subjects, that must not be split between folds.
        stratify: (n,) labels to spread evenly, or True for y (binned, in regression). By default a
            classifier's classes are.
        metric: "mse", "mae", "r2", "misclassification", "balanced-accuracy", "auc", "c-index", "loss",
            "deviance", a function of `sklearn.metrics`, or ``metric(prediction, y)`` entry by entry. The AUC,
            the C-index and scikit-learn's are means over the folds. For Cox, the loss of a fold is that of
            all samples less that of its training samples.
            The default is "mse" for least squares and Huber, and otherwise the loss.
        rule: "min" or "1se": the lambda at which the result's `fit` is made.
        process_group: Share the work among these processes, which must all make the same call.
        model: The keyword arguments of `solve`.
    """
    check_choice("rule", rule, ("min", "1se"))
    studies = Studies(X, y, model, names)
    splits = studies.folds(folds, groups, stratify, metric, seed)
    if not studies.is_many:
        warn_if_depth_confounds(studies.first, studies.first.units(groups))
    grids = grids_for(studies, lams, n_lams, 0.01 if min_ratio is None else min_ratio)
    score = partial(score_folds, studies, splits, progress=progress, process_group=process_group)
    scored = score(grids, range(len(studies)))
    if not all(own.shares.isfinite().all(-1).any() for own in scored):
        raise ConvergenceError("No lambda converged in every fold. Raise max_iter in solver.")
    if lams is None and min_ratio is None:
        grids = _extended(grids, scored, splits, score, shared)
    curves = _curves(splits, scored)
    if shared:
        best = [_best(grids[0], *_mean_curve(curves, splits[0].measure.is_score))] * len(studies)
    else:
        best = [_best(grid, error, spread) for grid, (error, spread, _) in zip(grids, curves, strict=True)]
    candidates = grids.gather(1, torch.tensor(best, device=grids.device))
    chosen = candidates[:, int(rule == "1se")]
    fits = studies.fit(chosen)

    def result(k: int) -> CrossValidation:
        study = studies.each[k]
        split = splits[k]
        grid, error, spread, fold_errors = (tensor.to(study.dtype) for tensor in (grids[k], *curves[k]))
        out_of_fold = scored[k].out_of_fold[best[k][rule == "1se"]]
        lam_min, lam_1se = candidates[k].tolist()
        return CrossValidation(
            lams=grid,
            error=error,
            standard_error=spread,
            fold_errors=fold_errors,
            folds=split.labels,
            lam_min=lam_min,
            lam_1se=lam_1se,
            lam=float(chosen[k]),
            fit=fits[k],
            metric=split.measure.name,
            _study=study,
            out_of_fold=out_of_fold.to(study.dtype, copy=True),
            _is_score=split.measure.is_score,
            _has_exposure=True,
        )

    results = [result(k) for k in range(len(studies))]
    return CrossValidations.of(results, studies.labels()) if studies.is_many else results[0]


def _curves(splits: list[Folds], scored: list[Scored]) -> list[tuple[Tensor, Tensor, Tensor]]:
    return [split.pooled(own.shares) for split, own in zip(splits, scored, strict=True)]


def _extended(
    grids: Tensor, scored: list[Scored], splits: list[Folds], score: Callable[..., list[Scored]], shared: bool
) -> Tensor:
    """The grids, stretched until each outcome's error turns. It brings `scored` up to date."""

    def unfinished() -> list[int]:
        curves = _curves(splits, scored)
        if shared:
            mean, _ = _mean_curve(curves, splits[0].measure.is_score)
            return list(range(len(grids))) if extension.is_still_falling(grids[0], mean) else []
        return [k for k, (error, _, _) in enumerate(curves) if extension.is_still_falling(grids[k], error)]

    grids = grids.clone()
    outcomes = unfinished()
    for _ in range(extension.MOST_EXTENSIONS):
        if not outcomes:
            break
        grids[outcomes] *= extension.FACTOR ** torch.linspace(0, 1, grids.shape[1]).to(grids)
        for outcome, own in zip(outcomes, score(grids, outcomes), strict=True):
            scored[outcome] = own
        outcomes = unfinished()
    if outcomes:
        extension.warn_of_no_turn(float(grids[outcomes[0], -1]), "a smaller min_ratio")
    return grids


def _best(grid: Tensor, error: Tensor, spread: Tensor) -> tuple[int, int]:
    """The positions of `lam_min` and `lam_1se`."""
    ranked = error.nan_to_num(torch.inf)
    # Among errors that are equal to rounding, take the sparsest model.
    least = torch.where(ranked <= ranked.min() + 1e-12 * ranked.min().abs(), grid, -1).argmax()
    return int(least), int(torch.where(ranked <= ranked[least] + spread[least], grid, -1).argmax())


def _mean_curve(curves: list[tuple[Tensor, Tensor, Tensor]], is_score: bool) -> tuple[Tensor, Tensor]:
    """The outcomes' mean error and its standard error. An outcome's unit must not give it more say."""
    errors = torch.stack([error for error, _, _ in curves])
    by_fold = stacked([fold_errors for _, _, fold_errors in curves], [])
    units = torch.ones_like(errors[:, :1]) if is_score else errors[:, :1].abs().clamp_min(1e-300)
    by_fold = (by_fold / units[..., None]).nanmean(0)
    return (errors / units).mean(0), by_fold.std(-1) / by_fold.shape[-1] ** 0.5
