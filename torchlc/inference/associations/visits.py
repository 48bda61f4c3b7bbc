"""The times of a trial: numbers, or visits with names."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.frames import listing
from ..._support.optional import require
from ...exceptions import DataWarning, warn
from ...io.coding import as_name, is_numeric
from ...io.text.numerals import is_number

# Up to so many distinct times, each has a level of its own that all arms share.
_MOST_LEVELS = 20
_FIRST = re.compile(r"base.*|bl|pre.*|before.*|start.*|initial|entry|enrol.*|screen.*|run.?in|first", re.I)
_LAST = re.compile(r"post.*|after.*|end.*|final.*|last|exit", re.IGNORECASE)
_LATEST = re.compile(r"follow.*|wash.*|recovery.*", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
_DAYS = {"h": 1 / 24, "d": 1.0, "w": 7.0, "m": 30.4, "y": 365.0}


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
            return cls(name, values, None)
        if 3 * cells.nunique() > len(cells):
            raise ValueError(
                f"time has {cells.nunique()} different names in {len(cells)} samples, too many for visits: "
                f"{listing(cells.unique())}. Write numbers, such as days, or dates in the form 2024-01-31."
            )
        given = [as_name(level) for level in column.cat.categories] if is_category else []
        names = [level for level in given if level in set(cells)]
        # Categories are in the alphabet's order unless someone has put them in another.
        if not (is_category and (column.cat.ordered or names != sorted(names))):
            names = _in_order(sorted(set(cells)))
        return cls(name, cells.map(names.index).to_numpy(float), names)

    def trend(self) -> np.ndarray:
        """(n, k): the course over time that all arms share."""
        levels = np.unique(self.values)
        if self.names or len(levels) <= min(_MOST_LEVELS, len(self.values) / 3):
            return (self.values[:, None] == levels[1:]).astype(float)
        return self.values[:, None]


def with_dates(column: Any) -> Any:
    """The Series, as dates if all of its cells are written like 2024-01-31."""
    cells = column.dropna()
    if len(cells) and all(isinstance(cell, str) and _DATE.fullmatch(cell) for cell in cells):
        return require("pandas", "time").to_datetime(column.astype(object), format="ISO8601")
    return column


def _in_order(names: list[str]) -> list[str]:
    def place(name: str) -> tuple[int, float]:
        stage = (
            -1
            if _FIRST.fullmatch(name)
            else 2
            if _LATEST.fullmatch(name)
            else int(bool(_LAST.fullmatch(name)))
        )
        number = re.search(r"(?:(?<!\w)-|(?<=^[dD])-)?\d+(\.\d+)?", name)
        unit = re.match(r"[\W\d_]*(h|d|w|m|y)(ours?|ays?|eeks?|ks?|onths?|o|ears?)?(?![a-z])", name.lower())
        return stage, float(number[0]) * _DAYS[unit[1] if unit else "d"] if number else 0.0

    ordered = sorted(names, key=place)
    if place(ordered[0]) == place(ordered[1]):
        warn(
            f"time has the visits {listing(ordered)}, whose order is unclear, so {ordered[0]!r} is taken as "
            f"the first. Call the first one 'baseline', or put a number in each name.",
            DataWarning,
        )
    return ordered
