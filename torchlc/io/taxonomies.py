"""Taxonomy files, as a column for each rank."""

import re
from typing import Any

from .._support.optional import require
from ..data.taxonomy import RANKS, SINTAX, Lineage, parse_lineage
from .biom_files import read_biom
from .grid import Grid, Row, read_grid
from .numerals import is_number
from .profilers import clade_labels, is_stacked
from .sheet import LINEAGE_LABEL, MISSING, PART_LABEL, check_unique, read_sheet
from .source import FilePath, fault, load

_LINEAGE = re.compile(r"[a-z]__|D_\d+__|[^;]+;")
_SUPERGROUPS = ("Opisthokonta", "Alveolata", "Archaeplastida", "Stramenopiles", "Rhizaria")
_NAMED_RANK = re.compile(
    rf"(super|sub|infra)?[ _]?({'|'.join(RANKS)}|domain|division|realm|tribe)|supergroup", re.IGNORECASE
)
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
    # Deeper lineages, such as PR2's, have ranks in between, so their names cannot be known.
    is_usual = depth <= len(RANKS) and not any(row[1:2] and row[1] in _SUPERGROUPS for row in lineages)
    ranks = ranks or [RANKS[level] if is_usual else f"rank {level + 1}" for level in range(depth)]
    return pandas.DataFrame([[*row, *[None] * (depth - len(row))] for row in lineages], ids, ranks)


def _from_grid(grid: Grid) -> tuple[list[str], list[Lineage], list[str] | None]:
    first = grid.rows[0].cells
    if any(SINTAX.match(cell) for row in grid.rows[:20] for cell in row.cells[1:2]) and first[0][:1] != "#":
        # The fourth column, where there is one, stops at the ranks that passed the cutoff.
        column = 3 if any(len(row.cells) > 3 for row in grid.rows) else 1
        ids = [row.cells[0].partition(";")[0] for row in grid.rows]
        check_unique(grid.name, "id", ids)
        return ids, [parse_lineage("".join(row.cells[column : column + 1])) for row in grid.rows], None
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
    if len(named := {name: cells for name, cells in texts.items() if _NAMED_RANK.fullmatch(name)}) > 1:
        texts = named
    rows = [
        tuple((None, *parse_lineage([cell]))[-1] for cell in row) for row in zip(*texts.values(), strict=True)
    ]
    return ids, rows, None if all(map(_NUMBERED_RANK.fullmatch, texts)) else [name.lower() for name in texts]


def _is_numeric(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and all(is_number(cell) or MISSING.fullmatch(cell) for cell in cells)
