"""Cross-validation over a grid of lambdas."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from ..resampling.report import Report
from ..resampling.study import Study
from .critical import grid_for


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
    n_lams: int = 40,
    min_ratio: float = 0.01,
    seed: int = 0,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    process_group: Any = None,
    **model: Any,
) -> CrossValidation:
    """Choose lambda for X (n, p) and y (n,) by held-out error, with all folds and lambdas in one batch.

    Args:
        lams: The grid; by default that of `path`.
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
    study = Study(X, y, model, names)
    split = Folds(study, folds, groups, stratify, metric, seed)
    warn_if_depth_confounds(study, study.units(groups))
    grid = grid_for(study, lams, n_lams, min_ratio)
    # A sample of weight 0 is held out of every fit, and gets the first one's prediction.
    is_own = split.test > 0
    is_own[0] |= ~is_own.any(0)

    def work(piece: slice) -> tuple[Tensor, ...]:
        fits = study.solve(grid[:, None], sample_weight=split.train[piece])
        prediction = study.predict(fits)
        found = (
            split.errors(prediction, study.y, piece),
            fits.residual,
            torch.einsum("lkn...,kn->ln...", prediction, is_own[piece].double()),
        )
        return tuple(tensor.cpu() for tensor in found)

    results = study.sweep(
        len(is_own), work, fits_each=len(grid), progress=progress, process_group=process_group
    )
    shares, residual = (torch.cat([result[k] for result in results], -1).to(grid.device) for k in range(2))
    out_of_fold = torch.stack([result[2] for result in results]).sum(0).to(grid.device)
    converged = residual <= (study.solver.tol or torch.inf)
    if not converged.all(-1).any():
        raise ConvergenceError("No lambda converged in every fold. Raise max_iter in solver.")
    error, spread, fold_errors = split.pooled(shares.masked_fill(~converged, torch.nan))
    ranked = error.nan_to_num(torch.inf)
    # Among errors that are equal to rounding, take the sparsest model.
    least = torch.where(ranked <= ranked.min() + 1e-12 * ranked.min().abs(), grid, -1).argmax()
    lam_min, lam_1se = float(grid[least]), float(grid[ranked <= ranked[least] + spread[least]].max())
    lam = lam_min if rule == "min" else lam_1se
    chosen = study.with_exposure(out_of_fold[(grid == lam).long().argmax()]).to(study.dtype)
    grid, error, spread, fold_errors = (
        tensor.to(study.dtype) for tensor in (grid, error, spread, fold_errors)
    )
    return CrossValidation(
        grid,
        error,
        spread,
        fold_errors,
        split.labels,
        lam_min,
        lam_1se,
        lam,
        study.fit(lam),
        split.measure.name,
        study,
        chosen,
        split.measure.is_score,
        _has_exposure=True,
    )
