"""Each part's change against the parts that do not change, for one regressor."""

from dataclasses import dataclass

import numpy as np

from .contrasts import Contrast
from .tilt import without_chance_tilt

# A part with zeros gets a floor at this quantile of its other values, so that a zero is a low value like any.
_FLOOR_QUANTILE = 0.1
_ROUNDS, _MOST_VOTERS = 4, 500
# A part belongs to the reference while it is within so many standard errors of no change.
_UNCHANGED = 2.0
# Thinning is summed exactly up to this count, and expanded to second order beyond it.
_SMALL_COUNT = 40
_LEAST_KEPT, _NEARLY_ALL = 0.05, 0.97


@dataclass
class Changes:
    """`effect` and `error` (p,) are in natural logs. `is_relative` marks parts whose own share does not go
    their effect's way. `depth_slope` is that of the log of the samples' totals. `tilted` is the effect and
    its error before chance's tilt is taken off."""

    effect: np.ndarray
    error: np.ndarray
    is_relative: np.ndarray
    depth_slope: float
    depth_error: float
    tilted: tuple[np.ndarray, np.ndarray]


def changes(table: np.ndarray, are_counts: bool, x: np.ndarray, contrast: Contrast) -> Changes:
    """For a table (n, p) in which every sample and every part holds something."""
    totals, x = table.sum(1), x - x.mean()
    shares, prevalence = table / totals[:, None], (table > 0).mean(0)
    floors = _floors(shares, prevalence, are_counts * 0.5 / np.median(totals))

    # When some parts grow, the shares of all others shrink by one factor. That is the commonest slope.
    voters = np.argsort(-prevalence, kind="stable")[:_MOST_VOTERS]
    shift, voting, voting_floors = 0.0, shares[:, voters], floors[voters]
    share_slope, share_error = contrast.slopes(np.log(shares + floors))
    for _ in range(_ROUNDS):
        sized = voting / np.exp(shift * x)[:, None]
        follows = (sized / (sized + voting_floors)).mean(0)
        slope, error = contrast.slopes(np.log(sized + voting_floors))
        shift += _mode(slope / follows, error / follows)
    sizes = np.exp(shift * x)
    shares /= sizes[:, None]
    floored = shares + floors
    # A floor damps a part's log: it moves by this much when the part's amount moves by 1.
    follows = np.divide(shares, floored, out=shares).mean(0)
    logs = np.log(floored, out=floored)

    (depth_slope,), (depth_error,) = contrast.slopes(np.log(totals)[:, None])
    if are_counts:
        # Deeper samples detect more. Thin them until the unchanged parts have equal reads at every x.
        excess = (depth_slope + shift) * x
        kept = np.exp(np.quantile(excess, 0.1) - excess).clip(_LEAST_KEPT, 1)
        rows = np.flatnonzero(kept < _NEARLY_ALL)
        logs[rows] = _thinned_logs(table[rows], kept[rows], (totals * sizes)[rows], floors)

    slope, error = contrast.slopes(logs)
    surprise = np.abs(slope / error)
    is_reference = surprise <= max(_UNCHANGED, np.sort(surprise)[1])
    # A part is left out of its own reference.
    weight = follows @ is_reference - follows * is_reference
    ratios = logs * (1 / follows + is_reference / weight)
    ratios -= np.outer(logs @ is_reference, 1 / weight)
    tilted = contrast.slopes(ratios)
    effect, error = without_chance_tilt(*tilted, contrast.contributions(ratios))
    is_relative = np.sign(effect) * share_slope < share_error
    return Changes(effect, error, is_relative, float(depth_slope), float(depth_error), tilted)


def _floors(shares: np.ndarray, prevalence: np.ndarray, least: float) -> np.ndarray:
    ordered, n = np.sort(shares.T, 1), len(shares)
    n_positive = np.rint(prevalence * n)
    place = n - n_positive + _FLOOR_QUANTILE * (n_positive - 1)
    below, above = (ordered[np.arange(len(ordered)), side(place).astype(int)] for side in (np.floor, np.ceil))
    return np.where(prevalence < 1, below + (above - below) * (place % 1), least)


def _mode(values: np.ndarray, errors: np.ndarray) -> float:
    """The value that most of these estimates agree with, each within its own error."""
    grid = np.quantile(values, np.linspace(0, 1, 201))
    best = grid[np.exp(-(((values[:, None] - grid) / errors[:, None]) ** 2) / 4).sum(0).argmax()]
    for _ in range(20):
        pull = np.exp(-(((values - best) / errors) ** 2) / 4) / errors**2
        best = pull @ values / pull.sum() if pull.any() else best
    return float(best)


def _thinned_logs(counts: np.ndarray, kept: np.ndarray, depths: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The mean of ``log(share + floor)`` if each read of a sample were kept with its probability in
    `kept`."""
    depths, kept = (depths * kept)[:, None], kept[:, None]
    mean = counts * kept + floors * depths
    logs = np.log(mean / depths) - counts * kept * (1 - kept) / (2 * mean**2)
    rows, parts = np.nonzero((counts > 0) & (counts <= _SMALL_COUNT))
    order = np.argsort(-counts[rows, parts], kind="stable")
    rows, parts = rows[order], parts[order]
    count, odds, depth, floor = (
        counts[rows, parts],
        (kept / (1 - kept))[rows, 0],
        depths[rows, 0],
        floors[parts],
    )
    chance, expected = (1 + odds) ** -count, np.zeros(len(count))
    for reads in range(_SMALL_COUNT + 1):
        live = slice(np.searchsorted(-count, -reads, side="right"))
        expected[live] += chance[live] * np.log(reads / depth[live] + floor[live])
        chance[live] *= (count[live] - reads) / (reads + 1) * odds[live]
    logs[rows, parts] = expected
    return logs
