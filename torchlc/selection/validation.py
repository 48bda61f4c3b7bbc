"""Cross-validation over a grid of lambdas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_choice
from ..exceptions import ConvergenceError
from ..fitting.fit import Fit
from .critical import grid_for
from .folds import Folds, Metric
from .refitting import Refit, refit_study
from .report import Report
from .study import Study


class Chosen(Report):
    """A result that ends in one fit of all samples."""

    fit: Fit
    _study: Study

    def predict(self, X_new: Any, covariates: Any = None) -> Tensor:
        return self.fit.predict(X_new, covariates)

    def refit(self, ridge: float = 0.0) -> Refit:
        """`torchlc.refit` on the support of `fit`."""
        return refit_study(self._study, self.fit.coef.nonzero()[:, 0], ridge)


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Chosen):
    """The held-out error at L values of lambda.

    Attributes:
        lams: (L,).
        error: (L,), pooled over all held-out samples. It is NaN where a fit did not converge.
        standard_error: (L,), from the spread of the K folds.
        fold_errors: (L, K).
        folds: (n,), each sample's fold.
        lam_min: The lambda of least error.
        lam_1se: The largest lambda whose error is within one standard error of that.
        lam: The one of these two that `rule` chose, and `fit` the fit of all samples there.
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

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "lam", self.lams.tolist(), {"error": self.error, "standard_error": self.standard_error}

    def summary(self) -> str:
        least = self.error.nan_to_num(torch.inf).argmin()
        lines = [
            f"{self.fold_errors.shape[1]}-fold cross-validation: least {self.metric} {self.error[least]:.4g} "
            f"± {self.standard_error[least]:.2g} at lam = {self.lam_min:.4g}; "
            f"one-standard-error lam = {self.lam_1se:.4g}"
        ]
        if len(self.lams) > 1 and self.lams[least] == self.lams.min():
            lines.append("The least error is at the end of the grid; a smaller lambda may do better.")
        return "\n".join([*lines, str(self.fit)])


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
        metric: "mse", "mae", "misclassification", "loss", or ``metric(prediction, y)`` entry by entry. The
            default is "mse" for least squares and Huber, and otherwise the loss itself.
        rule: "min" or "1se": the lambda at which the result's `fit` is made.
        process_group: Share the work among these processes, which must all make the same call.
        model: The keyword arguments of `solve`.
    """
    check_choice("rule", rule, ("min", "1se"))
    study = Study(X, y, model, names)
    split, grid = (
        Folds(study, folds, groups, stratify, metric, seed),
        grid_for(study, lams, n_lams, min_ratio),
    )
    n_folds = len(split.train)
    tasks = torch.arange(len(grid) * n_folds, device=grid.device)

    def work(piece: slice) -> Tensor:
        fold = tasks[piece] % n_folds
        fits = study.solve(grid[tasks[piece] // n_folds], sample_weight=split.train[fold])
        return torch.stack([split.errors(study.predict(fits), study.y, fold), fits.residual]).cpu()

    results = study.sweep(len(tasks), work, progress=progress, process_group=process_group)
    shares, residual = torch.cat(results, -1).to(grid.device).view(2, len(grid), n_folds)
    converged = residual <= (study.solver.tol or torch.inf)
    study.report(converged, residual)
    if not converged.all(-1).any():
        raise ConvergenceError("No lambda converged in every fold. Raise max_iter in solver.")
    shares, sizes = shares.masked_fill(~converged, torch.nan), split.test.sum(-1)
    error, fold_errors = shares.sum(-1), shares / sizes
    spread = ((fold_errors - error[:, None]).square() @ sizes / (n_folds - 1)).sqrt()
    ranked = error.nan_to_num(torch.inf)
    # Among errors that are equal to rounding, take the sparsest model.
    least = torch.where(ranked <= ranked.min() + 1e-12 * ranked.min().abs(), grid, -1).argmax()
    lam_min, lam_1se = float(grid[least]), float(grid[ranked <= ranked[least] + spread[least]].max())
    lam = lam_min if rule == "min" else lam_1se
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
        split.metric_name,
        study,
    )
