"""Sheets whose header takes several rows, as those of Metabolon and MS-DIAL do.

        (empty)   (empty)     CLIENT ID   ka     kb
        (empty)   (empty)     BOX         b1     b2
        Compound  Class       Group       ctrl   case
        serine    Amino Acid  (empty)     41.5   38.2

The rows of the header describe the samples, and the columns under the empty corner describe the parts.
"""

from collections.abc import Collection

from ..._support.frames import repeated
from ...exceptions import DataWarning, warn
from .grid import Grid, Row
from .numerals import is_number
from .sheet import ID_WORD


def with_one_header(grid: Grid, known_ids: Collection[str], id_column: str | None) -> Grid | None:
    """The ids of the parts and of the samples, and the values. None for any other layout."""
    margin = _margin(grid.rows[0])
    depth = next((k for k, row in enumerate(grid.rows) if _margin(row) != margin), len(grid.rows))
    if not margin or depth + 1 >= len(grid.rows):
        return None
    last = grid.rows[depth]
    body = grid.rows[depth + 1 :]
    names = last.cells[: margin + 1]
    if len(names) <= margin or not all(names) or any(map(is_number, names)):
        return None
    start = margin + 1
    is_plain_row = _is_mostly_numbers([last], start) and (depth < 2 or margin < 2)
    if is_plain_row or not _is_mostly_numbers(body[:20], start):
        return None
    header = _row_of_ids(grid.rows[: depth + 1], margin, known_ids)
    if header is None:
        return None
    position = names.index(id_column) if id_column in names else _column_of_ids(body, margin)
    warn(
        f"{grid.name}: its header takes {depth + 1} rows. The samples are named by {grid.place(header)}, "
        f"and the parts by the column {names[position]!r}. The other rows and columns around them are left "
        "out.",
        DataWarning,
    )
    cells = [names[position], *header.cells[start:]]
    rows = [Row(header.line, cells, len(cells))]
    for row in body:
        cells = [*row.cells[position : position + 1], *row.cells[start:]]
        rows.append(Row(row.line, cells or [""], row.width - margin))
    return Grid(grid.name, rows, grid.delimiter)


def _margin(row: Row) -> int:
    """The count of the empty cells that it starts with."""
    return next(position for position, cell in enumerate(row.cells) if cell)


def _is_mostly_numbers(rows: list[Row], start: int) -> bool:
    cells = [cell for row in rows for cell in row.cells[start:] if cell]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _row_of_ids(header: list[Row], margin: int, known_ids: Collection[str]) -> Row | None:
    """Of the rows without repeats: the one with the known ids, or with a label for ids, or with names."""
    known = set(known_ids)

    def merit(row: Row) -> tuple[int, bool, bool]:
        cells = row.cells[margin + 1 :]
        is_named = not all(map(is_number, cells))
        return len(known.intersection(cells)), is_named, bool(ID_WORD.fullmatch(row.cells[margin]))

    distinct = [row for row in header if row.cells[margin + 1 :] and not repeated(row.cells[margin + 1 :])]
    return max(distinct, key=merit, default=None)


def _column_of_ids(body: list[Row], margin: int) -> int:
    """The first one with a different name in each row, or else with a different number."""
    columns = [["".join(row.cells[k : k + 1]) for row in body] for k in range(margin + 1)]
    distinct = [k for k, cells in enumerate(columns) if all(cells) and not repeated(cells)]
    named = [k for k in distinct if not all(map(is_number, columns[k]))]
    return [*named, *distinct, 0][0]
