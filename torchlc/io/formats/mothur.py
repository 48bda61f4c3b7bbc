"""The layouts of mothur."""

from ..._support.frames import listing
from ..source import fault
from ..text.grid import Grid, Row
from ..text.numerals import is_number, to_number
from ..text.sheet import Sheet, check_unique

_SHARED_HEADER = ["label", "group", "numotus"]


def _is_shared_header(row: Row) -> bool:
    return [cell.lower() for cell in row.cells[:3]] in (_SHARED_HEADER, ["label", "group", "numasvs"])


def is_shared(grid: Grid) -> bool:
    return any(map(_is_shared_header, grid.rows[:20]))


def shared_sheet(grid: Grid, label: str | float | None) -> Sheet:
    """The samples of one label. Each label has its own number of OTUs, and may have its own header."""
    header: list[str] = []
    found: dict[str, tuple[list[str], list[Row]]] = {}
    for row in grid.rows:
        if _is_shared_header(row):
            header = row.cells[3:]
        elif header and not row.cells[0].startswith("#"):
            found.setdefault(row.cells[0], (header, []))[1].append(row)
    chosen = next(iter(found)) if label is None and len(found) == 1 else str(label)
    if isinstance(label, float):
        chosen = next(
            (text for text in found if is_number(text, ".") and to_number(text, ".") == label), chosen
        )
    if chosen not in found:
        raise fault(grid.name, f"has the labels {listing(found) or 'of no sample'}. Choose one with label=.")
    header, rows = found[chosen]
    count = len(rows[0].cells) - 3
    for row in rows:
        if row.cells[2:3] != [str(count)] or len(row.cells) - 3 != count or count > len(header):
            raise grid.fault(
                row,
                f"has {len(row.cells) - 3} counts, where numOtus is {''.join(row.cells[2:3])} and the header "
                f"names {len(header)}. The file may be cut short.",
            )
    check_unique(grid.name, "column", header[:count])
    rows = [Row(row.line, [row.cells[1], *row.cells[3:]], row.width) for row in rows]
    return Sheet(grid, ["Group", *header[:count]], rows, {})


def is_summary(sheet: Sheet) -> bool:
    return [name.lower() for name in sheet.header[:5]] == [
        "taxlevel",
        "rankid",
        "taxon",
        "daughterlevels",
        "total",
    ]


def summary_sheet(sheet: Sheet) -> Sheet:
    """A tax.summary, with lineages as its ids and without the root."""
    names = {row.cells[1]: row.cells[2] for row in sheet.rows}
    rows = []
    for row in sheet.rows:
        steps = row.cells[1].split(".")
        lineage = ";".join(names.get(".".join(steps[:depth]), "") for depth in range(2, len(steps) + 1))
        rows += [Row(row.line, [lineage, *row.cells[5:]], row.width)] * bool(lineage)
    return Sheet(sheet.grid, ["taxon", *sheet.header[5:]], rows, {})
