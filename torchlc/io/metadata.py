"""Sample metadata."""

import re
from typing import Any

import numpy as np

from .._support.checks import check_choice
from .._support.optional import require
from ..exceptions import DataWarning, warn
from .formats import containers
from .source import FilePath, load
from .text.grid import grid_of, read_grid
from .text.layouts import lead_with_ids
from .text.numerals import SENTINELS, is_number, proven_marks, to_number, usual_mark
from .text.sheet import MISSING, SAMPLE_LABEL, read_sheet

# Among text these can be real values, such as the treatment "none".
_MISSING_NUMBER = re.compile(r"n/a|nan|null|none|unknown|unspecified|n\.?d\.?|n\.a\.|[-–.?]", re.IGNORECASE)


def read_metadata(
    path: FilePath,
    *,
    samples: str = "rows",
    id_column: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Any:
    """A sheet with a row for each sample, as a DataFrame indexed by ids that are text.

    A column of numbers becomes float64, one that ``#q2:types`` calls categorical a category, and any
    other stays text. Empty cells, NA, QIIME's words for a missing value and -9999 become NaN. From an R or
    AnnData file, it is what that holds about the samples of its table.

    Args:
        samples: "columns" for a PCL file, whose rows hold the metadata.
        id_column: By default the column that is named like ``#SampleID`` or ``sample_name``, or the first.
        sheet, encoding, decimal: As in `read_table`.
    """
    pandas = require("pandas", "read_metadata")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    check_choice("samples", samples, ("rows", "columns"))
    source = load(path)
    if source.kind in containers.KINDS:
        held = containers.read_container(source, sheet)
        if held.metadata is not held.table and id_column is None:
            return held.metadata
        grid, decimal = grid_of(source.name, held.metadata), "."
    else:
        grid = read_grid(source, encoding, sheet)
    found = read_sheet(grid, is_metadata=samples == "rows")
    found = found if samples == "rows" else found.transposed()
    lead_with_ids(found, id_column, SAMPLE_LABEL)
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
            if codes := set(values).intersection(SENTINELS):
                warn(
                    f"{source.name}: {min(codes):g} in {found.header[position]!r} is taken as missing.",
                    DataWarning,
                )
                values = [np.nan if value in codes else value for value in values]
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
