"""Dates in a column of metadata, as labs spell them."""

import re
from datetime import datetime
from typing import Any

from .._support.frames import listing
from .._support.optional import require
from ..exceptions import DataWarning, warn
from .coding import as_name

_CLOCK = re.compile(r"[ T](\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(Z|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
# In English whatever the locale, which `strptime` would follow.
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_PIECE = re.compile(r"(\d+)(?:st|nd|rd|th)?|([a-z]+)")
# The places of the year, the month and the day among a date's three pieces.
_YEAR_FIRST = (0, 1, 2)
_DAY_FIRST = (2, 1, 0)
_MONTH_FIRST = (2, 0, 1)
_FIRST_YEAR = 1900
_LAST_YEAR = 2100


def with_dates(column: Any) -> Any:
    """The Series as dates, if all of its cells are dates in one spelling. Otherwise it stays as it is."""
    if column.dtype.kind in "mMb":
        return column
    cells = column.astype(object).map(as_name, na_action="ignore")
    dates = read_dates(str(column.name or "time"), list(cells.dropna().unique()))
    if dates is None:
        return column
    return require("pandas", "time").to_datetime(cells.map(dates))


def read_dates(name: str, cells: list[str]) -> dict[str, datetime] | None:
    """Each cell's date, or None. If day and month could be swapped, a warning says how they were taken."""
    readings = []
    for order in (_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST):
        reading = _in_one_order(cells, order)
        if reading and reading not in readings:
            readings.append(reading)
    if not readings:
        return None
    # A study's dates lie close together, and a swap scatters them.
    closest = min(readings, key=lambda dates: max(dates.values()) - min(dates.values()))
    if len(readings) > 1:
        unclear = [cell for cell in cells if len({dates[cell] for dates in readings}) > 1]
        warn(
            f"{name!r} has dates whose order of day, month and year is unclear: {listing(unclear)}. "
            f"{unclear[0]!r} is taken as {closest[unclear[0]]:%Y-%m-%d}. If that is wrong, so may be the "
            "order of the visits. Write dates in the form 2024-01-31.",
            DataWarning,
        )
    return closest


def _in_one_order(cells: list[str], order: tuple[int, int, int]) -> dict[str, datetime] | None:
    dates = {}
    for cell in cells:
        try:
            dates[cell] = _date(cell, order)
        except ValueError:
            return None
    return dates


def _date(cell: str, order: tuple[int, int, int]) -> datetime:
    """Raises a ValueError unless the cell is a date with its pieces in this order."""
    text = cell.strip().lower()
    hour = minute = second = 0
    if clock := _CLOCK.search(text):
        text = text[: clock.start()]
        hour, minute, second = (int(piece or 0) for piece in clock.groups()[:3])
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "pm")
    pieces = _pieces(text)
    year, month, day = (pieces[place] for place in order)
    if not (year.isdigit() and day.isdigit()) or len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(cell)
    # Nobody who writes points puts the month first, and few who shorten the year lead with it.
    if order == _MONTH_FIRST and month.isdigit() and "." in text:
        raise ValueError(cell)
    if order == _YEAR_FIRST and len(year) == 2 and not (month.isdigit() and "-" in text):
        raise ValueError(cell)
    full_year = int(year) if len(year) == 4 else datetime.strptime(year, "%y").year
    if not _FIRST_YEAR <= full_year <= _LAST_YEAR:
        raise ValueError(cell)
    return datetime(full_year, _month(month), int(day), hour, minute, second)


def _pieces(text: str) -> list[str]:
    """The three of a date. A month's name beside a year stands for its first day."""
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]]
    pieces = [number or word for number, word in _PIECE.findall(text) if word != "of"]
    if len(pieces) == 2 and not pieces[0].isdigit() and len(pieces[1]) == 4:
        return ["1", *pieces]
    if len(pieces) != 3:
        raise ValueError(text)
    return pieces


def _month(piece: str) -> int:
    if piece.isdigit():
        return int(piece)
    for number, name in enumerate(_MONTHS, 1):
        if len(piece) >= 3 and name.startswith(piece):
            return number
    raise ValueError(piece)
