"""Numbers as people write them: with a decimal point or comma, and perhaps with grouped thousands."""

import re
from collections.abc import Iterable

# Codes for a missing value.
SENTINELS = (-999.0, -9999.0, -99999.0)
# Among numbers these mean a missing value. Among text some are real values, such as the treatment "none".
NO_NUMBER = re.compile(
    r"n/?a|nan|null|none|unk(nown)?|unspecified|missing|no data|n\.?d\.?|n\.a\.?|-+|[–—.?]"
    r"|not[ _](known|reported|available|recorded|measured|determined|specified|applicable|collected|provided)"
    r"|#(div/0|value|num|ref)!",
    re.IGNORECASE,
)
_SPACERS = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACERS}]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _SPACERS))
    for mark, other in (".,", ",.")
}


def is_number(cell: str, decimal: str | None = None) -> bool:
    return any(_NUMBER[mark].fullmatch(cell) for mark in decimal or ".,")


def to_number(cell: str, decimal: str) -> float:
    return float(cell.translate(_PLAIN[decimal]))


def proven_marks(cells: Iterable[str]) -> dict[str, str]:
    """The decimal marks that some cell can only be read with, and one such cell for each."""
    found: dict[str, str] = {}
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            found.setdefault(marks[0], cell)
    return found


def usual_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """The decimal mark where no cell proves one, as in 1,234. None if that would be a guess."""
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    return None if any(other in cell for cell in cells) else usual
