"""Taxonomy files, as a column for each rank."""

import re
from pathlib import Path
from typing import Any

from .._support.optional import require
from ..data.taxonomy import (
    NAMED_RANK,
    NUMBERED_RANK,
    RANKS,
    SINTAX,
    has_shifted_ranks,
    has_usual_ranks,
    in_rank_order,
    name_in,
    parse_lineage,
)
from ..exceptions import DataWarning, warn
from .cleaning.nesting import clade_labels, is_stacked
from .formats import containers, profiles
from .formats.biom import read_biom
from .formats.finding import Options, find_table
from .source import FilePath, fault, load
from .text.decoding import decode
from .text.grid import Grid, Row, grid_of, read_grid
from .text.layouts import lead_with_ids
from .text.long import collapsed, find_layout
from .text.numerals import is_number
from .text.sheet import LINEAGE_LABEL, MISSING, PART_LABEL, check_unique, read_sheet

_LINEAGE = re.compile(r"[a-z]__|D_\d+__|[^;]+;")


# The ids, their lineages, and the names of the ranks where each has a column.
Lineages = tuple[list[str], list[Any], list[str] | None]


def read_taxonomy(path: FilePath, *, sheet: str | int | None = None, encoding: str | None = None) -> Any:
    """A DataFrame of parts by ranks, without prefixes such as ``g__``, and NaN where a rank is unnamed.

    The file has ids with lineage strings or with a column for each rank. A table, report or R file that
    carries its lineages serves too. `sheet` and `encoding` are as in `read_table`.
    """
    pandas = require("pandas", "read_taxonomy")
    ids, given, ranks = _read(path, sheet, encoding)
    lineages = given if ranks else list(map(parse_lineage, given))
    if not any(any(lineage) for lineage in lineages):
        raise fault(str(path), "holds no lineages. Pass a file of ids with lineages or rank columns.")
    depth = max(map(len, lineages))
    is_usual = ranks or has_usual_ranks(given)
    # Deep lineages show by themselves that they have other ranks. These do not.
    if not is_usual and has_shifted_ranks(given):
        warn(
            f"{path}: the lineages' ranks cannot be known, and are called 'rank 1', 'rank 2' and so on.",
            DataWarning,
        )
    ranks = ranks or [RANKS[level] if is_usual else f"rank {level + 1}" for level in range(depth)]
    return pandas.DataFrame([[*row, *[None] * (depth - len(row))] for row in lineages], ids, ranks)


def _read(path: FilePath, sheet: str | int | None, encoding: str | None) -> Lineages:
    source = None if isinstance(path, str | Path) and Path(path).expanduser().is_dir() else load(path)
    if source is None or (source.kind == "text" and profiles.is_kraken(decode(source, encoding))):
        labels = clade_labels(find_table(path, Options(encoding=encoding)).rows)
        return list(labels.values()), list(labels), None
    if source.kind in ("hdf5", "json"):
        table = read_biom(source, encoding)
        return table.parts, table.lineages, None
    if source.kind not in containers.KINDS:
        return _from_grid(read_grid(source, encoding, sheet))
    held = containers.read_container(source, sheet)
    has_taxonomy = held.taxonomy is not None and held.taxonomy.shape[1]
    return _from_grid(grid_of(source.name, held.taxonomy if has_taxonomy else held.table))


def _from_grid(grid: Grid) -> Lineages:
    first = grid.rows[0].cells
    if any(SINTAX.match(cell) for row in grid.rows[:20] for cell in row.cells[1:2]) and first[0][:1] != "#":
        # The fourth column, where there is one, stops at the ranks that passed the cutoff.
        column = 3 if any(len(row.cells) > 3 for row in grid.rows) else 1
        ids = [row.cells[0].partition(";")[0] for row in grid.rows]
        check_unique(grid.name, "id", ids)
        return ids, ["".join(row.cells[column : column + 1]) for row in grid.rows], None
    has_numbers = any(is_number(cell) for row in grid.rows[1:2] for cell in row.cells[1:2])
    if len(first) > 1 and _LINEAGE.match(first[1]) and first[0][:1] != "#" and not has_numbers:
        # Reference databases and QIIME 1 write no header.
        header = ["id", *(f"rank {level}" for level in range(1, max(len(row.cells) for row in grid.rows)))]
        header[1] = "taxon" if ";" in first[1] or len(header) == 2 else header[1]
        grid = Grid(grid.name, [Row(0, header, len(header)), *grid.rows], grid.delimiter)
    sheet = read_sheet(profiles.with_header(grid))
    if (layout := find_layout(sheet)) is not None:
        sheet = collapsed(sheet, "feature", layout.parts)
    lead_with_ids(sheet, None, PART_LABEL)
    ids = sheet.ids()
    in_header = [
        name for name in sheet.header[1:] if _LINEAGE.match(name) and not LINEAGE_LABEL.fullmatch(name)
    ]
    clades = in_header if 2 * len(in_header) >= len(sheet.header) else ids
    if is_stacked(sheet.header[0], clades):
        labels = clade_labels(clades)
        return list(labels.values()), list(labels), None
    if clades is in_header:
        return clades, clades, None
    texts = {
        name: cells
        for position, name in enumerate(sheet.header[1:], 1)
        for cells in [sheet.column(position)]
        if name.lower() != "sequence" and not _is_numeric(cells)
    }
    for name, cells in texts.items():
        if LINEAGE_LABEL.fullmatch(name) or 2 * sum(";" in cell for cell in cells) > len(cells):
            return ids, cells, None
    if not texts:
        return ids, [name if _LINEAGE.match(name) else () for name in ids], None
    if len(named := {name: cells for name, cells in texts.items() if NAMED_RANK.fullmatch(name)}) > 1:
        texts = named
    names = [list(texts)[position] for position in in_rank_order(list(texts))]
    rows = [tuple(map(name_in, row)) for row in zip(*(texts[name] for name in names), strict=True)]
    return ids, rows, None if all(map(NUMBERED_RANK.fullmatch, names)) else [name.lower() for name in names]


def _is_numeric(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and all(is_number(cell) or MISSING.fullmatch(cell) for cell in cells)
