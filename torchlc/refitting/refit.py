"""An unpenalised fit on a chosen support, written as log-ratios."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_tensor, check_flag, check_shape, reject
from .._support.frames import align_rows, listing
from ..data.taxonomy import short_names
from ..exceptions import DataWarning, SeparationError, is_quiet, warn
from ..fitting.failures import reports_failures_once
from ..fitting.fit import Fit
from ..fitting.result.suspects import suspects_note
from ..penalties import Bounds, Penalty, _as_penalty
from ..penalties.bounds import Box
from ..resampling.report import Report
from ..resampling.study import Study
from .formulas import LogRatio, Terms, log_ratios, terms_of, with_rest

_SMALL_RIDGE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Refit(Report):
    """The model on a support. Its figures are in-sample, and so optimistic after selection.

    Attributes:
        fit: The `Fit`, with all p coefficients.
        support: The positions of the chosen parts.
        void: Those of them that the constraint forces to 0, such as one part alone.
        log_ratios: The coefficients as a short sum; one of many equal ways to write them. "gm A" is the
            geometric mean of the parts in A.
        observed: (n,), for the samples that have weight; likewise `predicted` and `outliers`.
        r2: The squared correlation of prediction and response; `r2_inliers` leaves out the outliers.
        mad_inliers: The inliers' mean absolute deviation; likewise `mad_outliers`, NaN if there are none.
        accuracy: The share classified correctly; likewise `auc`. They are NaN for regression, as the
            other figures are for a classifier.
        ridge: The ridge that was used.
        c_index: For Cox. For counts, `r2` is the share of the deviance that is explained.
        class_log_ratios: For several classes, a list for each in place of `log_ratios`.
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
    auc: float = math.nan
    ridge: float = 0.0
    c_index: float = math.nan
    class_log_ratios: list[list[LogRatio]] | None = None
    _sample_ids: list[str] | None = None
    # The positions of the samples that have weight.
    _rows: Tensor | None = None
    # Earlier releases left the offset of counts out of `predicted`.
    _has_exposure: bool = False

    @property
    def coef(self) -> Tensor:
        return self.fit.coef

    def predict(self, X_new: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        return self.fit.predict(X_new, covariates, offset=offset)

    def predict_counts(self, table: Any, covariates: Any = None, *, offset: Any = None) -> Tensor:
        return self.fit.predict_counts(table, covariates, offset=offset)

    @property
    def formula(self) -> str:
        fit = self.fit
        if fit.class_names is None:
            return self._equation(fit.outcome.link_name, self.log_ratios, fit.intercept, fit.covariate_coef)
        pieces = zip(
            fit.class_names, self.class_log_ratios or [], fit.intercept, fit.covariate_coef, strict=True
        )
        link = "" if fit.outcome.is_many else "logit of "
        return "\n".join(self._equation(f"{link}{name}", *piece) for name, *piece in pieces)

    def _equation(self, target: str, ratios: Any, intercept: Any, slopes: Any) -> str:
        fit = self.fit
        short = dict(zip(fit._labels(), short_names(fit._labels()), strict=True))
        terms = []
        for weight, top, bottom in ratios:
            top = short.get(top, top)
            terms.append(
                (weight, f"X[{top}]" if bottom is None else f"log({top} / {short.get(bottom, bottom)})")
            )
        names = fit.covariate_names or [f"covariate {index}" for index in range(len(slopes))]
        terms += zip(slopes.tolist(), names, strict=True)
        lines = [f"\n    {'+' if weight >= 0 else '-'} {abs(weight):.4g} {term}" for weight, term in terms]
        start = "log baseline" if fit.outcome.has_times else f"{float(intercept):.4g}"
        return (
            f"{target} = {start}"
            + "".join(lines)
            + ("\n    + offset" if fit._has_offset and not fit.outcome.has_offset else "")
        )

    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        labels = self.fit._labels()
        rows = torch.atleast_2d(self.coef)[:, self.support]
        columns = dict(zip(map(str, self.fit.class_names or ["coef"]), rows, strict=True))
        return "part", [labels[index] for index in self.support.tolist()], columns

    def summary(self) -> str:
        count = len(self.support)
        head = f"Refit on {count} part{'s' * (count != 1)}" + f", with a ridge of {self.ridge:g}" * bool(
            self.ridge
        )
        lines = [head if count else "No part is selected, so the model has no log-ratio."]
        return "\n".join(
            [*lines, *void_note(short_names(self.fit._labels()), self.void), *self._model_lines()]
        )

    def _model_lines(self) -> list[str]:
        figures = self.fit.outcome._figures_line(vars(self))
        return [self.formula, figures, *suspects_note(self.fit.suspects, self._sample_ids)]


def refit(
    X: Any,
    y: Any,
    support: Any,
    *,
    ridge: float = 0.0,
    rest: bool | None = None,
    names: Sequence[str] | None = None,
    **model: Any,
) -> Refit:
    """Fit X (n, p) to y (n,) with ``lam = 0`` and all parts outside `support` held at 0.

    Args:
        support: Positions, names, or a mask (p,). It may be empty.
        ridge: Adds ``ridge ‖b‖²/2``. A classifier needs it where the support separates the classes.
        rest: Whether to add one term, the geometric mean of all other parts; under group constraints, one
            for each group with a chosen part. One part, or parts of one sign, then make a model. None is
            False, with a warning where that loses the signal.
        model: The keyword arguments of `solve`. Of the penalty, only its `Bounds` play a part.
    """
    study = Study(X, y, model, names)
    return refit_study(study, _positions(study, support), ridge, rest)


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
    return (
        [f"The constraint forces {names} to 0: a log-ratio needs a partner, or rest=True."]
        if len(void)
        else []
    )


@torch.no_grad()
@reports_failures_once
def refit_study(
    study: Study,
    support: Tensor,
    ridge: float = 0.0,
    rest: bool | None = None,
    *,
    terms: Terms | None = None,
    may_add_ridge: bool = False,
) -> Refit:
    """`terms` replaces the parts of the support by means over them."""
    if not 0 <= ridge < math.inf:
        raise ValueError(f"ridge must be a finite number of 0 or more, not {ridge!r}.")
    if rest is not None:
        check_flag("rest", rest)
    chosen = terms_of(study, support) if terms is None else terms
    terms = with_rest(study, chosen) if rest else chosen
    try:
        narrow = _fit_terms(study, terms, ridge)
    except SeparationError:
        if not may_add_ridge:
            raise SeparationError(
                "The support separates the classes or outcomes in y, so it has no finite unpenalised fit. "
                f"Pass ridge={_SMALL_RIDGE}."
            ) from None
        narrow = _fit_terms(study, terms, ridge := _SMALL_RIDGE)
    slopes = narrow.coef[..., : len(terms.names)]
    void = void_parts(study, support)
    void = (
        void[:0]
        if len(terms.names) > len(chosen.names) and narrow._sizes[: len(chosen.names)].all()
        else void
    )
    if rest is None and len(support) > len(void) and not is_quiet():
        _warn_if_signal_is_lost(study, chosen, narrow, ridge)
    coef = slopes @ terms.columns.T
    fit = replace(narrow, coef=coef, _restart=coef.new_zeros(0))
    counted = study.weight > 0
    y, weight, exposure = study.response.at(counted)
    predicted = study.predict(fit)[counted]
    outliers = fit.outliers[counted]
    figures: dict[str, Any] = study.outcome._figures(predicted, y, weight, outliers, exposure)
    if slopes.ndim == 2:
        figures["class_log_ratios"] = [log_ratios(study, terms, row) for row in slopes]
    return Refit(
        study.named(fit),
        support,
        void,
        log_ratios(study, terms, slopes) if slopes.ndim == 1 else [],
        study.observed[counted].to(study.dtype),
        predicted.to(study.dtype),
        outliers,
        ridge=ridge,
        _sample_ids=study.sample_ids,
        _rows=counted.nonzero()[:, 0],
        _has_exposure=True,
        **figures,
    )


def _fit_terms(study: Study, terms: Terms, ridge: float) -> Fit:
    constraints = study.constraints
    X = study.X @ terms.columns
    if not terms.names:
        constraints = "zero-sum"
        X = torch.zeros_like(study.X[:, :1])
    elif isinstance(constraints, Tensor):
        constraints = terms.columns.T @ constraints
    penalty: str | Penalty = "ridge" if ridge else "l1"
    if study.problem.bounds is not None and terms.names:
        penalty = _as_penalty(penalty) + _bounds_of(terms, study.problem.bounds)
    return study.solve(ridge, X=X, penalty=penalty, constraints=constraints)


def _bounds_of(terms: Terms, box: Box) -> Bounds:
    """A term's slope is shared among its parts, so it keeps to the narrowest of their bounds."""
    each = box.divided(terms.columns.T)
    return Bounds(each.lower.amax(1), each.upper.amin(1))


def _warn_if_signal_is_lost(study: Study, chosen: Terms, plain: Fit, ridge: float) -> None:
    """Parts that move together cancel in their own ratios."""
    terms = with_rest(study, chosen)
    count = len(chosen.names)
    if study.constraints is None or len(terms.names) == count:
        return
    try:
        wider = _fit_terms(study, terms, ridge)
    except SeparationError:
        wider = _fit_terms(study, terms, _SMALL_RIDGE)
    empty = _fit_terms(study, terms_of(study, chosen.columns.new_zeros(0).long()), 0.0)
    is_one_sided = wider._sizes[count:].sum() > 0.8 * wider._sizes[:count].sum()
    lost = plain.objective - wider.objective
    kept = empty.objective - plain.objective
    # The last test is about a likelihood ratio statistic of 16.
    if (
        is_one_sided
        and lost > kept
        and study.n * lost > 8 * (plain.objective if study.observed.ndim == 1 else 1)
    ):
        warn(
            "The chosen parts move with y in one direction, so their ratios to each other lose most of the "
            "signal. Pass rest=True to compare them with the other parts, or rest=False to keep this fit.",
            DataWarning,
        )
