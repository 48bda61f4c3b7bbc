"""The parts that change: their effects, and the values that were tested."""

from typing import TYPE_CHECKING

import numpy as np

from .._support.checks import check_count
from .._support.frames import listing
from .._support.optional import require
from ..data.taxonomy import short_names
from ..inference.associations import Associations
from ..inference.associations.result import Tested
from ..outcomes.pictures import jitter, short_label
from ._canvas import _array, _axes, _expect, _name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond so many distinct times, the means of a plot over time are those of bins.
_MOST_TIMES = 12


def effects(result: Associations, ax: "Axes | None" = None, *, max_parts: int = 15) -> "Axes":
    """A forest plot of the most significant parts: each one's effect, or hazard ratio, with its interval.

    With cohorts, or several classes against a control, each of those has a line of its own. A part that is
    not named has a hollow point, and one whose effect is only a bound has an arrow.
    """
    _expect("result", result, (Associations,), "associations")
    check_count("max_parts", max_parts)
    rows = np.array(result._ranking()[: min(max_parts, int(result.p_value.isfinite().sum()))], int)
    lines = {name: (own, f"C{k % 10}") for k, (name, own) in enumerate(result.by_cohort.items())}
    if len(result.by_class) > 1:
        lines = {name: (own, f"C{k % 10}") for k, (name, own) in enumerate(result.by_class.items())}
    else:
        lines["All" if "All" not in lines else "All cohorts"] = (result, "black")
    ax = _axes(ax, len(rows) * (1 + len(lines) // 2))
    for k, (name, (own, colour)) in enumerate(lines.items()):
        places = np.arange(len(rows)) + 0.75 * ((k + 0.5) / len(lines) - 0.5)
        middle, lower, upper = (_array(column)[rows] for column in own._estimates())
        is_named = _array(own.q_value)[rows] < 1 - own.level
        # An interval without an end stops in an arrow.
        is_open = np.isinf(lower), np.isinf(upper)
        lower, upper = (
            np.where(is_open[0], 2 * middle - upper, lower),
            np.where(is_open[1], 2 * middle - lower, upper),
        )
        for end, is_own, marker in zip((lower, upper), is_open, "<>", strict=True):
            if is_own.any():
                ax.scatter(end[is_own], places[is_own], 14, colour, marker=marker)
        ax.hlines(places, lower, upper, colors=colour, linewidth=1, label=short_label(name))
        faces = np.where(is_named, colour, "white").tolist()
        ax.scatter(middle, places, 14, faces, edgecolors=colour, linewidths=0.8, zorder=3)
    has_hazards = result.hazard_ratio is not None
    if has_hazards:
        _ratio_axis(ax)
    ax.axvline(float(has_hazards), color="black", linewidth=0.5)
    what = "Hazard ratio for a doubling" if has_hazards else "Effect in natural logs"
    ax.set_xlabel(f"{what}, {result.level:.0%} interval")
    if len(lines) > 1:
        ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    _name_rows(ax, result.names, rows, "No part was tested")
    return ax


def _ratio_axis(ax: "Axes") -> None:
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    low, high = ax.get_xlim()
    # Most hazard ratios lie so near 1 that it would be the only power of 2 on the axis.
    if high < 8 * low:
        ax.xaxis.set_major_locator(require("matplotlib.ticker", "Plots").MaxNLocator(6, steps=[1, 2, 5, 10]))


def change(result: Associations, part: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """What was tested for one of the 50 leading parts, by default the first.

    That is its log-ratio to the reference, less what the covariates, the cohorts and the subjects explain. A
    bar is a mean, and a sample that lacks the part is grey. With `time`, it is each arm's mean change since
    a subject's first visit, with a standard error to either side.
    """
    _expect("result", result, (Associations,), "associations")
    if (tested := result._tested) is None:
        raise ValueError(
            "result is a cohort's, or from version 0.2. Draw that of a new call of associations."
        )
    part = result.names[result._ranking()[0]] if part is None else part
    if part not in tested.values:
        raise ValueError(f"part must be one of the leading parts, {listing(tested.values)}, not {part!r}.")
    ax = _axes(ax)
    values = tested.values[part]
    what = "Log amount" if result.is_absolute else "Log-ratio"
    if tested.visits is None:
        _against_y(ax, tested, values, tested.is_present[part])
        ax.set_ylabel(f"{what}, as tested")
    else:
        _over_time(ax, tested, values)
        ax.set_ylabel(f"{what}, since the start")
    ax.set_title(short_label(short_names([part])[0]))
    return ax


def _against_y(ax: "Axes", tested: Tested, values: np.ndarray, is_present: np.ndarray) -> None:
    rows = np.isfinite(values)
    x = tested.x[rows]
    values = values[rows]
    is_present = is_present[rows]
    size = 18 if len(x) < 60 else 7

    def dots(places: np.ndarray, own: np.ndarray, colour: str) -> None:
        colours = np.where(is_present[own], colour, "0.65").tolist()
        ax.scatter(places, values[own], size, colours, linewidths=0, alpha=0.6)

    if tested.labels is None:
        dots(x, np.ones(len(x), bool), "C0")
        ends = np.array([x.min(), x.max()]) - x.mean()
        slope = (x - x.mean()) @ values / (len(x) * x.var())
        ax.plot(ends + x.mean(), values.mean() + slope * ends, color="black", linewidth=1.2)
        ax.set_xlabel(short_label(tested.axis))
        return
    codes = np.unique(x)
    for place, code in enumerate(codes):
        dots(place + jitter((x == code).sum()), x == code, f"C{place % 10}")
        ax.hlines(values[x == code].mean(), place - 0.38, place + 0.38, color="black", linewidth=1.2)
    labels = [f"{short_label(tested.labels[code])}\nn = {(x == code).sum()}" for code in codes]
    is_crowded = len(codes) * max(map(len, tested.labels)) > 40
    ax.set_xticks(range(len(codes)), labels, rotation=90 * is_crowded)


def _over_time(ax: "Axes", tested: Tested, values: np.ndarray) -> None:
    visits = tested.visits
    assert visits is not None
    times = visits.values
    arms = tested.x
    names = tested.labels
    if names is None:
        arms = 1 * (arms > np.median(arms))
        names = [f"{side} {tested.axis}" for side in ("Low", "High")]
    shown = times[np.isfinite(values)]
    bins = times
    if len(np.unique(shown)) > _MOST_TIMES and visits.names is None:
        bins = np.searchsorted(
            np.quantile(shown, np.linspace(0, 1, _MOST_TIMES, endpoint=False)), times, "right"
        )
    for place, arm in enumerate(np.unique(arms[np.isfinite(values)])):
        is_own = (arms == arm) & np.isfinite(values)
        in_bins = [is_own & (bins == step) for step in np.unique(bins[is_own])]
        # A point stands at the mean time of the arm's own samples, so never beyond its last one.
        steps = np.array([times[rows].mean() for rows in in_bins])
        means = [values[rows].mean() for rows in in_bins]
        errors = [values[rows].std() / max(rows.sum() - 1, 1) ** 0.5 for rows in in_bins]
        apart = 0.01 * place * np.ptp(shown)
        ax.errorbar(steps - apart, means, errors, marker="o", markersize=3, label=short_label(names[arm]))
    if visits.names:
        is_crowded = sum(map(len, visits.names)) > 30
        ax.set_xticks(
            range(len(visits.names)), list(map(short_label, visits.names)), rotation=90 * is_crowded
        )
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set_xlabel(short_label(visits.name))
    ax.legend(frameon=False, fontsize=8)
