"""Predictions beside what was observed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.checks import check_count
from ..selection.evaluation import Evaluation
from ..selection.refitting import Refit
from ..selection.validation import CrossValidation
from ._canvas import _array, _axes, _expect, _short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Predicting = Refit | Evaluation | CrossValidation


@dataclass
class _Outcomes:
    observed: np.ndarray
    predicted: np.ndarray
    kind: str
    levels: list[Any] | None
    title: str
    is_suspect: np.ndarray | bool = False

    @classmethod
    def of(cls, result: Predicting) -> "_Outcomes":
        _expect("result", result, (Refit, Evaluation, CrossValidation), "refit, evaluate or cross_validate")
        if isinstance(result, Refit):
            fit, observed = result.fit, _array(result.observed)
            places = np.arange(len(observed)) if result._rows is None else _array(result._rows)
            figures = {
                "R² =": result.r2,
                "accuracy": result.accuracy,
                "AUC": result.auc,
                "C-index": result.c_index,
            }
            title = ", ".join(f"{name} {value:.2f}" for name, value in figures.items() if not np.isnan(value))
            is_suspect = np.isin(places, _array(fit.suspects))
            return cls(
                observed, _array(result.predicted), fit.kind, fit.levels, f"In-sample {title}", is_suspect
            )
        if result.out_of_fold is None:
            raise ValueError("result was saved without its held-out predictions. Run cross_validate again.")
        predicted = _array(result.out_of_fold)
        if isinstance(result, Evaluation):
            rows, title = (
                np.isfinite(predicted.reshape(len(predicted), -1)[:, 0]),
                result.summary().split(",")[0],
            )
            return cls(_array(result.observed)[rows], predicted[rows], result._kind, result._levels, title)
        study, rows = result._study, _array(result._study.weight) > 0
        return cls(
            _array(study.y)[rows], predicted[rows], study.kind, study.levels, "Held out, at the chosen λ"
        )


def predictions(result: Predicting, ax: "Axes | None" = None) -> "Axes":
    """Predicted against observed, with the suspects marked. Classes get ROC curves, and times those of
    `survival_curves`.

    A `Refit` shows its own samples. The other two show each sample as it was predicted when held out.
    """
    found = _Outcomes.of(result)
    if found.kind == "cox":
        return survival_curves(result, ax)
    ax, observed, predicted = _axes(ax), found.observed, found.predicted
    if found.kind == "poisson":
        _scatter(ax, observed[:, 0], np.exp(predicted + observed[:, 1]), False)
    elif found.kind == "regression":
        _scatter(ax, observed, predicted, found.is_suspect)
    elif found.kind == "multinomial":
        shares = predicted - np.logaddexp.reduce(predicted, 1, keepdims=True)
        for code in np.unique(labels := observed.argmax(1)):
            _roc(ax, labels == code, shares[:, code], str(found.levels[code] if found.levels else code))
        ax.legend(frameon=False, fontsize=8, loc="lower right", title="Against the rest")
    else:
        _roc(ax, observed > 0, predicted)
        _scores_by_class(ax, observed > 0, predicted)
    if found.kind not in ("regression", "poisson"):
        ax.plot([0, 1], [0, 1], color="black", linewidth=0.5)
        ax.set(xlabel="False positive rate", ylabel="True positive rate", aspect="equal")
    ax.set_title(found.title)
    return ax


def survival_curves(result: Predicting, ax: "Axes | None" = None, *, n_groups: int = 2) -> "Axes":
    """Kaplan-Meier curves for groups of equal size by risk score, held out as in `predictions`."""
    found = _Outcomes.of(result)
    check_count("n_groups", n_groups)
    if found.kind != "cox":
        raise ValueError('result has no survival times. It must come from a model with loss="cox".')
    ax, risk = _axes(ax), found.predicted
    group = np.searchsorted(np.quantile(risk, np.arange(1, n_groups) / n_groups), risk)
    names = {1: ["Equal"], 2: ["Low", "High"], 3: ["Low", "Middle", "High"]}.get(
        len(codes := np.unique(group))
    )
    for rank, code in enumerate(codes):
        rows = found.observed[group == code]
        name = f"{names[rank]} risk" if names else f"Risk group {rank + 1}"
        label = f"{name}: {int(rows[:, 1].sum())} events in {len(rows)}"
        ax.step(*_kaplan_meier(rows), where="post", label=label)
    ax.legend(frameon=False)
    ax.set(xlabel="Time", ylabel="Share without the event", ylim=(0, 1.02), title=found.title)
    return ax


def _kaplan_meier(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, place = np.unique(y[:, 0], return_inverse=True)
    n_entered = np.searchsorted(np.sort(y[:, 3]), times) if y.shape[1] > 3 else len(y)
    at_risk = n_entered - np.searchsorted(np.sort(y[:, 0]), times)
    return np.r_[0, times], np.r_[1, np.cumprod(1 - np.bincount(place, y[:, 1]) / at_risk)]


def _scatter(ax: "Axes", observed: np.ndarray, predicted: np.ndarray, is_suspect: np.ndarray | bool) -> None:
    far = np.broadcast_to(is_suspect, observed.shape)
    ax.scatter(observed[~far], predicted[~far], s=16)
    if far.any():
        ax.scatter(
            observed[far], predicted[far], s=22, marker="x", color="C3", label="Too far for normal noise"
        )
        ax.legend(frameon=False, loc="upper left")
    ends = [observed.min(), observed.max()]
    ax.plot(ends, ends, color="black", linewidth=0.5)
    ax.set(xlabel="Observed", ylabel="Predicted")


def _roc(ax: "Axes", is_positive: np.ndarray, score: np.ndarray, name: str = "") -> None:
    levels, level = np.unique(-score, return_inverse=True)
    sides = (~is_positive, is_positive)
    rates = [np.r_[0, np.bincount(level, side, len(levels)).cumsum() / side.sum()] for side in sides]
    ax.plot(*rates, label=_short(name))


def _scores_by_class(ax: "Axes", is_positive: np.ndarray, score: np.ndarray) -> None:
    inset = ax.inset_axes((0.56, 0.11, 0.4, 0.3))
    for label, side in enumerate((~is_positive, is_positive)):
        # The golden ratio spreads the points evenly, without a random state.
        jitter = 0.6 * (np.arange(side.sum()) * 0.618 % 1 - 0.5)
        inset.scatter(score[side], label + jitter, s=4, alpha=0.6, color=f"C{1 - label}")
    inset.set_yticks([0, 1], ["Class 0", "Class 1"])
    inset.set_title("Score", fontsize=8)
    inset.tick_params(labelsize=7)
