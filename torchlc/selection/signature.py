"""A few single log-ratios: the two-stage log-ratio lasso of Bates and Tibshirani (2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_choice, check_count
from ..data.taxonomy import short_names
from ..exceptions import SeparationError, quiet
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..outcomes.scores import Metric
from ..refitting.formulas import LogRatio
from ..resampling.confounding import warn_if_depth_confounds
from ..resampling.folds import Folds
from ..resampling.study import Study
from ..tuning.validation import Chosen, cross_validate

# For ratios that separate the classes.
_SMALL_RIDGE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Signature(Chosen):
    """The chosen log-ratios, and the error of every count of them.

    Attributes:
        log_ratios: In the order in which they entered, each with a positive weight.
        fit: The unpenalised fit on them, with a coefficient for each of the p parts.
        error: (max_ratios + 1,), cross-validated, from no ratio up; likewise `standard_error`.
        lam: That of the first stage.
    """

    log_ratios: list[LogRatio]
    fit: Fit
    error: Tensor
    standard_error: Tensor
    lam: float
    metric: str
    _study: Study

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        return "ratios", range(len(self.error)), {"error": self.error, "standard_error": self.standard_error}

    def summary(self) -> str:
        count = len(self.log_ratios)
        labels = self._study.labels
        short = dict(zip(labels, short_names(labels), strict=True))
        head = f"{count or 'No'} log-ratio{'s' * (count > 1)}: cross-validated error {self.error[count]:.4g}"
        head += f" ({self.metric}), against {self.error[0]:.4g} with none" * bool(count)
        lines = [
            f"  {weight:+.4g} log({short[top]} / {short[str(bottom)]})"
            for weight, top, bottom in self.log_ratios
        ]
        return "\n".join([head, *lines])


@torch.no_grad()
@reports_failures_once
def signature(
    X: Any,
    y: Any,
    lam: float | None = None,
    max_ratios: int = 8,
    *,
    folds: Any = 5,
    groups: Any = None,
    metric: str | Metric | None = None,
    rule: str = "1se",
    seed: int = 0,
    names: Sequence[str] | None = None,
    **model: Any,
) -> Signature:
    """Reduce the support of a fit of X (n, p) and y (n,) to ``sum_k a_k log(x_i(k) / x_j(k))``.

    The first stage is the penalised fit. The second adds, one by one, the ratio of two of its parts that has
    the largest score statistic, and refits without a penalty. Each fold repeats both stages.

    Args:
        lam: For the first stage; by default that of `cross_validate`.
        rule: "1se" for the fewest ratios within one standard error of the least error, or "min".
        folds, groups, metric: As in `cross_validate`.
        model: The keyword arguments of `solve`.
    """
    check_count("max_ratios", max_ratios)
    check_choice("rule", rule, ("min", "1se"))
    study = Study(X, y, model, names)
    if study.outcome.has_class_axis:
        raise ValueError(
            "signature has one score, and so no model of several classes. Compare two at a time."
        )
    split = Folds(study, folds, groups, None, metric, seed)
    warn_if_depth_confounds(study, study.units(groups))
    if lam is None:
        with quiet():
            lam = cross_validate(study.X, study.y, folds=split.labels, metric=metric, **study.model).lam
    weights = torch.cat([split.train, study.weight[None]])
    first = study.solve(lam, sample_weight=weights)
    runs = [_forward(study, *pair, max_ratios) for pair in zip(weights, first.coef != 0, strict=True)]
    by_count = [
        [study.predict(run[min(count, len(run) - 1)][0]) for run in runs[:-1]]
        for count in range(max_ratios + 1)
    ]
    error, spread, _ = split.pooled(split.errors(torch.stack(list(map(torch.stack, by_count))), study.y))
    limit = error.min() + spread[error.argmin()] * (rule == "1se")
    fit, ratios = runs[-1][min(int((error <= limit).nonzero()[0]), len(runs[-1]) - 1)]
    return Signature(
        ratios,
        study.named(fit),
        error.to(study.dtype),
        spread.to(study.dtype),
        float(lam),
        split.measure.name,
        study,
    )


def _forward(
    study: Study, weight: Tensor, is_candidate: Tensor, count: int
) -> list[tuple[Fit, list[LogRatio]]]:
    """The fits with no ratio, with one, and so on, while there is one to add."""
    parts = is_candidate.nonzero()[:, 0]
    root = (weight / weight.sum()).sqrt()[:, None]
    rows = study.constraint_matrix[parts]
    may_pair = (rows[:, None] - rows).abs().sum(-1) < 1e-12
    free = [root.new_ones(len(root), 1)] * study.intercept
    free += [] if study.covariates is None else [study.covariates]
    pairs: list[list[int]] = []
    run = [_fit_pairs(study, weight, pairs)]
    while len(pairs) < count and len(parts) > 1:
        held = root * torch.cat([*free, study.X @ _contrasts(study, pairs)], 1)
        left = root * study.X[:, parts]
        left = left - held @ (torch.linalg.pinv(held, rtol=1e-10) @ left)
        slopes = (root[:, 0] * run[-1][0].score) @ left
        gram = left.T @ left
        variance = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
        is_open = may_pair & (variance > 1e-10 * study.X[:, parts].var(0).max())
        merit = torch.where(is_open, (slopes[:, None] - slopes).square() / variance, 0.0)
        if not merit.any():
            break
        pairs = [*pairs, parts[list(divmod(int(merit.argmax()), len(parts)))].tolist()]
        run.append(_fit_pairs(study, weight, pairs))
    return run


def _contrasts(study: Study, pairs: list[list[int]]) -> Tensor:
    """(p, k), with a column of zeros in place of none."""
    columns = study.X.new_zeros(study.p, max(1, len(pairs)))
    for index, (top, bottom) in enumerate(pairs):
        columns[top, index] = 1.0
        columns[bottom, index] = -1.0
    return columns


def _fit_pairs(study: Study, weight: Tensor, pairs: list[list[int]]) -> tuple[Fit, list[LogRatio]]:
    columns = _contrasts(study, pairs)
    model = {"X": study.X @ columns, "constraints": None, "penalty": "ridge", "sample_weight": weight}
    try:
        fit = study.solve(0.0 if pairs else 1.0, **model)
    except SeparationError:
        fit = study.solve(_SMALL_RIDGE, **model)
    ratios = [
        LogRatio(abs(slope), *(study.labels[part] for part in (pair if slope > 0 else pair[::-1])))
        for slope, pair in zip(fit.coef.tolist(), pairs, strict=False)
    ]
    return replace(fit, coef=columns @ fit.coef, _restart=fit.coef[:0]), ratios
