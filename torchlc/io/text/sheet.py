"""A grid as a header and rows of equal width, without titles, comments and empty columns."""

import re
from collections import Counter
from dataclasses import dataclass, field

from ..._support.frames import listing, repeated
from ...data.chemistry import UNIT
from ..source import fault
from .grid import Grid, Row
from .numerals import is_number

_SUFFIX = r"s?([ _.-]?(id|name)s?)?"
SAMPLE_LABEL = re.compile(rf"#? ?sample{_SUFFIX}", re.IGNORECASE)
PART_LABEL = re.compile(rf"#? ?(otu|zotu|asv|feature|taxon|taxa|taxonomy|clade){_SUFFIX}", re.IGNORECASE)
LINEAGE_LABEL = re.compile(r"taxonomy|taxon|(consensus ?)?lineage", re.IGNORECASE)
_WORDS = "(id|name|sample|subject|site|specimen|number|index|code|no|nr)s?"
# A whole word, or "acid" and "andesite" would pass.
ID_WORD = re.compile(rf"|X|#.*|unnamed: 0|(.*[\W_]|.*(?-i:[a-z](?=[A-Z])))?({_WORDS})+\.?", re.IGNORECASE)
# The name of a column that says whom, or what, a sample was taken from.
SUBJECT_LABEL = re.compile(
    r"(host[ _.]?)?(subject|patient|participant|individual|donor|mouse|rat|animal|plot|tube)"
    r"[ _.]?(id|no|number)?",
    re.IGNORECASE,
)
MISSING = re.compile(
    r"|NA|missing(:.*)?|not[ _](applicable|collected|provided)|restricted[ _]access|#N/A", re.I
)


@dataclass
class Sheet:
    """`header[0]` is the corner above the ids, and is empty where R left it out."""

    grid: Grid
    header: list[str]
    rows: list[Row]
    directives: dict[str, list[str]]
    # What a row of units held.
    units: list[str] = field(default_factory=list)

    def transposed(self) -> "Sheet":
        header, *lines = map(list, zip(self.header, *(row.cells for row in self.rows), strict=True))
        return Sheet(self.grid, header, [Row(self.rows[0].line, cells, len(cells)) for cells in lines], {})

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows]

    def lead_with(self, position: int) -> None:
        """Make this the column of ids. Row numbers that stood there are dropped."""
        if position:
            is_counter = not self.header[0] and self._counts_rows()
            for cells in (self.header, *self.directives.values(), *(row.cells for row in self.rows)):
                cells.insert(0, cells.pop(position))
                del cells[1 : 1 + is_counter]

    def lead_with_label(self, *labels: re.Pattern[str]) -> None:
        """Look for the ids by name. R's row names are the ids unless they only count the rows."""
        corner = self.header[0]
        if (corner or self._counts_rows()) and (LINEAGE_LABEL.fullmatch(corner) or not is_id_label(corner)):
            for position, name in enumerate(self.header):
                if any(label.fullmatch(name) for label in labels) and not LINEAGE_LABEL.fullmatch(name):
                    return self.lead_with(position)
        return None

    def _counts_rows(self) -> bool:
        return any(self.column(0) == [str(i + first) for i in range(len(self.rows))] for first in (0, 1))

    def ids(self) -> list[str]:
        for row in self.rows:
            if not row.cells[0]:
                raise self.grid.fault(row, "has no id. Give it one, or remove it.")
        check_unique(
            self.grid.name, "row", self.column(0), " If another column has the ids, pass id_column=."
        )
        return self.column(0)


def check_unique(name: str, what: str, ids: list[str], remedy: str = "") -> None:
    if twice := repeated(ids):
        hint = " If these are values, the file needs a header and a column of ids." * all(
            map(is_number, twice)
        )
        raise fault(
            name, f"has more than one {what} named {listing(twice)}. Merge or rename them.{remedy}{hint}"
        )


def is_id_label(cell: str) -> bool:
    return bool(SAMPLE_LABEL.fullmatch(cell) or PART_LABEL.fullmatch(cell)) or cell.lower() in (
        "id",
        "#id",
        "#name",
    )


def read_sheet(grid: Grid, *, is_metadata: bool = False) -> Sheet:
    rows = _without_margin(grid.rows)
    position = _find_header(grid, rows)
    head = rows[position]
    directives = {}
    body: list[Row] = []
    units: list[str] = []
    # QIIME's own format makes every such line a comment, and lets a row stop short.
    is_qiime = is_metadata and grid.delimiter == "\t" and is_id_label(head.cells[0])
    for row in rows[position + 1 :]:
        if row.cells[0].startswith("#q2:"):
            directives[row.cells[0]] = row.cells + [""] * len(head.cells)
        elif body and _repeats_header(row, head):
            continue
        elif not body and _holds_units(row, is_metadata):
            units = [cell.strip("()[]") for cell in row.cells[1:] if UNIT.fullmatch(cell.strip("()[]"))]
        elif (
            row.cells[0][:1] != "#"
            or row.cells[0].startswith("#CLASS")
            or (not is_qiime and any(map(is_number, row.cells[1:])))
        ):
            body.append(row)
    if not body:
        raise grid.fault(head, "is the header, and no row follows it.")
    header = _complete_header(grid, head, body)
    width = len(header)
    is_lineage_last = bool(LINEAGE_LABEL.fullmatch(header[-1]))
    for row in body:
        if is_lineage_last and len(row.cells) > width and not any(map(is_number, row.cells[width - 1 :])):
            row.cells[width - 1 :] = [";".join(row.cells[width - 1 :])]
        is_short = row.width < width - is_lineage_last and grid.delimiter and not is_qiime
        if is_short or len(row.cells) > width:
            count = max(len(row.cells), min(row.width, width))
            raise grid.fault(row, f"has {count} fields where the header has {width}. Mend or remove it.")
        row.cells.extend([""] * (width - len(row.cells)))
    for position in [index for index in range(width - 1, 0, -1) if not header[index]]:
        if any(row.cells[position] for row in body):
            raise grid.fault(head, f"gives column {position + 1} no name. Name or remove it.")
        for cells in (header, *directives.values(), *(row.cells for row in body)):
            del cells[position]
    if is_metadata:
        _number_repeats(header)
    check_unique(grid.name, "column", header[1:])
    return Sheet(grid, header, body, directives, units)


def _repeats_header(row: Row, head: Row) -> bool:
    """As where files were joined with cat."""
    return row.cells == head.cells and not any(map(is_number, head.cells))


def _number_repeats(header: list[str]) -> None:
    """None keeps the bare name, so a column that is used must be chosen."""
    for name in repeated(cell for cell in header[1:] if not is_number(cell)):
        places = [position for position, cell in enumerate(header) if position and cell == name]
        for number, position in enumerate(places, 1):
            header[position] = f"{name} ({number})"


def _holds_units(row: Row, is_metadata: bool) -> bool:
    cells = [cell.strip("()[]") for cell in row.cells[1:] if cell]
    is_unnamed = row.cells[0].lower().strip("()[]") in ("", "unit", "units", "-")
    # Metadata can be in any unit.
    return is_unnamed and not any(map(is_number, cells)) and (is_metadata or any(map(UNIT.fullmatch, cells)))


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop empty columns on the left. A title may stand in them."""
    wide = [row for row in rows if len(row.cells) > 1] or rows
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in wide)
    if not margin:
        return rows
    return [Row(row.line, row.cells[margin:], row.width - margin) for row in wide]


def _find_header(grid: Grid, rows: list[Row]) -> int:
    data = [row for row in rows if row.cells[0][:1] != "#"] or rows
    lengths = Counter(len(row.cells) for row in reversed(data))
    usual = lengths.most_common(1)[0][0]
    longest = max(row.width for row in data[len(data) // 2 :])
    if longest < 2:
        raise fault(grid.name, "has one column only. Separate ids and values by tabs, commas or semicolons.")
    for position, row in enumerate(rows):
        length = len(row.cells)
        following = rows[position + 1 :]
        if (
            is_id_label(row.cells[0])
            and length >= 2
            and (length >= usual or LINEAGE_LABEL.match(row.cells[-1]))
        ):
            return position
        if row.cells[0][:1] == "#":
            is_header = length >= max(usual, 2) and following and following[0] is data[0]
            if is_header and not _heads(following):
                return position
            continue
        if usual <= length <= longest + 1 and length > 1:
            return position
        if (length == usual - 1 or length > longest) and following and not _heads(following):
            return position
    raise fault(grid.name, "has no header that is as wide as its rows. Name every column.")


def _heads(rows: list[Row]) -> bool:
    """Whether the first of these rows looks like the header of the others."""
    first, last = rows[0].cells, rows[-1].cells
    if not first[0] or is_id_label(first[0]):
        return True
    pairs = [(above, below) for above, below in zip(first[1:], last[1:], strict=False) if is_number(below)]
    return bool(pairs) and not any(is_number(above) or MISSING.fullmatch(above) for above, _ in pairs)


def _complete_header(grid: Grid, head: Row, body: list[Row]) -> list[str]:
    header = list(head.cells)
    # Rows may end in empty cells, as the deep ranks of a taxonomy do.
    reaches = head.width == len(header) and any(len(row.cells) == len(header) + 1 for row in body)
    one_longer = sum((row.width if reaches else len(row.cells)) == len(header) + 1 for row in body)
    if 2 * one_longer <= len(body) or LINEAGE_LABEL.fullmatch(header[-1]) and is_id_label(header[0]):
        if is_number(header[0]) and not any(map(is_id_label, header)):
            raise grid.fault(head, "holds values where a header should be. Name the columns and the rows.")
        return header
    is_padded = grid.delimiter is None or head.width >= body[0].width
    if is_padded or not header[0] or is_id_label(header[0]):
        raise grid.fault(head, f"names {len(header)} columns, and the rows have one more. Name every column.")
    return ["", *header]
