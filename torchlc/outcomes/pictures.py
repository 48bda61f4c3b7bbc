"""Predictions beside what was observed, on matplotlib axes that the caller has made."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_LONGEST_NAME = 36


@dataclass
class Predictions:
    """What an outcome draws: arrays by sample, and the names of its classes."""

    observed: np.ndarray
    predicted: np.ndarray
    levels: list[Any] | None = None
    is_suspect: np.ndarray | bool = False


def short_label(name: str) -> str:
    """Keep both ends of a long name: a lineage differs at its end, and a hash at its start."""
    name = name if len(name) <= _LONGEST_NAME else f"{name[:10]}…{name[11 - _LONGEST_NAME :]}"
    return name.replace("$", r"\$")


def jitter(count: int) -> np.ndarray:
    """The golden ratio spreads points evenly, without a random state."""
    return 0.6 * (np.arange(count) * 0.618 % 1 - 0.5)


def scatter(ax: Any, observed: np.ndarray, predicted: np.ndarray, is_suspect: np.ndarray | bool) -> None:
    far = np.broadcast_to(is_suspect, observed.shape)
    ax.scatter(observed[~far], predicted[~far], s=16)
    if far.any():
        label = "Too far for normal noise"
        ax.scatter(observed[far], predicted[far], s=22, marker="x", color="C3", label=label)
        ax.legend(frameon=False, loc="upper left")
    ends = [observed.min(), observed.max()]
    ax.plot(ends, ends, color="black", linewidth=0.5)
    ax.set(xlabel="Observed", ylabel="Predicted")


def roc_curves(ax: Any, curves: list[tuple[np.ndarray, np.ndarray, str]]) -> None:
    """Each curve is given by who is positive, the scores, and a name."""
    for is_positive, score, name in curves:
        levels, level = np.unique(-score, return_inverse=True)
        sides = (~is_positive, is_positive)
        rates = [np.r_[0, np.bincount(level, side, len(levels)).cumsum() / side.sum()] for side in sides]
        ax.plot(*rates, label=short_label(name))
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.5)
    ax.set(xlabel="False positive rate", ylabel="True positive rate", aspect="equal")


def scores_by_class(ax: Any, is_positive: np.ndarray, score: np.ndarray, names: list[str]) -> None:
    inset = ax.inset_axes((0.5, 0.09, 0.47, 0.32))
    for label, side in enumerate((~is_positive, is_positive)):
        inset.scatter(score[side], label + jitter(side.sum()), s=4, alpha=0.6, color=f"C{label}")
        name = f"{short_label(names[label])} (n = {side.sum()})"
        inset.text(0.02, label + 0.36, name, fontsize=7, transform=inset.get_yaxis_transform())
    inset.set(yticks=[], ylim=(-0.4, 1.65))
    inset.set_title("Score", fontsize=8)
    inset.tick_params(labelsize=7)


def survival_by_risk(ax: Any, y: np.ndarray, risk: np.ndarray, n_groups: int) -> None:
    group = np.searchsorted(np.quantile(risk, np.arange(1, n_groups) / n_groups), risk)
    codes = np.unique(group)
    names = {1: ["Equal"], 2: ["Low", "High"], 3: ["Low", "Middle", "High"]}.get(len(codes))
    for rank, code in enumerate(codes):
        rows = y[group == code]
        name = f"{names[rank]} risk" if names else f"Risk group {rank + 1}"
        label = f"{name}: {int(rows[:, 1].sum())} events in {len(rows)}"
        ax.step(*_kaplan_meier(rows), where="post", label=label)
    ax.legend(frameon=False)
    ax.set(xlabel="Time", ylabel="Share without the event", ylim=(0, 1.02))


def _kaplan_meier(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times, place = np.unique(y[:, 0], return_inverse=True)
    n_entered = np.searchsorted(np.sort(y[:, 3]), times) if y.shape[1] > 3 else len(y)
    at_risk = n_entered - np.searchsorted(np.sort(y[:, 0]), times)
    return np.r_[0, times], np.r_[1, np.cumprod(1 - np.bincount(place, y[:, 1]) / at_risk)]
