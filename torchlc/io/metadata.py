"""Sample metadata."""

import re
from typing import Any

import numpy as np

from .._support.checks import check_choice
from .._support.frames import listing, repeated
from .._support.optional import require
from ..exceptions import DataWarning, warn
from .formats import containers
from .formats.biom import read_sample_metadata
from .source import FilePath, load
from .text.grid import grid_of, read_grid
from .text.layouts import lead_with_ids, leave_out_other_rows
from .text.long import collapsed, find_layout, has_row_ids
from .text.numerals import NO_NUMBER, SENTINELS, is_number, proven_marks, to_number, usual_mark
from .text.sheet import MISSING, SAMPLE_LABEL, Sheet, is_id_label, read_sheet

_NO_TEXT = re.compile(r"n/a|n\.a\.", re.IGNORECASE)
# Among numbers these are taken as missing, though they may stand for the lowest values. They are kept in the
# frame's `attrs` under this key, so that only a column that is used need be warned of.
_MAY_BE_ZERO = re.compile(r"n\.?d\.?|none", re.IGNORECASE)
LOST_WORDS = "torchlc: words taken as missing"
# Beside these, NA is North America.
_CONTINENTS = {"AF", "AN", "AS", "EU", "OC", "SA"}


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
    other stays text. Empty cells, NA, QIIME's words for a missing value and -9999 become NaN. From an R, BIOM
    or AnnData file, it is what that holds about the samples of its table.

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
    if source.kind in ("hdf5", "json"):
        grid = grid_of(source.name, read_sample_metadata(source, encoding))
        decimal = "."
        samples = "rows"
    elif source.kind in containers.KINDS:
        held = containers.read_container(source, sheet)
        if held.by_position:
            warn(
                f"{source.name}: the names in {listing(held.by_position)} are not those of the table's "
                "samples, so they are matched by position. If their order differs, give both the same names.",
                DataWarning,
            )
        if held.metadata is not held.table and id_column is None:
            return held.metadata
        grid = grid_of(source.name, held.metadata)
        decimal = "."
    else:
        grid = read_grid(source, encoding, sheet, fills_merged=True)
    found = read_sheet(grid, is_metadata=samples == "rows")
    found = _with_row_name(found) if samples == "rows" else found.transposed()
    if not has_row_ids(found) and (layout := find_layout(found, id_column)) is not None:
        found = collapsed(found, id_column or "sample", layout.samples)
    lead_with_ids(found, id_column, *([] if _has_other_ids(found) else [SAMPLE_LABEL]))
    leave_out_other_rows(found)
    types = [kind.lower() for kind in found.directives.get("#q2:types", [""] * len(found.header))]
    columns = {
        position: _without_percent(found.column(position), decimal)
        for position in range(1, len(found.header))
    }
    numeric = {
        position: numbers
        for position, cells in columns.items()
        if types[position] != "categorical" and (numbers := _numerals(cells, decimal)) is not None
    }
    file_marks = proven_marks(set().union(*numeric.values()))
    frame = {}
    lost_words = {}
    for position, cells in columns.items():
        marks: Any = [decimal] if decimal else proven_marks(numeric.get(position, ())) or file_marks
        mark = next(iter(marks)) if len(marks) == 1 else None
        if position in numeric and len(proven_marks(numeric[position])) < 2:
            mark = mark or usual_mark(numeric[position], found.grid.delimiter)
        if position in numeric and mark:
            values: Any = [to_number(cell, mark) if cell in numeric[position] else np.nan for cell in cells]
            if words := sorted(filter(_MAY_BE_ZERO.fullmatch, set(cells))):
                lost_words[found.header[position]] = words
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
            values = _as_text(source.name, found.header[position], cells)
        frame[found.header[position] or "row"] = values
    metadata = pandas.DataFrame(frame, index=found.ids())
    if lost_words:
        metadata.attrs[LOST_WORDS] = lost_words
    return metadata


def _has_other_ids(sheet: Sheet) -> bool:
    """Whether the column "Sample" repeats, as for replicates, while the first one has a name for each row."""
    labelled = next((k for k, name in enumerate(sheet.header) if SAMPLE_LABEL.fullmatch(name)), 0)
    first = sheet.column(0)
    is_name = not repeated(first) and not all(map(is_number, first))
    return is_name and bool(repeated(cell for cell in sheet.column(labelled) if not MISSING.fullmatch(cell)))


def _with_row_name(sheet: Sheet) -> Sheet:
    """Ids over one row of numbers are a file of labels, as SIAMCAT's are. Any other sheet stays as it is."""
    cells = sheet.rows[0].cells
    if (
        len(sheet.rows) > 1
        or len(cells) < 4
        or not sheet.header[0]
        or is_id_label(sheet.header[0])
        or not all(map(is_number, cells))
    ):
        return sheet
    warn(
        f"{sheet.grid.name}: its one row is taken as the column 'label', with a sample in each column.",
        DataWarning,
    )
    row = sheet.rows[0]._replace(cells=["label", *cells])
    return Sheet(sheet.grid, ["sample", *sheet.header], [row], {}).transposed()


def _without_percent(cells: list[str], decimal: str | None) -> list[str]:
    """If all its numbers have the sign. A bare 0.2 among them could mean 20%."""
    bare = [cell.removesuffix("%").rstrip() for cell in cells]
    is_mixed = any(is_number(cell, decimal) and set(cell) - set("0.,") for cell in cells)
    return bare if not is_mixed and all(_may_be_numeric(cell, decimal) for cell in bare) else cells


def _as_text(file: str, name: str, cells: list[str]) -> list[str | None]:
    others = {cell for cell in cells if not MISSING.fullmatch(cell)}
    keeps_na = bool(others) and others <= _CONTINENTS
    if (
        "NA" in cells
        and not keeps_na
        and len(others) > 2
        and all(re.fullmatch("[A-Z]{2}", cell) for cell in others)
    ):
        warn(
            f"{file}: 'NA' in {name!r} is taken as missing. If it is a code like the others, rename it.",
            DataWarning,
        )
    missing = {cell for cell in cells if MISSING.fullmatch(cell) or _NO_TEXT.fullmatch(cell)}
    if keeps_na:
        missing.discard("NA")
    return [None if cell in missing else " ".join(cell.replace("\u200b", "").split()) for cell in cells]


def _may_be_numeric(cell: str, decimal: str | None) -> bool:
    return bool(is_number(cell, decimal) or MISSING.fullmatch(cell) or NO_NUMBER.fullmatch(cell))


def _numerals(cells: list[str], decimal: str | None) -> set[str] | None:
    """The numbers of a column that holds nothing else. Codes such as 007 are not numbers."""
    distinct = set(cells)
    numbers = {cell for cell in distinct if is_number(cell, decimal)}
    if any(re.fullmatch(r"0\d+", cell) for cell in numbers):
        return None
    return numbers if numbers and all(_may_be_numeric(cell, decimal) for cell in distinct) else None
