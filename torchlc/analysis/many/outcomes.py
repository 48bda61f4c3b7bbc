"""How each outcome is taken: as it is or in logs, and which cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._support.checks import on_host
from ..._support.frames import as_pandas, is_pandas, listing, repeated, row_names
from ..._support.optional import require
from ...data.skew import choose_scale, in_own_units, tamed, transformed
from ...exceptions import DataWarning, held_back, warn
from ...io.coding import is_numeric
from ...io.columns import interpret, without_codes
from ...io.text.cells import is_undetected
from ...io.text.sheet import SUBJECT_LABEL

# An outcome needs values in so many subjects, and so many of them must differ from its commonest value.
LEAST_SUBJECTS = 10
_LEAST_UNLIKE = 5
# A covariate's effect may bend in so many places, with at least so many samples for each.
_MOST_BENDS = 5
_SAMPLES_FOR_A_BEND = 15
# A sample without any of so many outcomes has failed, if the usual one has this share of them.
_LEAST_TO_TELL_FAILURE = 4
_USUALLY_DETECTED = 0.8
_MOST_FAILED = 0.2


def read_outcomes(Y: Any, index: Any, numeric: Sequence[str]) -> tuple[Any, Any]:
    """Two DataFrames: the outcomes as floats with NaN for a gap, and the columns that may describe the
    samples instead. Without ids, they get `index`. In the columns `numeric`, no number is a code."""
    pandas = require("pandas", "analyse_many")
    Y = as_pandas(on_host(Y))
    ids = row_names(Y)
    n = len(index)
    if not is_pandas(Y):
        if np.ndim(Y) != 2 or np.shape(Y)[1] != n:
            raise ValueError(
                f"Y must have shape (outcomes, {n}), but has shape {np.shape(Y)}. Transpose it, or pass a "
                f"frame with a column for each outcome."
            )
        Y = pandas.DataFrame(np.asarray(Y).T).add_prefix("outcome ")
    Y = pandas.DataFrame(Y).rename(columns=str)
    ids = ids or (index if len(Y) == n else None)
    if twice := repeated(Y.columns):
        raise ValueError(f"Y has more than one column named {listing(twice)}. Rename or drop them.")
    columns = {name: _as_numbers(column) for name, column in Y.items()}
    if texts := [name for name, column in columns.items() if column is None]:
        if len(texts) == len(columns):
            raise ValueError(f"Y has text in all its columns, {listing(texts)}. For classes, use analyse.")
        warn(f"Y has text in {listing(texts)}, so only its other columns are outcomes.", DataWarning)
    others = Y[texts].set_axis(Y.index if ids is None else ids)
    Y = pandas.DataFrame({name: own for name, own in columns.items() if own is not None}, ids)
    if infinite := list(Y.columns[np.isinf(Y).any()]):
        raise ValueError(f"Y has infinite values in {listing(infinite)}. Pass amounts in place of logs of 0.")
    ids_of_subjects = Y[[name for name in Y if SUBJECT_LABEL.fullmatch(str(name))]]
    return _without_codes(Y, numeric), pandas.concat([others, ids_of_subjects], axis=1)


def _as_numbers(column: Any) -> np.ndarray | None:
    if is_numeric(column) or column.dtype.kind != "O":
        return column.to_numpy(float, na_value=np.nan) if is_numeric(column) else None
    cells = column.astype(object)
    is_low = cells.map(lambda cell: is_undetected(str(cell).strip())).to_numpy(bool)
    with held_back():
        column = interpret(cells.mask(is_low, "0.0"), True)
    if not is_numeric(column):
        return None
    # Among logs, 0 need not be low.
    return np.where(is_low, min(column.min(), 0), column.to_numpy(float, na_value=np.nan))


def failed_samples(Y: Any) -> np.ndarray:
    """(n,), whether a sample has none of the outcomes, where the others have nearly all. It is warned of."""
    is_detected = (Y.notna() & (Y != 0)).to_numpy()
    is_failed = ~is_detected.any(1) & ((Y == 0).sum(axis=1) >= _LEAST_TO_TELL_FAILURE).to_numpy()
    if not 0 < is_failed.mean() <= _MOST_FAILED or is_detected[~is_failed].mean() < _USUALLY_DETECTED:
        return np.zeros(len(Y), bool)
    warn(
        f"Every outcome is 0 or undetected in {listing(Y.index[is_failed])}, where the other samples have "
        "nearly all. So their measurement is taken to have failed, and they are left out.",
        DataWarning,
    )
    return is_failed


def _without_codes(Y: Any, numeric: Sequence[str]) -> Any:
    """With a gap for a code such as -999, by the rule for one outcome, but under one warning."""
    cleared = {}
    for name in Y.columns[(Y.abs() >= 9).any()].difference(numeric, sort=False):
        with held_back():
            column = without_codes(Y[name])
        # One far count of 99 among thousands of outcomes is chance.
        if Y[name].count() - column.count() > 1 or (Y[name] < 0).sum() > (column < 0).sum():
            cleared[name] = column
    if cleared:
        warn(
            f"Y has a code such as 999 or -999 in {listing(cleared)}, far from the other values, which is "
            f"taken as a gap. If it was measured, pass numeric=[{next(iter(cleared))!r}].",
            DataWarning,
        )
    return type(Y)({name: cleared.get(name, column) for name, column in Y.items()})


@dataclass(frozen=True)
class Scale:
    """An outcome y is modelled as ``(t - centre) / spread``, where t is y, or ``log(y + shift)`` if `shift`
    is not None. `how` says that in words. An outcome that is left out has a spread of 0."""

    how: str
    centre: float | None
    spread: float = 0.0
    shift: float | None = None

    @classmethod
    def of(cls, values: np.ndarray, units: np.ndarray) -> "Scale":
        """`values` (n,) may have gaps, and `units` (n,) are the subjects' codes."""
        is_known = ~np.isnan(values)
        known = values[is_known]
        units = units[is_known]
        if len(set(units)) < LEAST_SUBJECTS:
            usual = float(np.median(known)) if len(known) else None
            return cls(f"left out: it has a value in under {LEAST_SUBJECTS} subjects", usual)
        distinct, counts = np.unique(known, return_counts=True)
        if len(set(units[known != (usual := float(distinct[counts.argmax()]))])) < _LEAST_UNLIKE:
            return cls(
                f"left out: it is {usual:g} in all subjects, or all but {_LEAST_UNLIKE - 1} at most", usual
            )

        shift, how = choose_scale(known)
        logs = transformed(known, shift)
        taken = tamed(logs)
        if n_wild := np.count_nonzero(taken != logs):
            how += f"; with {n_wild} of its values pulled in from far out"
        if not is_known.all():
            how += f"; without its {(~is_known).sum()} gaps"
        return cls(how, float(taken.mean()), float(taken.std()), shift)

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """For the values that `of` saw."""
        return (tamed(transformed(values, self.shift)) - self.centre) / self.spread

    def in_own_units(self, standardised: np.ndarray) -> np.ndarray:
        taken = (np.nan if self.centre is None else self.centre) + self.spread * standardised
        return in_own_units(taken, self.shift)


def ranks(Y: np.ndarray) -> np.ndarray:
    """Those within each column of (n, K), between 0 and 1. Ties share one, and gaps stay NaN."""
    places = require("pandas", "analyse_many").DataFrame(Y).rank().to_numpy()
    return (places - 0.5) / np.maximum((~np.isnan(Y)).sum(0), 1)


def normal_scores(Y: np.ndarray) -> np.ndarray:
    """The normal quantiles of the `ranks`, on which no skew or outlier has any hold."""
    return torch.special.ndtri(torch.from_numpy(ranks(Y))).numpy()


def slopes_on(free: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """(q, K): least squares of each column of Y (n, K) on `free` (n, q), without its gaps."""
    is_gap = np.isnan(Y)
    slopes = np.zeros((free.shape[1], Y.shape[1]))
    patterns: dict[bytes, list[int]] = {}
    for column, gaps in enumerate(is_gap.T):
        patterns.setdefault(gaps.tobytes(), []).append(column)
    for columns in patterns.values():
        rows = ~is_gap[:, columns[0]]
        slopes[:, columns] = np.linalg.lstsq(free[rows], Y[np.ix_(rows, columns)], rcond=None)[0]
    return slopes


def beyond(free: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """What `free` leaves of each column of Y. Rounding becomes 0, and gaps stay NaN."""
    left = Y - free @ slopes_on(free, Y)
    return left * (np.nansum(left**2, 0) > 1e-18 * np.nansum(Y**2, 0))


def with_bends(free: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`free` (n, q), and columns that let its effect on one outcome (n,) bend.

    Ranks and a limit of detection bend a straight effect. The parts would predict that bend wherever they
    follow the covariates, and noise would pass for a signal.
    """
    is_known = ~np.isnan(y)
    count = min(_MOST_BENDS, is_known.sum() // _SAMPLES_FOR_A_BEND)
    if free.shape[1] == 1 or not count:
        return free
    expected = free @ slopes_on(free, y[:, None])
    knots = np.quantile(expected[is_known], np.arange(1, count + 1) / (count + 1))
    bends = (expected - knots).clip(0)
    # Categories alone leave nothing to bend.
    is_new = beyond(free[is_known], bends[is_known].round(12)).any(0)
    return np.c_[free, bends[:, is_new]]
