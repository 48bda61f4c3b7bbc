"""Feature tables, as samples by parts."""

import re
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from .._support.checks import check_choice
from .._support.frames import listing, row_names
from .._support.optional import require
from ..data.taxonomy import RANKS
from ..exceptions import DataWarning, warn
from .biom_files import read_biom
from .grid import Grid, read_grid
from .joining import r_name
from .numerals import is_number, proven_marks, to_number, usual_mark
from .profilers import clades_of_rank, is_shared, is_stacked, shared_sheet
from .sheet import LINEAGE_LABEL, PART_LABEL, SAMPLE_LABEL, Sheet, read_sheet
from .source import FilePath, fault, load

_ABOUT_PARTS = re.compile(
    rf"{LINEAGE_LABEL.pattern}|{'|'.join(RANKS)}|domain|sequence|additional_species", re.IGNORECASE
)
_NUMERIC_ABOUT_PARTS = re.compile(r"(ncbi_|clade_)?tax_?id|confidence", re.IGNORECASE)
# These name a rock's class or a host's species as often as a part's rank.
_ALSO_ABOUT_SAMPLES = ("class", "order", "family", "species", "strain", "domain", "sequence")
_TOTAL = re.compile(r"(grand[ _.])?(totals?|sum)([ _.]?(\(.*\)|\[.*\]|(wt\.? ?)?%|reads|counts?))?", re.I)
# "Total N" is a part, unless it is the sum.
_MAYBE_TOTAL = re.compile(r".*(total|sum).*", re.IGNORECASE)
_WORDS = "(id|name|sample|subject|site|number|index|code|no|nr)s?"
# A whole word, or "acid" and "andesite" would pass.
_ID_WORD = re.compile(rf"|X|#.*|unnamed: 0|(.*[\W_]|.*(?-i:[a-z](?=[A-Z])))?({_WORDS})+\.?", re.IGNORECASE)
_LINEAGE_COLUMN = re.compile(r"([kd]|D_0)__.*|Unassigned(;.*)?")


@dataclass
class _Found:
    """A table as the file lays it out. `samples` is what the file suggests, or `fixed_by` its format."""

    values: np.ndarray
    rows: list[str]
    columns: list[str]
    samples: str | None
    fixed_by: str | None = None


def read_table(
    path: FilePath,
    samples: str | None = None,
    *,
    metadata: Any = None,
    rank: str | None = None,
    label: str | float | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Any:
    """A feature table as a float64 DataFrame of samples by parts, whose ids are text.

    The format is found from the content: delimited text, xlsx, BIOM, QIIME 2, mothur or MetaPhlAn.

    Args:
        samples: "rows" or "columns": where the file has its samples, if nothing else says.
        metadata: A DataFrame indexed by sample. Its ids settle `samples`; nothing is joined yet.
        rank: The rank to take from a MetaPhlAn table, such as "genus".
        label: The label to take from a mothur file, such as "0.03".
        sheet: The name or position of a workbook's sheet.
        encoding: The code page, if it is neither Unicode nor Windows-1252.
        decimal: "." or ",", where numbers such as 1,234 leave it open.
    """
    pandas = require("pandas", "read_table")
    if samples is not None:
        check_choice("samples", samples, ("rows", "columns"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if metadata is not None and row_names(metadata) is None:
        raise TypeError("metadata must be a DataFrame indexed by sample. Read it with io.read_metadata.")
    source = load(path)
    if source.kind in ("hdf5", "json"):
        found = _Found(*read_biom(source, encoding)[:3], "columns", "BIOM")
    else:
        found = _from_grid(read_grid(source, encoding, sheet), rank, label, decimal, metadata)
    if label is not None and found.fixed_by != "mothur":
        raise fault(source.name, "is not a mothur .shared file, so label has no meaning. Leave it out.")
    if rank is not None and found.fixed_by != "MetaPhlAn":
        raise fault(source.name, "stacks no ranks. To aggregate, pass rank and taxonomy to torchlc.prepare.")
    _check_values(source.name, found)
    _drop_totals(source.name, found)
    if _orientation(source.name, found, samples, metadata) == "rows":
        return pandas.DataFrame(found.values, index=found.rows, columns=found.columns, copy=False)
    return pandas.DataFrame(found.values.T, index=found.columns, columns=found.rows, copy=False)


def _from_grid(grid: Grid, rank: str | None, label: Any, decimal: str | None, metadata: Any) -> _Found:
    if is_shared(grid):
        sheet = shared_sheet(grid, label)
        values = _numbers(sheet, list(range(1, len(sheet.header))), decimal)
        return _Found(values, sheet.ids(), sheet.header[1:], "rows", "mothur")
    sheet = read_sheet(grid)
    sheet.lead_with_label(SAMPLE_LABEL, PART_LABEL)
    corner, ids = sheet.header[0], sheet.ids()
    kept = [position for position in range(1, len(sheet.header)) if not _describes_parts(sheet, position)]
    about = [sheet.header[position].lower() for position in sorted({*range(1, len(sheet.header))} - {*kept})]
    is_barplot = corner == "index" and bool(kept) and bool(_LINEAGE_COLUMN.fullmatch(sheet.header[kept[0]]))
    if is_barplot:
        kept = _barplot_taxa(sheet, kept)
    values, columns = _numbers(sheet, kept, decimal), [sheet.header[position] for position in kept]
    if is_stacked(corner, ids):
        labels = clades_of_rank(grid.name, ids, rank)
        return _Found(
            values[[name in labels for name in ids]], [*labels.values()], columns, "columns", "MetaPhlAn"
        )
    if is_stacked("", columns):
        labels = clades_of_rank(grid.name, columns, rank)
        return _Found(
            values[:, [name in labels for name in columns]], ids, [*labels.values()], "rows", "MetaPhlAn"
        )
    is_named = PART_LABEL.fullmatch(corner) or _ID_WORD.fullmatch(corner)
    if not is_named and all(map(is_number, ids)) and not set(ids) <= set(row_names(metadata) or ()):
        warn(
            f"{grid.name}: the first column, {corner!r}, is taken as the ids, though it holds numbers. If it "
            "is a part or a sample, add a column of ids; if not, name it 'id'.",
            DataWarning,
        )
    if is_barplot or SAMPLE_LABEL.fullmatch(corner):
        return _Found(values, ids, columns, "rows")
    has_parts_in_rows = PART_LABEL.fullmatch(corner) or len(about) > any(
        name in _ALSO_ABOUT_SAMPLES for name in about
    )
    return _Found(values, ids, columns, "columns" if has_parts_in_rows else None)


def _barplot_taxa(sheet: Sheet, kept: list[int]) -> list[int]:
    """The CSV of a QIIME 2 bar plot has the samples' metadata behind the taxa."""
    taxa = [position for position in kept if _LINEAGE_COLUMN.fullmatch(sheet.header[position])]
    if others := [sheet.header[position] for position in kept if position > taxa[-1]]:
        warn(f"{sheet.grid.name}: {listing(others)} are taken as metadata, and left out.", DataWarning)
    return [position for position in kept if position <= taxa[-1]]


def _describes_parts(sheet: Sheet, position: int) -> bool:
    name = sheet.header[position]
    if _ABOUT_PARTS.fullmatch(name):
        return not all(map(is_number, sheet.column(position)))
    return bool(_NUMERIC_ABOUT_PARTS.fullmatch(name))


def _numbers(sheet: Sheet, kept: list[int], decimal: str | None) -> np.ndarray:
    is_whole = len(kept) + 1 == len(sheet.header)
    cells = [row.cells[1:] if is_whole else [row.cells[position] for position in kept] for row in sheet.rows]
    # Abundances repeat, so each spelling is looked at once.
    distinct = dict.fromkeys(chain.from_iterable(cells))

    def refuse(cell: str, cause: str) -> ValueError:
        index = next(index for index, row in enumerate(cells) if cell in row)
        row, column = sheet.rows[index], sheet.header[kept[cells[index].index(cell)]]
        held = f"has {cell!r}" if cell else "is empty"
        return sheet.grid.fault(row, f"({row.cells[0]!r}) {held} in column {column!r}{cause}")

    for cell in distinct:
        if not is_number(cell, decimal):
            raise refuse(cell, ", where a number must be. Write 0 for an absent part; keep other data apart.")
    proven = {decimal: ""} if decimal else proven_marks(distinct)
    if len(proven) > 1:
        raise refuse(proven[","], f", but {proven['.']!r} elsewhere. Use one decimal mark throughout.")
    mark = next(iter(proven), None) or usual_mark(distinct, sheet.grid.delimiter)
    if mark is None:
        unclear = next(cell for cell in distinct if "," in cell or "." in cell)
        raise refuse(unclear, ", which may hold decimals or thousands. Pass decimal='.' or decimal=','.")
    value_of = {cell: to_number(cell, mark) for cell in distinct}
    flat = np.fromiter(map(value_of.__getitem__, chain.from_iterable(cells)), np.float64)
    return flat.reshape(len(cells), len(kept))


def _check_values(name: str, found: _Found) -> None:
    if not found.values.size:
        raise fault(name, "holds no abundances. For a taxonomy use read_taxonomy.")
    if not 0 <= found.values.min() <= found.values.max() < np.inf:
        row, column = np.argwhere(~((found.values >= 0) & np.isfinite(found.values)))[0]
        raise fault(
            name,
            f"has {found.values[row, column]} for {found.rows[row]!r} in column {found.columns[column]!r}. "
            "Abundances must be finite and not negative.",
        )


def _drop_totals(name: str, found: _Found) -> None:
    for axis, ids in enumerate((found.rows, found.columns)):
        for position in [index for index, label in enumerate(ids) if _MAYBE_TOTAL.fullmatch(label)][::-1]:
            is_sum = np.allclose(2 * found.values.take(position, axis), found.values.sum(axis), rtol=1e-3)
            if is_sum or _TOTAL.fullmatch(ids[position]):
                cause = "is the sum of the others" if is_sum else "is named as a total"
                warn(f"{name}: {ids.pop(position)!r} {cause}, and is left out.", DataWarning)
                found.values = np.delete(found.values, position, axis)


def _orientation(name: str, found: _Found, samples: str | None, metadata: Any) -> str:
    if found.fixed_by and samples not in (None, found.samples):
        raise fault(
            name, f"is a {found.fixed_by} table with its samples in {found.samples}. Leave out samples=."
        )
    if samples or found.fixed_by:
        return samples or str(found.samples)
    known = {r_name(sample) for sample in row_names(metadata) or ()}
    axes = {"rows": set(map(r_name, found.rows)), "columns": set(map(r_name, found.columns))}
    for agrees in (known.__eq__, known.intersection):
        if len(matching := [axis for axis, ids in axes.items() if agrees(ids)]) == 1:
            return matching[0]
    if found.samples is None:
        raise fault(
            name,
            f"does not say whether its rows ({listing(found.rows[:3])}) or its columns "
            f"({listing(found.columns[:3])}) are the samples{', nor do the ids of metadata' * bool(known)}. "
            "Pass samples='rows' or samples='columns'.",
        )
    return found.samples
