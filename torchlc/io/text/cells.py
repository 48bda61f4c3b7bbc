"""From a sheet's text to numbers, without the rows and columns that hold none."""

import re
from collections.abc import Collection
from itertools import chain

import numpy as np

from ...data.taxonomy import NAMED_RANK, RANKS, parse_lineage
from ..found import Cell, Found
from .numerals import is_number, proven_marks, to_number, usual_mark
from .sheet import LINEAGE_LABEL, MISSING, Sheet

ABOUT_PARTS = re.compile(
    rf"{LINEAGE_LABEL.pattern}|{'|'.join(RANKS)}|domain|sequence|additional_species", re.IGNORECASE
)
NUMERIC_ABOUT_PARTS = re.compile(
    r"(ncbi_|clade_)?tax(on|onomy)?_?id|confidence|observation ids?", re.IGNORECASE
)
# What MZmine, XCMS, MS-DIAL and vendors' sheets say of each peak, in numbers.
MASS_TO_CHARGE = re.compile(r"((row|average|precursor|med)[ _.]?)?m[/._]?z([ _.]?(med|min|max))?", re.I)
ABOUT_PEAKS = re.compile(
    rf"{MASS_TO_CHARGE.pattern}|((row|average|med)[ _.]?)?(rt|ri|retention[ _.]?(time|index))"
    r"([ _.]?(med|min|max))?([ _.]?[(\[].*[)\]])?|row (id|ccs|ion mobility.*|number of .*)|npeaks|charge|ccs"
    r"|((exact|neutral|monoisotopic)[ _.]?)?mass|molecular[ _.]weight|(comp|chemical|alignment)[ _.]?id"
    r"|pubchem([ _.]?c?id)?|(correlation group|annotation network) (id|number)",
    re.IGNORECASE,
)
LEVEL = re.compile(r"(.* )?(rank|level)[ _.]?\d+", re.IGNORECASE)
_DECORATED = re.compile(r"(?:(?P<less>[<≤]=? ?)|(?P<more>[>≥]=? ?))?(?P<number>.*?)( ?%)?", re.DOTALL)
_BELOW = re.compile(
    r"b\.?d\.?(l\.?)?|(< ?|below )?(d\.?l\.?|l?l\.?o\.?[dq]\.?|mdl)|blo?[dq]|tr\.?|trace"
    r"|below (the )?(detection|limit).*|n/?f|not found|undetected",
    re.IGNORECASE,
)
_NOT_DETECTED = re.compile(r"n\.? ?d\.?|not detected|[-–—]", re.IGNORECASE)
_NOT_ANALYSED = re.compile(r"n/a|n\.a\.?|nan", re.IGNORECASE)
_LOG_OF_ZERO = re.compile(r"[-−]inf(inity)?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def _classify(cell: str, decimal: str | None) -> tuple[Cell, str | None]:
    """The kind, and the numeral in it."""
    if is_number(cell, decimal):
        return Cell.NUMBER, cell
    if _LOG_OF_ZERO.fullmatch(cell):
        return Cell.NUMBER, "-inf"
    if (found := _DECORATED.fullmatch(cell)) and is_number(found["number"], decimal):
        kind = Cell.BELOW_LIMIT if found["less"] else Cell.ABOVE_LIMIT if found["more"] else Cell.NUMBER
        return kind, found["number"]
    for pattern, kind in (
        (MISSING, Cell.BLANK),
        (_NOT_ANALYSED, Cell.BLANK),
        (_BELOW, Cell.BELOW_LIMIT),
        (_NOT_DETECTED, Cell.NOT_DETECTED),
    ):
        if pattern.fullmatch(cell):
            return kind, None
    return Cell.TEXT, None


def is_undetected(cell: str) -> bool:
    """Whether a cell says in words that an amount was too small to measure."""
    return bool(_BELOW.fullmatch(cell) or (_NOT_DETECTED.fullmatch(cell) and len(cell) > 1))


def describes_parts(sheet: Sheet, position: int) -> bool:
    name = sheet.header[position]
    if NAMED_RANK.fullmatch(name) or ABOUT_PARTS.fullmatch(name) or LEVEL.fullmatch(name):
        return name.lower() == "strain" or not all(map(is_number, sheet.column(position)))
    return bool(NUMERIC_ABOUT_PARTS.fullmatch(name))


def from_sheet(
    sheet: Sheet,
    decimal: str | None,
    wanted: Collection[str] = (),
    keeps_blanks: bool = False,
    in_use: Collection[str] = (),
) -> Found:
    """Rows and columns of text are left out, unless they are `wanted`. Those `in_use` as metadata go
    without a word."""
    ids = sheet.ids()
    header = sheet.header
    # Abundances repeat, so each spelling is looked at once.
    cells = list(chain.from_iterable(row.cells[1:] for row in sheet.rows))
    code_of = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    codes = np.fromiter(map(code_of.__getitem__, cells), np.int64).reshape(len(ids), -1)
    kinds, numerals = zip(*(_classify(cell, decimal) for cell in code_of), strict=True)

    def locate(row: str, column: str) -> str:
        line = sheet.rows[ids.index(row)]
        held = f"has {cell!r}" if (cell := line.cells[header.index(column, 1)]) else "is empty"
        return f"{sheet.grid.place(line)} ({row!r}) {held} in column {column!r}"

    found = Found(
        sheet.grid.name,
        codes,
        ids,
        header[1:],
        kinds=np.array(kinds, np.int8)[codes],
        locate=locate,
        units=sheet.units,
        corner=header[0],
        labels=(ids, header[1:]),
    )
    about = [position for position in range(1, len(header)) if describes_parts(sheet, position)]
    found.leave_out(1, [header[position] for position in about], None)
    _leave_out_text(found, wanted, keeps_blanks, in_use)
    for position, name in enumerate(header[1:], 1):
        if LINEAGE_LABEL.fullmatch(name) and name not in found.columns:
            found.lineages = dict(zip(ids, map(parse_lineage, sheet.column(position)), strict=True))
        elif name.lower() == "rank" and name not in found.columns:
            found.ranks = dict(zip(ids, sheet.column(position), strict=True))
    used = {numeral: code for code in np.unique(found.values).tolist() if (numeral := numerals[code])}
    mark = _decimal_mark(found, used, decimal, sheet.grid.delimiter)
    found.values = np.array([to_number(text, mark) if text in used else np.nan for text in numerals])[
        found.values
    ]
    return found


def _leave_out_text(
    found: Found, wanted: Collection[str], keeps_blanks: bool, in_use: Collection[str]
) -> None:
    def having(flags: np.ndarray, names: list[str]) -> list[str]:
        return [name for name, flag in zip(names, flags, strict=True) if flag and name not in wanted]

    def count(axis: int, *kinds: Cell) -> np.ndarray:
        assert found.kinds is not None
        return np.isin(found.kinds, kinds).sum(axis)

    def leave_out(axis: int, names: list[str], why: str, remedy: str = "") -> None:
        found.leave_out(axis, [name for name in names if name in in_use], None)
        found.leave_out(axis, [name for name in names if name not in in_use], why, remedy)

    is_text = (count(1, Cell.NUMBER, Cell.BELOW_LIMIT, Cell.ABOVE_LIMIT) == 0) & (count(1, Cell.TEXT) > 1)
    if is_text.any() and not is_text.all():
        found.has_text_rows = True
        leave_out(0, having(is_text, found.rows), "metadata, or other text")
    is_dashes = count(0, Cell.NOT_DETECTED) == len(found.rows)
    is_text = (count(0, Cell.TEXT) > count(0, Cell.NUMBER, Cell.BELOW_LIMIT, Cell.ABOVE_LIMIT)) | is_dashes
    leave_out(1, having(is_text, found.columns), "text", "Read metadata with read_metadata.")
    if not keeps_blanks and len(found.rows) > 1:
        found.leave_out(1, having(count(0, Cell.BLANK) == len(found.rows), found.columns), "empty")


def _decimal_mark(found: Found, numerals: dict[str, int], decimal: str | None, delimiter: str | None) -> str:
    """`found.values` still holds the codes that `numerals` maps to."""

    def refuse(numeral: str, cause: str) -> ValueError:
        row, column = np.argwhere(found.values == numerals[numeral])[0]
        assert found.locate is not None
        return ValueError(f"{found.name}: {found.locate(found.rows[row], found.columns[column])}{cause}")

    proven = {decimal: ""} if decimal else proven_marks(numerals)
    if len(proven) > 1:
        raise refuse(proven[","], f", but {proven['.']!r} elsewhere. Use one decimal mark throughout.")
    mark = next(iter(proven), None) or usual_mark(numerals, delimiter)
    if mark is None:
        unclear = next(cell for cell in numerals if "," in cell or "." in cell)
        raise refuse(unclear, ", which may hold decimals or thousands. Pass decimal='.' or decimal=','.")
    pointed = [cell for cell in numerals if "." in cell]
    whole = [cell for cell in numerals if cell.isdigit()]
    is_fixed_width = any(cell.endswith("0") for cell in pointed) or len(pointed) > 4
    if (
        not proven
        and mark == "."
        and is_fixed_width
        and set(whole) - {"0"}
        and all(map(_GROUPED.fullmatch, pointed))
    ):
        found.say(
            f"the point of {pointed[0]!r} is read as decimal, but among integers it may group thousands. "
            "If so, pass decimal=','; if not, decimal='.'."
        )
    return mark
