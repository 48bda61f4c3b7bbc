"""Paths, frequencies, cross-validation curves and coefficients."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.checks import check_count
from ..data.taxonomy import short_names
from ..fitting.fit import Fit
from ..inference.debiasing import Inference
from ..outcomes.pictures import short_label
from ..refitting.refit import Refit
from ..selection.influence import Influence
from ..selection.stability import StabilitySelection
from ..tuning.paths import Path
from ..tuning.validation import Chosen, CrossValidation
from ._canvas import _array, _axes, _expect, _name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY = "0.65"


def _lambda_axis(ax: "Axes", lams: np.ndarray, ylabel: str) -> None:
    ax.set(xscale="log" if lams.min() > 0 else "linear", xlabel="λ", ylabel=ylabel)
    ax.xaxis.set_inverted(True)


def coefficient_path(
    path: Path, ax: "Axes | None" = None, *, n_named: int = 8, mark: float | None = None
) -> "Axes":
    """Each coefficient against lambda, with the first `n_named` to enter named, and a line at `mark`."""
    _expect("path", path, (Path,), "torchlc.path")
    ax = _axes(ax, width=8)
    order = np.argsort(-_array(path.lams))
    lams = _array(path.lams)[order]
    coef = _array(path.coef)[order]
    labels = short_names(path.fits._labels())
    if classes := path.fits.class_names:
        coef = coef.reshape(len(lams), -1)
        labels = [f"{part}: {name}" for name in classes for part in labels]
    entered = np.lexsort((-np.abs(coef).max(0), (coef != 0).argmax(0)))
    entered = entered[coef[:, entered].any(0)]
    ax.plot(lams, coef[:, entered[n_named:]], color="0.8", linewidth=0.6)
    lines = ax.plot(lams, coef[:, entered[:n_named]])
    if lines:
        names = [short_label(labels[part]) for part in entered[:n_named]]
        ax.legend(lines, names, fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.plot(lams, 0 * lams, color="black", linewidth=0.5)
    if mark is not None:
        ax.axvline(mark, color="black", linestyle=":")
    _lambda_axis(ax, lams, "Coefficient")
    return ax


def scale_path(path: Path, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """The fitted scale, or each group's, against lambda."""
    _expect("path", path, (Path,), "torchlc.path")
    ax = _axes(ax)
    order = np.argsort(-_array(path.lams))
    lams = _array(path.lams)[order]
    scales = _array(path.scale).reshape(len(order), -1)[order].T
    for group, scale in enumerate(scales):
        ax.plot(lams, scale, label=label if len(scales) == 1 else f"{label or ''} group {group}".strip())
    if label or len(scales) > 1:
        ax.legend(frameon=False)
    _lambda_axis(ax, lams, "Scale σ")
    return ax


def stability_profile(
    result: StabilitySelection, ax: "Axes | None" = None, *, min_frequency: float = 0.1, max_parts: int = 30
) -> "Axes":
    """The highest frequencies with their standard errors. Selected parts are coloured, and all shown."""
    _expect("result", result, (StabilitySelection,), "stability_selection")
    frequency = _array(result.frequency)
    selected = _array(result.selected)
    count = max(len(selected), min(max_parts, int((frequency > min_frequency).sum())))
    rows = np.argsort(-frequency, kind="stable")[:count]
    ax = _axes(ax, count)
    if count:
        colours = ["C0" if row in selected else _GREY for row in rows]
        errors = _array(result.standard_error)[rows]
        ax.barh(range(count), frequency[rows], xerr=errors, color=colours, error_kw={"linewidth": 0.8})
    ax.axvline(result.threshold, color="black", linestyle=":")
    ax.set(xlim=(0, 1), xlabel="Selection frequency")
    _name_rows(ax, result._study.labels, rows, "No part is selected")
    return ax


def cv_curve(result: CrossValidation, ax: "Axes | None" = None) -> "Axes":
    """The held-out error with one standard error either side, and the two rules' lambdas."""
    _expect("result", result, (CrossValidation,), "cross_validate")
    ax = _axes(ax)
    order = np.argsort(-_array(result.lams))
    lams, error, spread = (
        _array(tensor)[order] for tensor in (result.lams, result.score, result.standard_error)
    )
    ax.fill_between(lams, error - spread, error + spread, alpha=0.2)
    ax.plot(lams, error)
    ax.axvline(result.lam_min, color="black", linestyle="--", linewidth=1, label="Best")
    ax.axvline(result.lam_1se, color="black", linestyle=":", label="One standard error")
    ax.legend(frameon=False)
    _lambda_axis(ax, lams, f"Cross-validated {result.metric}")
    return ax


def coefficients(
    result: Fit | Refit | Inference | Chosen, ax: "Axes | None" = None, *, max_parts: int = 30
) -> "Axes":
    """The largest non-zero coefficients; for an `Inference`, the most significant, with their intervals."""
    _expect("result", result, (Fit, Refit, Inference, Chosen), "solve, refit or debias")
    fit = result if isinstance(result, Fit) else result.fit
    if fit.batch_shape:
        raise ValueError(f"result is a batch {tuple(fit.batch_shape)} of fits. Index it to plot one.")
    if fit.class_names:
        return _class_coefficients(fit, ax, max_parts)
    values = _array(result.estimate if isinstance(result, Inference) else fit.coef)
    merit = np.abs(values / _array(result.standard_error) if isinstance(result, Inference) else values)
    rows = np.argsort(-merit)[: min(max_parts, int((merit > 0).sum()))]
    rows = rows[np.argsort(-values[rows])]
    ax = _axes(ax, len(rows))
    if isinstance(result, Inference):
        lower = _array(result.lower)[rows]
        upper = _array(result.upper)[rows]
        colours: Any = np.where(lower * upper > 0, "C0", _GREY)
        ax.hlines(range(len(rows)), lower, upper, colors=colours)
        ax.scatter(values[rows], range(len(rows)), c=colours, s=14)
        ax.set_xlabel(f"De-biased coefficient, {result.level:.0%} interval")
    else:
        ax.barh(range(len(rows)), values[rows], color=["C0" if value > 0 else "C1" for value in values[rows]])
        ax.set_xlabel("Coefficient")
    ax.axvline(0, color="black", linewidth=0.5)
    _name_rows(ax, fit._labels(), rows, "No part is selected")
    return ax


def _class_coefficients(fit: Fit, ax: "Axes | None", max_parts: int) -> "Axes":
    sizes = _array(fit._sizes)
    names = fit.class_names or []
    rows = np.argsort(-sizes)[: min(max_parts, np.count_nonzero(sizes))]
    ax = _axes(ax, len(rows) * 2)
    for index, (name, values) in enumerate(zip(names, _array(fit.coef), strict=True)):
        places = np.arange(len(rows)) + 0.8 * ((index + 0.5) / len(names) - 0.5)
        ax.barh(places, values[rows], 0.8 / len(names), label=short_label(str(name)))
    ax.axvline(0, color="black", linewidth=0.5)
    ax.set_xlabel("Coefficient")
    if len(rows):
        ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    _name_rows(ax, fit._labels(), rows, "No part is selected")
    return ax


def influence(result: Influence, ax: "Axes | None" = None, *, max_parts: int = 20) -> "Axes":
    """How few samples remove each selected part, for those with the largest coefficients."""
    _expect("result", result, (Influence,), "influence")
    check_count("max_parts", max_parts)
    counts = _array(result.n_dropped)
    n_units = result._units.max() + 1
    rows = np.argsort(-_array(result.fit._sizes[result.parts]), kind="stable")[:max_parts]
    ax = _axes(ax, len(rows))
    is_open = np.isnan(counts[rows])
    bars = ax.barh(
        range(len(rows)),
        np.where(is_open, n_units // 2, counts[rows]),
        color=np.where(is_open, "0.8", "C0").tolist() or "C0",
    )
    ax.bar_label(
        bars,
        ["none found" if np.isnan(count) else f"{count:.0f}" for count in counts[rows]],
        padding=2,
        fontsize=8,
    )
    ax.margins(x=0.2)
    _name_rows(ax, result.names, rows, "No part is selected")
    what = "Samples" if n_units == len(result._units) else "Groups"
    ax.set_xlabel(f"{what} that remove the part, of {n_units}")
    return ax
