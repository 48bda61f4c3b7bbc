"""The times of a trial: numbers, or visits with names."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.frames import listing
from ...exceptions import DataWarning, warn
from ...io.coding import as_name, is_numeric
from ...io.dates import with_dates
from ...io.text.numerals import is_number
from .visit_names import in_order

# Up to so many distinct times, each has a level of its own that all arms share. Beyond, a spline serves.
_MOST_LEVELS = 20
_MOST_KNOTS = 8
_SAMPLES_FOR_A_KNOT = 15
# Arms seldom end on the very same day. So a sample still counts within this share of their common span.
_GRACE = 0.05
_COUNTS_DOWN = re.compile(
    r"(.*[\W_])?(before|prior|ago|until|remaining|baseline|pre)([\W_].*)?", re.IGNORECASE
)
_COUNTS_UP = re.compile(r"since|from|after|post", re.IGNORECASE)


@dataclass(frozen=True)
class Visits:
    """`values` (n,) are the times, or for named visits their positions in `names`."""

    name: str
    values: np.ndarray
    names: list[str] | None

    @classmethod
    def read(cls, column: Any, units: np.ndarray) -> "Visits":
        """`units` (n,) are the subjects' codes."""
        name = str(column.name or "time")
        if column.isna().any():
            raise ValueError(
                f"time is missing for {int(column.isna().sum())} of the samples. Leave those out."
            )
        if column.nunique() < 2:
            raise ValueError(
                "time is the same for every sample, so nothing can change over it. Leave it out."
            )
        is_category = str(column.dtype) == "category"
        column = column if is_category else with_dates(column)
        if column.dtype.kind in "mM":
            # Subjects enter a trial on different dates, so each one's days count from its own first.
            is_staggered = column.dtype.kind == "M" and units.max() + 1 < len(units)
            start = column.groupby(units).transform("min") if is_staggered else column.min()
            return cls(f"{name} (days)", (column - start).dt.total_seconds().to_numpy() / 86400, None)
        cells = column.astype(object).map(as_name)
        if (
            not is_category
            and column.dtype.kind != "b"
            and (is_numeric(column) or cells.map(is_number).all())
        ):
            if not np.isfinite(values := column.to_numpy(float)).all():
                raise ValueError("time has infinite values. Mend or drop those samples.")
            _warn_of_countdown(name, values)
            return cls(name, values, None)
        if 3 * cells.nunique() > len(cells):
            raise ValueError(
                f"time has {cells.nunique()} different names in {len(cells)} samples, too many for visits: "
                f"{listing(cells.unique())}. Write numbers, such as days, or dates in the form 2024-01-31."
            )
        names = _visits_in_order(name, column, sorted(set(cells)))
        return cls(name, cells.map(names.index).to_numpy(float), names)

    def names_among(self, rows: np.ndarray) -> list[str]:
        assert self.names is not None
        return [self.names[int(place)] for place in np.unique(self.values[rows])]

    def shared_by(self, arms: list[np.ndarray]) -> np.ndarray:
        """(n,), whether a sample lies at a time at which each of the `arms`, (n,) bool, has samples."""
        if self.names:
            return np.all([np.isin(self.values, self.values[arm]) for arm in arms], 0)
        start = max(self.values[arm].min() for arm in arms)
        end = min(self.values[arm].max() for arm in arms)
        grace = _GRACE * (end - start)
        return (start - grace <= self.values) & (self.values <= end + grace)

    def course(self, rows: np.ndarray) -> np.ndarray:
        """(n, k): columns that can follow any course over the times of the samples `rows`, (n,) bool."""
        times = self.values[rows]
        levels = np.unique(times)
        if self.names or len(levels) <= min(_MOST_LEVELS, len(times) / 3):
            return (self.values[:, None] == levels[1:]).astype(float)
        n_knots = np.clip(len(times) // _SAMPLES_FOR_A_KNOT, 2, _MOST_KNOTS)
        return _natural_spline(self.values, np.unique(np.quantile(times, np.linspace(0, 1, n_knots))))


def _natural_spline(times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A basis (n, knots - 1), without the constant, of the cubic splines that are straight beyond the
    knots."""
    span = knots[-1] - knots[0]
    times = (times - knots[0]) / span
    knots = (knots - knots[0]) / span
    cubes = (times[:, None] - knots).clip(0) ** 3
    quotients = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([times, quotients[:, :-1] - quotients[:, -1:]])


def _warn_of_countdown(name: str, values: np.ndarray) -> None:
    if _COUNTS_DOWN.fullmatch(name) and not _COUNTS_UP.search(name) and values.min() >= 0:
        warn(
            f"By its name, {name!r} may count backwards, but a larger number is taken as a later time. If it "
            "is an earlier one, the order of the visits and every direction are reversed: change its sign.",
            DataWarning,
        )


def _visits_in_order(name: str, column: Any, present: list[str]) -> list[str]:
    given = []
    if str(column.dtype) == "category":
        given = [level for level in map(as_name, column.cat.categories) if level in present]
    # Categories are in the alphabet's order, Python's or R's, unless someone has put them in another.
    is_arranged = given not in ([], present, sorted(present, key=str.casefold))
    if given and column.cat.ordered:
        is_arranged = True
    by_name, is_certain = in_order(name, present)
    if is_arranged and is_certain and given[0] != by_name[0]:
        warn(
            f"time has its categories in the order {listing(given)}, so {given[0]!r} is taken as the first "
            f"visit. By the names it would be {by_name[0]!r}. If so, put the categories in that order.",
            DataWarning,
        )
    if is_arranged:
        return given
    if not is_certain:
        warn(
            f"time has the visits {listing(by_name)}, whose order is unclear, so {by_name[0]!r} is taken as "
            "the first. Call the first one 'baseline', or write numbers, or dates in the form 2024-01-31.",
            DataWarning,
        )
    return by_name
