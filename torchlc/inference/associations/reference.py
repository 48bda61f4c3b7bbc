"""Each part's change against the parts that do not change, for one regressor."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...exceptions import UntestableError
from ..contrasts import Contrast
from .depth import kept_shares, thinned

LEAST_CARRIERS = 3
# A part with zeros gets a floor at one of these quantiles of its other values, so that a zero is a low value
# like any.
_FLOOR_QUANTILES = (0.02, 0.1, 0.3)
# A part that has vanished by a trial's end is taken to follow by this share of its mean over all visits.
_LEAST_FOLLOWING = 0.5
_ROUNDS = 4
_MOST_VOTERS = 500
# The commonest slope has settled if the last round moves it by less than this share of a standard error.
_SETTLED = 0.25
# A part belongs to the reference while it is within so many standard errors of no change.
_UNCHANGED = 2.0
# The reference is in doubt if this share of the parts, and so many, lie so far to one side of it. In a large
# study many lie to either side, which is no reason for doubt, so one side must have this many times the
# other's.
_DOUBT_SHARE = 0.27
_DOUBT_COUNT = 5
_DOUBT_Z = 1.5
_DOUBT_RATIO = 1.2
# An arm all but lacks a part if its prevalence there is at most this share of that in the other.
_LACKING = 0.05


@dataclass(frozen=True)
class Measured:
    """A table (n, p) in which every sample holds something.

    With `has_depth` it holds reads, or a stand-in for them, and can be thinned.

    `unit` (n,) is what one unit of absolute amount comes to in each sample, if that is known: the reads of
    its spike-ins, or its reads over its measured total.

    With `has_least_floors` a zero is half a read, or half of the part's least amount. A hazard ratio needs
    that: it is per doubling, and a higher floor would hide the doublings beneath it.
    """

    table: np.ndarray
    are_counts: bool
    has_depth: bool
    unit: np.ndarray | None
    min_prevalence: float
    seed: int
    has_least_floors: bool = False

    def of(self, rows: np.ndarray) -> "Measured":
        if rows.all():
            return self
        unit = None if self.unit is None else self.unit[rows]
        return replace(self, table=self.table[rows], unit=unit)


@dataclass
class Changes:
    """Those of the k parts at the positions `parts`, which are common enough to test.

    Attributes:
        effect, error: (k,), in natural logs.
        is_relative: (k,), whether a part's own share fails to go its effect's way.
        logs: (n, k), those of the floored amounts. A floor damps them: they move by `follows` (k,) when the
            amount's log moves by 1.
        is_reference: (k,). No part is, where the amounts are absolute.
        least_kept: The share of its reads that the most thinned sample kept.
        lacking: (k,), -1 or 1 where the lower or the higher arm all but lacks the part, and else 0. How far
            it lies under the limit of detection is then unknown, and `effect` is an extrapolation.
        shown_share: (k,), the share of that effect which lies above the limit. It is 1 for other parts.
    """

    parts: np.ndarray
    effect: np.ndarray
    error: np.ndarray
    is_relative: np.ndarray
    logs: np.ndarray
    follows: np.ndarray
    is_reference: np.ndarray
    is_in_doubt: bool
    least_kept: float
    lacking: np.ndarray
    shown_share: np.ndarray

    def log_ratios(self, columns: np.ndarray | slice) -> np.ndarray:
        """(n, columns): what is regressed."""
        return _log_ratios(self.logs, self.follows, self.is_reference, columns)

    def as_regressors(self) -> np.ndarray:
        """(n, k): the log-ratios in each part's own logs, for a model that has them on its right side.

        There the reference's noise would shrink the slope. So a reference that is sparser than the part is
        taken as it is, and not magnified to make up for its floors.
        """
        undamped = self.log_ratios(slice(None)) * self.follows
        if not self.is_reference.any():
            return undamped
        plain = _log_ratios(self.logs, np.ones_like(self.follows), self.is_reference, slice(None))
        return np.where(self.follows > self.follows[self.is_reference].mean(), plain, undamped)


def is_common(table: np.ndarray, min_prevalence: float) -> np.ndarray:
    carriers = (table > 0).sum(0)
    return (carriers / len(table) >= min_prevalence) & (carriers >= LEAST_CARRIERS)


def changes(
    measured: Measured,
    x: np.ndarray,
    contrast: Contrast,
    is_higher: np.ndarray | None = None,
    emphasis: np.ndarray | None = None,
) -> Changes:
    """`is_higher` (n,) marks the second of two arms, where y has classes.

    `emphasis` (n,) is each sample's share in a trial's effect.
    """
    x = x - x.mean()
    if measured.unit is not None:
        level = _Levelled(measured, measured.unit, x, contrast)
        logs, follows = _floored_logs(level.amounts, level.floors, emphasis)
        effect, error = contrast.slopes(logs / follows)
        error = level.at_least_counting_noise(error, follows, contrast)
        none = np.zeros(len(effect), bool)
        bounds = level.bounds(level.amounts, effect, contrast, is_higher)
        return Changes(
            level.parts, effect, error, none, logs, follows, none, False, level.kept.min(), *bounds
        )

    # When some parts grow, the shares of all others shrink by one factor. That is the commonest slope.
    level = _Levelled(measured, measured.table.sum(1), x, contrast)
    shift, is_settled = _central_slope(level, x, contrast, _mode)
    if not is_settled:
        # One community gives way to another, as along a soil's pH, and no slope is the commonest.
        shift, _ = _central_slope(level, x, contrast, _median)
    share_slope, share_error = contrast.slopes(np.log(level.amounts + level.floors))
    shares = np.full((2, measured.table.shape[1]), np.nan)
    shares[:, level.parts] = share_slope, share_error
    amounts = level.amounts / np.exp(shift * x)[:, None]
    logs, follows = _floored_logs(amounts, level.floors, emphasis)

    surprise = np.abs(np.divide(*contrast.slopes(logs)))
    is_reference = surprise <= max(_UNCHANGED, np.sort(surprise)[1])
    effect, error = contrast.slopes(_log_ratios(logs, follows, is_reference, slice(None)))
    error = level.at_least_counting_noise(error, follows, contrast)
    is_relative = np.sign(effect) * shares[0, level.parts] < shares[1, level.parts]
    # Rare parts seldom show a change, so the commoner half is also judged on its own.
    # With few degrees of freedom, a t statistic is about so much larger than the normal one with its tail.
    z = (effect / error)[level.commonest] / (1 + (1 + _DOUBT_Z**2) / (4 * contrast.df))
    is_in_doubt = not is_settled or _is_one_sided(z) or _is_one_sided(z[: (len(z) + 1) // 2])
    bounds = level.bounds(amounts, effect, contrast, is_higher)
    return Changes(
        level.parts,
        effect,
        error,
        is_relative,
        logs,
        follows,
        is_reference,
        is_in_doubt,
        level.kept.min(),
        *bounds,
    )


class _Levelled:
    """The amounts per `unit` of the common parts, once x no longer tells how well a sample detects them.

    Thinning comes first, since depth also decides which parts are common, and which seem not to change. It
    evens out the totals. Evening out the reference's reads would leave next to none where it dwindles.
    """

    def __init__(self, measured: Measured, unit: np.ndarray, x: np.ndarray, contrast: Contrast) -> None:
        table = measured.table
        self.kept = np.ones(len(x))
        if measured.has_depth:
            (slope,), _ = contrast.slopes(np.log(unit)[:, None])
            self.kept = kept_shares(slope * x)
            table = thinned(table, self.kept, measured.seed)
        unit = unit * self.kept if measured.unit is not None else table.sum(1)
        unit = np.where(unit > 0, unit, 1.0)
        self.parts = np.flatnonzero(is_common(table, measured.min_prevalence))
        if len(self.parts) < 1 + (measured.unit is None):
            raise UntestableError(
                "table has too few parts to compare, once its samples are thinned to one depth and its rare "
                "parts are left out. Leave out the shallowest samples, or lower min_prevalence."
            )
        self.amounts = table[:, self.parts] / unit[:, None]
        prevalence = (self.amounts > 0).mean(0)
        self.commonest = np.lexsort((-self.amounts.mean(0).astype(np.float32), -prevalence))
        self.one_read = measured.are_counts / np.median(unit)
        if measured.has_least_floors:
            self.floors = self._limits(self.amounts) / 2
        else:
            self.floors = _floors(self.amounts, self.one_read / 2)

    def _limits(self, amounts: np.ndarray) -> np.ndarray:
        """Those of detection (k,): one read, or else the least amount of a part that has zeros."""
        if self.one_read:
            return np.full(amounts.shape[1], self.one_read)
        return amounts.min(0, where=amounts > 0, initial=np.inf) * ~amounts.all(0)

    def bounds(
        self, amounts: np.ndarray, effect: np.ndarray, contrast: Contrast, is_higher: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Changes.lacking` and `shown_share`. A floor only damps a change, so a slope without the correction
        for that is a bound."""
        lacking = np.zeros(len(effect), int)
        shown_share = np.ones(len(effect))
        if is_higher is None or is_higher.all() or not is_higher.any():
            return lacking, shown_share
        is_present = amounts > 0
        in_lower = is_present[~is_higher].mean(0)
        in_higher = is_present[is_higher].mean(0)
        lacking[in_lower <= _LACKING * in_higher] = -1
        lacking[in_higher <= _LACKING * in_lower] = 1
        parts = np.flatnonzero((lacking != 0) & (effect != 0))
        if len(parts):
            own = amounts[:, parts]
            least, _ = contrast.slopes(np.log(own + self._limits(own)))
            shown_share[parts] = least / effect[parts]
        # Where the two disagree in sign, the effect is noise, and there is no bound to give.
        is_bound = (lacking != 0) & (shown_share > 0)
        return lacking * is_bound, np.where(is_bound, shown_share, 1.0)

    def at_least_counting_noise(
        self, error: np.ndarray, follows: np.ndarray, contrast: Contrast
    ) -> np.ndarray:
        return np.maximum(error, self._counting_noise() / follows * contrast.gain)

    def _counting_noise(self) -> np.ndarray:
        """The spread (k,) that Poisson's noise alone gives to the floored logs of a part with zeros.

        A few samples can by chance vary less, as in 0, 0, 0 against 1, 1, 1 reads, which is no finding.
        """
        mean = self.amounts.mean(0)
        if not self.one_read:
            return np.zeros_like(mean)
        step = np.log1p(self.one_read / (mean + self.floors))
        return np.where(self.amounts.all(0), 0, step * np.sqrt(mean / self.one_read))


def _floors(amounts: np.ndarray, least: float) -> np.ndarray:
    """Each part's is the one at which a fold change would stand out best from its spread. y plays no role."""
    has_zeros = ~amounts.all(0)
    floors = np.full(amounts.shape[1], least)
    sparse = amounts[:, has_zeros]
    ordered = np.sort(sparse, 0)
    n_zeros = (sparse == 0).sum(0)
    places = n_zeros + np.outer(_FLOOR_QUANTILES, len(sparse) - 1 - n_zeros).astype(int)
    candidates = np.take_along_axis(ordered, places, 0)
    spreads = []
    for candidate in candidates:
        logs, follows = _floored_logs(sparse, candidate)
        spreads.append(logs.std(0) / follows)
    floors[has_zeros] = np.choose(np.argmin(spreads, 0), candidates)
    return floors


def _floored_logs(
    amounts: np.ndarray, floors: np.ndarray, emphasis: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Those (n, k), and how far (k,) they follow the amounts' logs.

    `emphasis` (n,) weighs the samples in that. A trial's arms part at its later visits, where a part can be
    far commoner or rarer than at the start.
    """
    floored = amounts + floors
    above_floor = amounts / floored
    follows = above_floor.mean(0)
    if emphasis is not None:
        follows = np.maximum(emphasis @ above_floor, _LEAST_FOLLOWING * follows)
    return np.log(floored, out=floored), follows


def _central_slope(
    level: _Levelled, x: np.ndarray, contrast: Contrast, centre: Callable[[np.ndarray, np.ndarray], float]
) -> tuple[float, bool]:
    """The `centre` of the parts' slopes, and whether it settled. A floor damps slopes, so it takes rounds."""
    voters = level.commonest[:_MOST_VOTERS]
    shift = 0.0
    amounts = level.amounts[:, voters]
    floors = level.floors[voters]
    for _ in range(_ROUNDS):
        logs, follows = _floored_logs(amounts / np.exp(shift * x)[:, None], floors)
        slopes, errors = contrast.slopes(logs / follows)
        step = centre(slopes, errors)
        shift += step
    return shift, bool(abs(step) <= _SETTLED * np.median(errors))


def _median(values: np.ndarray, _: np.ndarray) -> float:
    return float(np.median(values))


def _mode(values: np.ndarray, errors: np.ndarray) -> float:
    """The value that most of these estimates agree with, each within its own error."""
    grid = np.quantile(values, np.linspace(0, 1, 201))
    best = grid[np.exp(-(((values[:, None] - grid) / errors[:, None]) ** 2) / 4).sum(0).argmax()]
    for _ in range(20):
        pull = np.exp(-(((values - best) / errors) ** 2) / 4) / errors**2
        best = pull @ values / pull.sum() if pull.any() else best
    return float(best)


def _log_ratios(
    logs: np.ndarray, follows: np.ndarray, is_reference: np.ndarray, columns: np.ndarray | slice
) -> np.ndarray:
    own = logs[:, columns] / follows[columns]
    if not is_reference.any():
        return own
    # A part is left out of its own reference.
    others = (logs @ is_reference)[:, None] - logs[:, columns] * is_reference[columns]
    return own - others / (follows @ is_reference - (follows * is_reference)[columns])


def _is_one_sided(z: np.ndarray) -> bool:
    """So many parts on one side could as well be the unchanged ones."""
    fewer, more = sorted([(z > _DOUBT_Z).sum(), (z < -_DOUBT_Z).sum()])
    return bool(more > max(_DOUBT_SHARE * len(z), _DOUBT_RATIO * fewer) and more >= _DOUBT_COUNT)
