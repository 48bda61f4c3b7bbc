"""The order of visits that have names, such as "baseline", "3 weeks before" and "V2"."""

import re
from dataclasses import dataclass

from ...io.dates import read_dates

_START = re.compile(r"base.*|bl|start.*|initial|entry|enrol.*|screen.*|run.?in|first")
_BEFORE = re.compile(r"\b(pre(?!gnan)[a-z]*|before[a-z]*|prior|ago|earlier|until)\b")
_AFTER = re.compile(r"\b(post[a-z]*|after[a-z]*|end[a-z]*|final[a-z]*|last|exit|later)\b")
_LATEST = re.compile(r"\b(follow[a-z]*|fu|wash[a-z]*|recovery)\b")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_DAYS = {
    r"min(ute)?s?": 1 / 1440,
    r"h|hrs?|hours?|hpi": 1 / 24,
    r"d|days?|dpi": 1.0,
    r"w|wks?|weeks?|wpi": 7.0,
    r"m|mos?|mths?|months?": 30.4,
    r"y|yrs?|years?": 365.0,
}


@dataclass(frozen=True)
class _Visit:
    """What a name says.

    Attributes:
        place: It sorts the visits: a stage, the days from the start, -1 for the start itself, and a count.
        is_start: Whether words put it at the start, or before that.
        scale: What its number counts: "days", or the name without the number. None without a number.
        is_doubtful: Whether it could as well lie on the other side of the start.
    """

    place: tuple[int, float, int, float]
    is_start: bool
    scale: str | None
    is_doubtful: bool


def in_order(column: str, names: list[str]) -> tuple[list[str], bool]:
    """The names from the earliest on, and whether it is certain which one is the first."""
    if (dates := read_dates(column, names)) is not None:
        return sorted(names, key=dates.__getitem__), True
    numbered = [name for name in names if _NUMBER.search(name)]
    # In "D-7, D0, D7" the hyphen is a sign, and in "week-1, week-2" it is not.
    hyphen_joins = len(numbered) > 1 and all(re.search(r"[^\W\d]-\d", name) for name in numbered)
    visits = {name: _read(name, hyphen_joins) for name in names}
    ordered = sorted(names, key=lambda name: visits[name].place)
    return ordered, _is_certain([visits[name] for name in ordered])


def _is_certain(visits: list[_Visit]) -> bool:
    first, second = visits[:2]
    if first.place == second.place or any(visit.is_doubtful for visit in visits):
        return False
    if first.is_start:
        return True
    # Numbers settle it only if all count the same thing.
    scales = {visit.scale for visit in visits if visit.place[0] == first.place[0] and not visit.is_start}
    return len(scales) == 1 and None not in scales


def _read(name: str, hyphen_joins: bool) -> _Visit:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name.replace("−", "-")).lower()
    words = " ".join(re.findall(r"[^\W\d]+", text))
    before = _BEFORE.search(words)
    is_start = bool(before or _START.fullmatch(words))
    stage = 0
    if not is_start:
        stage = 2 if _LATEST.search(words) else int(bool(_AFTER.search(words)))
    numbers = list(_NUMBER.finditer(text))
    if not numbers:
        return _Visit((stage, 0.0, -is_start, 0.0), is_start, None, False)

    value = float(numbers[0][0].replace(",", "."))
    lead = text[: numbers[0].start()]
    is_negative = bool(re.search(r"-$|minus\W*$", lead)) and not hyphen_joins
    value = -value if is_negative else value
    unit = _days_in_unit(words)
    if unit is None and is_start:
        return _Visit((0, 0.0, -1, value), True, None, False)
    # "D-14, D-7" may be a countdown. And which of two numbers leads, as in "day 8 of cycle 2", is not known.
    is_doubtful = hyphen_joins and bool(re.fullmatch(r"[dt]-", lead))
    scale = None if len(numbers) > 1 else "days" if unit else words
    if unit is None:
        return _Visit((stage, value, 0, 0.0), False, scale, is_doubtful)
    # "2 days before" counts back. "Day 2, before" may just as well be the morning of the second day.
    leads_with_unit = _days_in_unit(lead.strip(" -")) is not None
    if before and leads_with_unit and not is_negative:
        return _Visit((0, value * unit, -1, 0.0), False, scale, True)
    days = -abs(value) * unit if before else value * unit
    return _Visit((0, days, 0, 0.0), days < 0 and bool(before), scale, is_doubtful)


def _days_in_unit(words: str) -> float | None:
    for word in words.split():
        for pattern, days in _DAYS.items():
            if re.fullmatch(pattern, word):
                return days
    return None
