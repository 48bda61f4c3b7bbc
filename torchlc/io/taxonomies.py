"""Taxonomy files, as a column for each rank."""

import re
from typing import Any

from .._optional import require
from ..taxonomy import RANKS, Lineage, parse_lineage
from .biom_files import read_biom
from .grid import Grid, Row, read_grid
from .numerals import is_number
from .profilers import clade_labels, is_stacked
from .sheet import LINEAGE_LABEL, MISSING, PART_LABEL, read_sheet
from .source import FilePath, fault, load

_LINEAGE = re.compile(r"[a-z]__|D_\d+__|[^;]+;")
_NUMBERED_RANK = re.compile(r"(rank|level|ta|v|l)[ _.]?\d+", re.IGNORECASE)


def read_taxonomy(path: FilePath, *, sheet: str | int | None = None, encoding: str | None = None) -> Any:
    """A DataFrame of parts by ranks, without prefixes such as ``g__``, and NaN where a rank is unnamed.

    The file has ids with lineage strings or with a column for each rank. A BIOM or MetaPhlAn table that
    carries its lineages serves too. `sheet` and `encoding` are as in `read_table`.
    """
    pandas, source, ranks = require("pandas", "read_taxonomy"), load(path), None
    if source.kind in ("hdf5", "json"):
        table = read_biom(source, encoding)
        ids, lineages = table.parts, [parse_lineage(lineage) for lineage in table.lineages]
    else:
        ids, lineages, ranks = _from_grid(read_grid(source, encoding, sheet))
    if not any(any(lineage) for lineage in lineages):
        raise fault(source.name, "holds no lineages. Pass a file of ids with lineages or rank columns.")
    depth = max(map(len, lineages))
    ranks = ranks or [RANKS[level] if level < len(RANKS) else f"rank {level + 1}" for level in range(depth)]
    return pandas.DataFrame([[*row, *[None] * (depth - len(row))] for row in lineages], ids, ranks)


def _from_grid(grid: Grid) -> tuple[list[str], list[Lineage], list[str] | None]:
    first = grid.rows[0].cells
    if len(first) > 1 and _LINEAGE.match(first[1]) and first[0][:1] != "#":
        # Reference databases and QIIME 1 write no header.
        header = ["id", *(f"rank {level}" for level in range(1, max(len(row.cells) for row in grid.rows)))]
        header[1] = "taxon" if ";" in first[1] or len(header) == 2 else header[1]
        grid = Grid(grid.name, [Row(0, header, len(header)), *grid.rows], grid.delimiter)
    sheet = read_sheet(grid)
    sheet.lead_with_label(PART_LABEL)
    ids = sheet.ids()
    if is_stacked(sheet.header[0], ids):
        labels = clade_labels(ids)
        return list(labels.values()), [parse_lineage(clade) for clade in labels], None
    texts = {
        name: cells
        for position, name in enumerate(sheet.header[1:], 1)
        for cells in [sheet.column(position)]
        if name.lower() != "sequence" and not _is_numeric(cells)
    }
    for name, cells in texts.items():
        if LINEAGE_LABEL.fullmatch(name) or 2 * sum(";" in cell for cell in cells) > len(cells):
            return ids, [parse_lineage(cell) for cell in cells], None
    if not texts:
        return ids, [parse_lineage(name) if _LINEAGE.match(name) else () for name in ids], None
    rows = [
        tuple((None, *parse_lineage([cell]))[-1] for cell in row) for row in zip(*texts.values(), strict=True)
    ]
    return ids, rows, None if all(map(_NUMBERED_RANK.fullmatch, texts)) else [name.lower() for name in texts]


def _is_numeric(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and all(is_number(cell) or MISSING.fullmatch(cell) for cell in cells)
