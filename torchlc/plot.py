"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ._support.optional import require
from .data.taxonomy import short_names
from .fitting.fit import Fit
from .selection.evaluation import Evaluation
from .selection.inference import Inference
from .selection.paths import Path
from .selection.refitting import Refit
from .selection.stability import StabilitySelection
from .selection.validation import Chosen, CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficient_path", "coefficients", "cv_curve", "predictions", "scale_path", "stability_profile"]

_LONGEST_NAME = 36
_GREY = "0.65"


def _axes(ax: "Axes | None", n_rows: int = 0, width: float = 6.4) -> "Axes":
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "torchlc.plot")
    return pyplot.subplots(figsize=(width, max(4.0, 1.2 + 0.22 * n_rows)), layout="constrained")[1]


def _expect(name: str, value: Any, kinds: tuple[type, ...], makers: str) -> None:
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be the result of {makers}, not a {type(value).__name__}.")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _short(name: str) -> str:
    """Keep both ends of a long name: a lineage differs at its end, and a hash at its start."""
    name = name if len(name) <= _LONGEST_NAME else f"{name[:10]}…{name[11 - _LONGEST_NAME :]}"
    return name.replace("$", r"\$")


def _name_rows(ax: "Axes", labels: list[str], rows: np.ndarray, if_empty: str) -> None:
    labels = short_names(labels)
    ax.set_yticks(range(len(rows)), [_short(labels[row]) for row in rows], fontsize=8)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    if not len(rows):
        ax.text(0.5, 0.5, if_empty, ha="center", transform=ax.transAxes, backgroundcolor="white")


def _lambda_axis(ax: "Axes", lams: np.ndarray, ylabel: str) -> None:
    ax.set(xscale="log" if lams.min() > 0 else "linear", xlabel="λ", ylabel=ylabel)
    ax.xaxis.set_inverted(True)


def coefficient_path(
    path: Path, ax: "Axes | None" = None, *, n_named: int = 8, mark: float | None = None
) -> "Axes":
    """Each coefficient against lambda, with the first `n_named` to enter named, and a line at `mark`."""
    _expect("path", path, (Path,), "torchlc.path")
    ax, order = _axes(ax, width=8), np.argsort(-_array(path.lams))
    lams, coef, labels = _array(path.lams)[order], _array(path.coef)[order], short_names(path.fits._labels())
    entered = np.lexsort((-np.abs(coef).max(0), (coef != 0).argmax(0)))
    entered = entered[coef[:, entered].any(0)]
    ax.plot(lams, coef[:, entered[n_named:]], color="0.8", linewidth=0.6)
    lines = ax.plot(lams, coef[:, entered[:n_named]])
    if lines:
        names = [_short(labels[part]) for part in entered[:n_named]]
        ax.legend(lines, names, fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.plot(lams, 0 * lams, color="black", linewidth=0.5)
    if mark is not None:
        ax.axvline(mark, color="black", linestyle=":")
    _lambda_axis(ax, lams, "Coefficient")
    return ax


def scale_path(path: Path, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """The fitted scale, or each group's, against lambda."""
    _expect("path", path, (Path,), "torchlc.path")
    ax, order = _axes(ax), np.argsort(-_array(path.lams))
    lams, scales = _array(path.lams)[order], _array(path.scale).reshape(len(order), -1)[order].T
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
    frequency, selected = _array(result.frequency), _array(result.selected)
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
    ax, order = _axes(ax), np.argsort(-_array(result.lams))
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
    values = _array(result.estimate if isinstance(result, Inference) else fit.coef)
    merit = np.abs(values / _array(result.standard_error) if isinstance(result, Inference) else values)
    rows = np.argsort(-merit)[: min(max_parts, int((merit > 0).sum()))]
    rows = rows[np.argsort(-values[rows])]
    ax = _axes(ax, len(rows))
    if isinstance(result, Inference):
        lower, upper = _array(result.lower)[rows], _array(result.upper)[rows]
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


def predictions(result: Refit | Evaluation | CrossValidation, ax: "Axes | None" = None) -> "Axes":
    """Predicted against observed, with the suspects marked; for classes, the ROC curve and the scores.

    A `Refit` shows its own samples. The other two show each sample as it was predicted when held out.
    """
    _expect("result", result, (Refit, Evaluation, CrossValidation), "refit, evaluate or cross_validate")
    observed, predicted, is_suspect, kind, title = _predictions_of(result)
    ax = _axes(ax)
    if kind != "regression":
        _roc(ax, observed > 0, predicted)
        ax.set_title(title)
        return ax
    ax.scatter(observed[~is_suspect], predicted[~is_suspect], s=16)
    if is_suspect.any():
        ax.scatter(
            observed[is_suspect],
            predicted[is_suspect],
            s=22,
            marker="x",
            color="C3",
            label="Too far for normal noise",
        )
        ax.legend(frameon=False, loc="upper left")
    ends = [observed.min(), observed.max()]
    ax.plot(ends, ends, color="black", linewidth=0.5)
    ax.set(xlabel="Observed", ylabel="Predicted", title=title)
    return ax


def _predictions_of(
    result: Refit | Evaluation | CrossValidation,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str, str]:
    if isinstance(result, Refit):
        observed, kind = _array(result.observed), result.fit.kind
        places = np.arange(len(observed)) if result._rows is None else _array(result._rows)
        figure = f"R² = {result.r2:.2f}" if kind == "regression" else f"accuracy {result.accuracy:.2f}"
        figure += "" if np.isnan(result.auc) else f", AUC {result.auc:.2f}"
        return (
            observed,
            _array(result.predicted),
            np.isin(places, _array(result.fit.suspects)),
            kind,
            f"In-sample {figure}",
        )
    if result.out_of_fold is None:
        raise ValueError("result was saved without its held-out predictions. Run cross_validate again.")
    if isinstance(result, Evaluation):
        y, rows, kind, title = (
            result.observed,
            result.out_of_fold.isfinite(),
            result._kind,
            result.summary().split(",")[0],
        )
    else:
        y, rows, kind, title = (
            result._study.y,
            result._study.weight > 0,
            result.fit.kind,
            "Held out, at the chosen λ",
        )
    return (
        _array(y[rows]),
        _array(result.out_of_fold[rows]),
        np.zeros(int(rows.sum()), dtype=bool),
        kind,
        title,
    )


def _roc(ax: "Axes", is_positive: np.ndarray, score: np.ndarray) -> None:
    levels, level = np.unique(-score, return_inverse=True)
    rates = [
        np.r_[0, np.bincount(level, side, len(levels)).cumsum() / side.sum()]
        for side in (~is_positive, is_positive)
    ]
    ax.plot(*rates)
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.5)
    ax.set(xlabel="False positive rate", ylabel="True positive rate", aspect="equal")
    inset = ax.inset_axes((0.56, 0.11, 0.4, 0.3))
    for label, side in enumerate((~is_positive, is_positive)):
        # The golden ratio spreads the points evenly, without a random state.
        jitter = 0.6 * (np.arange(side.sum()) * 0.618 % 1 - 0.5)
        inset.scatter(score[side], label + jitter, s=4, alpha=0.6, color=f"C{1 - label}")
    inset.set_yticks([0, 1], ["Class 0", "Class 1"])
    inset.set_title("Score", fontsize=8)
    inset.tick_params(labelsize=7)
