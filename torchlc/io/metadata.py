"""Sample metadata."""

import re
from typing import Any

import numpy as np

from .._support.checks import check_choice
from .._support.frames import listing
from .._support.optional import require
from .grid import read_grid
from .numerals import is_number, proven_marks, to_number, usual_mark
from .sheet import MISSING, SAMPLE_LABEL, read_sheet
from .source import FilePath, fault, load

# Among text these can be real values, such as the treatment "none".
_MISSING_NUMBER = re.compile(r"n/a|nan|null|none|unknown|unspecified|n\.?d\.?|n\.a\.|[-–.?]", re.IGNORECASE)


def read_metadata(
    path: FilePath,
    *,
    id_column: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Any:
    """A sheet with a row for each sample, as a DataFrame indexed by ids that are text.

    A column of numbers becomes float64, one that ``#q2:types`` calls categorical a category, and any
    other stays text. Empty cells, NA and QIIME's words for a missing value become NaN.

    Args:
        id_column: By default the column that is named like ``#SampleID`` or ``sample_name``, or the first.
        sheet, encoding, decimal: As in `read_table`.
    """
    pandas = require("pandas", "read_metadata")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    found = read_sheet(read_grid(load(path), encoding, sheet), is_metadata=True)
    if id_column is None:
        found.lead_with_label(SAMPLE_LABEL)
    elif id_column in found.header:
        found.lead_with(found.header.index(id_column))
    else:
        raise fault(found.grid.name, f"has no id_column {id_column!r}. It has {listing(found.header)}.")
    types = [kind.lower() for kind in found.directives.get("#q2:types", [""] * len(found.header))]
    columns = {position: found.column(position) for position in range(1, len(found.header))}
    numeric = {
        position: numbers
        for position, cells in columns.items()
        if types[position] != "categorical" and (numbers := _numerals(cells, decimal)) is not None
    }
    file_marks = proven_marks(set().union(*numeric.values()))
    frame = {}
    for position, cells in columns.items():
        marks: Any = [decimal] if decimal else proven_marks(numeric.get(position, ())) or file_marks
        mark = next(iter(marks)) if len(marks) == 1 else None
        if position in numeric and len(proven_marks(numeric[position])) < 2:
            mark = mark or usual_mark(numeric[position], found.grid.delimiter)
        if position in numeric and mark:
            values: Any = [to_number(cell, mark) if cell in numeric[position] else np.nan for cell in cells]
        elif types[position] == "numeric":
            index = next((i for i, cell in enumerate(cells) if not _may_be_numeric(cell, decimal or ".")), 0)
            raise found.grid.fault(
                found.rows[index],
                f"has {cells[index]!r} in column {found.header[position]!r}, which #q2:types calls numeric. "
                "Mend it, or pass decimal=.",
            )
        elif types[position] == "categorical":
            values = pandas.Categorical([None if c != "NA" and MISSING.fullmatch(c) else c for c in cells])
        else:
            values = [None if MISSING.fullmatch(cell) else cell for cell in cells]
        frame[found.header[position] or "row"] = values
    return pandas.DataFrame(frame, index=found.ids())


def _may_be_numeric(cell: str, decimal: str | None) -> bool:
    return bool(is_number(cell, decimal) or MISSING.fullmatch(cell) or _MISSING_NUMBER.fullmatch(cell))


def _numerals(cells: list[str], decimal: str | None) -> set[str] | None:
    """The numbers of a column that holds nothing else. Codes such as 007 are not numbers."""
    distinct = set(cells)
    numbers = {cell for cell in distinct if is_number(cell, decimal)}
    if any(re.fullmatch(r"0\d+", cell) for cell in numbers):
        return None
    return numbers if numbers and all(_may_be_numeric(cell, decimal) for cell in distinct) else None
