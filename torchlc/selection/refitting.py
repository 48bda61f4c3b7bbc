"""An unpenalised fit on a chosen support, written as log-ratios."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_tensor, check_shape, reject
from .._support.frames import align_rows, listing
from ..exceptions import SeparationError
from ..fitting.fit import Fit
from .report import Report
from .study import Study


class LogRatio(NamedTuple):
    """``weight * log(numerator / denominator)``. Without a denominator: ``weight`` times that column of X."""

    weight: float
    numerator: str
    denominator: str | None


@dataclass(frozen=True, repr=False, eq=False)
class Refit(Report):
    """The model on a support. Its figures are in-sample, and so optimistic after selection.

    Attributes:
        fit: The `Fit`, with all p coefficients.
        support: The positions of the chosen parts.
        void: Those of them that the constraint forces to 0, such as one part alone.
        log_ratios: The coefficients as a short sum; one of many equal ways to write them.
        observed: (n,), for the samples that have weight; likewise `predicted` and `outliers`.
        r2: The squared correlation of prediction and response; `r2_inliers` leaves out the outliers.
        mad_inliers: The inliers' mean absolute deviation; likewise `mad_outliers`, NaN if there are none.
        accuracy: The share classified correctly; NaN for regression, as the other figures are for a
            classifier.
    """

    fit: Fit
    support: Tensor
    void: Tensor
    log_ratios: list[LogRatio]
    observed: Tensor
    predicted: Tensor
    outliers: Tensor
    r2: float = math.nan
    r2_inliers: float = math.nan
    mad_inliers: float = math.nan
    mad_outliers: float = math.nan
    accuracy: float = math.nan

    @property
    def coef(self) -> Tensor:
        return self.fit.coef

    def predict(self, X_new: Any, covariates: Any = None) -> Tensor:
        return self.fit.predict(X_new, covariates)

    @property
    def formula(self) -> str:
        fit = self.fit
        terms = [
            (w, f"log({top} / {bottom})" if bottom else f"X[{top}]") for w, top, bottom in self.log_ratios
        ]
        names = fit.covariate_names or [f"covariate {index}" for index in range(len(fit.covariate_coef))]
        terms += zip(fit.covariate_coef.tolist(), names, strict=True)
        lines = [f"\n    {'+' if weight >= 0 else '-'} {abs(weight):.4g} {term}" for weight, term in terms]
        target = {"regression": "y", "logistic": "log-odds", "hinge": "score"}[fit.kind]
        return f"{target} = {float(fit.intercept):.4g}" + "".join(lines)

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        labels = self.fit._labels()
        return "part", [labels[index] for index in self.support.tolist()], {"coef": self.coef[self.support]}

    def summary(self) -> str:
        count = len(self.support)
        lines = [
            f"Refit on {count} part{'s' * (count != 1)}"
            if count
            else "No part is selected, so the model has no log-ratio."
        ]
        lines += [*void_note(self.fit._labels(), self.void), self.formula]
        if self.fit.kind != "regression":
            return "\n".join([*lines, f"In-sample accuracy {self.accuracy:.3f}"])
        lines.append(f"In-sample R² {self.r2:.3f}; mean absolute deviation {self.mad_inliers:.3g}")
        if self.outliers.any():
            lines[-1] += (
                f" on inliers (R² {self.r2_inliers:.3f}), "
                f"{self.mad_outliers:.3g} on {int(self.outliers.sum())} outliers"
            )
        return "\n".join(lines)


def refit(
    X: Any, y: Any, support: Any, *, ridge: float = 0.0, names: Sequence[str] | None = None, **model: Any
) -> Refit:
    """Fit X (n, p) to y (n,) with ``lam = 0`` and all parts outside `support` held at 0.

    Args:
        support: Positions, names, or a mask (p,). It may be empty.
        ridge: Adds ``ridge ‖b‖²/2``. A classifier needs it where the support separates the classes.
        model: The keyword arguments of `solve`. The penalty plays no part.
    """
    study = Study(X, y, model, names)
    return refit_study(study, _positions(study, support), ridge)


def _positions(study: Study, support: Any) -> Tensor:
    if str(getattr(support, "dtype", "")) == "bool":
        support = align_rows("support", support, study.names, "parts as X")
    elif hasattr(support, "get_loc"):
        # A pandas Index holds names, even where they are integers.
        support = [str(name) for name in support]
    if not isinstance(support, Tensor):
        support = np.asarray([support] if isinstance(support, str | int) else list(support))
        if support.dtype.kind in "UO":
            position = {name: index for index, name in enumerate(study.names or [])}
            if unknown := [name for name in support if name not in position]:
                raise ValueError(
                    f"support names {listing(unknown)}, which X does not have. Use its column names."
                )
            support = np.array([position[name] for name in support], dtype=np.int64)
        elif support.dtype.kind in "iu" and _are_other_names(support.tolist(), study.names or []):
            raise ValueError(
                "support could be positions or the names of X's columns. Pass names as text, or positions "
                "as a tensor."
            )
    chosen = as_tensor("support", support).to(study.X.device)
    if chosen.dtype == torch.bool:
        check_shape("support", chosen, p=study.p)
        return chosen.nonzero()[:, -1]
    if chosen.is_floating_point() and chosen.numel():
        raise TypeError(
            "support must be positions, names or a mask, not real numbers. For a fit, pass fit.coef != 0."
        )
    reject(
        "support", chosen, (chosen < 0) | (chosen >= study.p), "is out of range", f"Use 0 to {study.p - 1}."
    )
    return chosen.long().unique()


def _are_other_names(numbers: list[int], names: list[str]) -> bool:
    texts = set(map(str, numbers))
    return texts <= set(names) and texts != {name for index, name in enumerate(names) if index in numbers}


def void_parts(study: Study, support: Tensor) -> Tensor:
    """The parts of the support that ``C'b = 0`` forces to 0."""
    rows = study.constraint_matrix[support]
    return support[(rows * torch.linalg.pinv(rows, rtol=1e-7).T).sum(-1) > 1 - 1e-9]


def void_note(labels: list[str], void: Tensor) -> list[str]:
    names = listing(labels[index] for index in void.tolist())
    return [f"The constraint forces {names} to 0: a log-ratio needs a partner."] if len(void) else []


@torch.no_grad()
def refit_study(study: Study, support: Tensor, ridge: float = 0.0) -> Refit:
    if not 0 <= ridge < math.inf:
        raise ValueError(f"ridge must be a finite number of 0 or more, not {ridge!r}.")
    constraints, X = study.model["constraints"], study.X[:, support]
    if not len(support):
        constraints, X = "zero-sum", torch.zeros_like(study.X[:, :1])
    elif isinstance(constraints, Tensor):
        constraints = constraints[support]
    try:
        narrow = study.solve(ridge, X=X, penalty="ridge" if ridge else "l1", constraints=constraints)
    except SeparationError:
        raise SeparationError(
            "The support separates the classes in y, so it has no finite unpenalised fit. Pass ridge=0.01."
        ) from None
    study.report(narrow.converged, narrow.residual)
    coef = study.X.new_zeros(study.p).index_copy(0, support, narrow.coef[: len(support)])
    fit, counted = replace(narrow, coef=coef, _restart=coef[:0]), study.weight > 0
    y, predicted, outliers, weight = (
        t[counted] for t in (study.y, study.predict(fit), fit.outliers, study.weight)
    )
    if study.is_classification:
        figures = {"accuracy": _mean(((predicted > 0) == (y > 0)).double(), weight)}
    else:
        figures = {
            "r2": _squared_correlation(predicted, y, weight),
            "r2_inliers": _squared_correlation(predicted, y, weight * ~outliers),
            "mad_inliers": _mean((predicted - y).abs(), weight * ~outliers),
            "mad_outliers": _mean((predicted - y).abs(), weight * outliers),
        }
    void, ratios = void_parts(study, support), _log_ratios(study, coef)
    return Refit(
        study.named(fit),
        support,
        void,
        ratios,
        y.to(study.dtype),
        predicted.to(study.dtype),
        outliers,
        **figures,
    )


def _mean(values: Tensor, weight: Tensor) -> float:
    return float(values @ weight / weight.sum())


def _squared_correlation(a: Tensor, b: Tensor, weight: Tensor) -> float:
    """0 where either is constant."""
    if any(len(values[weight > 0].unique()) < 2 for values in (a, b)):
        return 0.0
    a, b = a - _mean(a, weight), b - _mean(b, weight)
    return _mean(a * b, weight) ** 2 / (_mean(a * a, weight) * _mean(b * b, weight))


def _log_ratios(study: Study, coef: Tensor) -> list[LogRatio]:
    """Pair the largest positive and negative coefficients until none is left, within each constraint."""
    labels, noise = study.labels, 1e-9 * float(coef.abs().max())
    left = {part: float(coef[part]) for part in coef.nonzero()[:, 0].tolist()}
    pools: dict[tuple[float, ...], list[int]] = {}
    for part, row in zip(left, study.constraint_matrix[coef != 0].tolist(), strict=True):
        pools.setdefault(tuple(row), []).append(part)
    ratios = []
    for pool in filter(None, [*pools.values(), list(left)]):
        while True:
            top, bottom = max(pool, key=left.__getitem__), min(pool, key=left.__getitem__)
            if (weight := min(left[top], -left[bottom])) <= noise:
                break
            ratios.append(LogRatio(weight, labels[top], labels[bottom]))
            left[top], left[bottom] = left[top] - weight, left[bottom] + weight
    ratios += [LogRatio(weight, labels[part], None) for part, weight in left.items() if abs(weight) > noise]
    return sorted(ratios, key=lambda ratio: -abs(ratio.weight))
