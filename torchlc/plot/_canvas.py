"""What all plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._support.optional import require
from ..data.taxonomy import short_names
from ..outcomes.pictures import short_label
from ..resampling.many import ByOutcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None", n_rows: int = 0, width: float = 6.4) -> "Axes":
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "torchlc.plot")
    return pyplot.subplots(figsize=(width, max(4.0, 1.2 + 0.22 * n_rows)), layout="constrained")[1]


def _expect(name: str, value: Any, kinds: tuple[type, ...], makers: str) -> None:
    if isinstance(value, ByOutcome):
        raise ValueError(f"{name} has {len(value)} outcomes. Pick one to draw, as in {name}[0].")
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be the result of {makers}, not a {type(value).__name__}.")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _name_rows(ax: "Axes", labels: list[str], rows: np.ndarray, if_empty: str) -> None:
    labels = short_names(labels)
    ax.set_yticks(range(len(rows)), [short_label(labels[row]) for row in rows], fontsize=8)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    if not len(rows):
        ax.text(0.5, 0.5, if_empty, ha="center", transform=ax.transAxes, backgroundcolor="white")
