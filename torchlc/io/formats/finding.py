"""From a file of any format to its numbers, as it lays them out."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.frames import listing, row_names
from ...data.taxonomy import parse_lineage
from ..cleaning.logarithms import NOT_LOGGED
from ..cleaning.nesting import is_stacked
from ..found import Found
from ..source import FilePath, Source, load
from ..text.cells import MASS_TO_CHARGE, NUMERIC_ABOUT_PARTS, describes_parts, from_sheet
from ..text.decoding import decode
from ..text.grid import Grid, grid_of, read_grid
from ..text.layouts import lead_with_ids, leave_out_other_rows, numbered
from ..text.long import find_layout, widened, without_total
from ..text.numerals import is_number
from ..text.sheet import ID_WORD, PART_LABEL, SAMPLE_LABEL, Sheet, check_unique, is_id_label, read_sheet
from ..text.stacked import with_one_header
from . import containers, mothur, plain, profiles
from .biom import read_biom

# These name a rock's class or a host's species as often as a part's rank.
_ALSO_ABOUT_SAMPLES = ("class", "order", "family", "species", "strain", "domain", "sequence")
_LINEAGE_COLUMN = re.compile(r"([kd]|D_0)__.*|Unassigned(;.*)?")
_OF_PARTS = re.compile(
    r"#? ?(pathway|gene family|function|taxonomy_id|classification|consensus_taxonomy)|#name", re.I
)


@dataclass(frozen=True)
class Options:
    """Those of `read_table`."""

    metadata: Any = None
    parts: Sequence[str] | None = None
    id_column: str | None = None
    empty: str | float | None = None
    label: str | float | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    logged: str | None = None
    # The columns of one sheet that a command uses as metadata.
    not_parts: Sequence[str] = ()
    # For `Found.make_dense`.
    is_rare: Callable[[list[str], np.ndarray], np.ndarray] | None = None
    # The parts and the detection limits of the table on which a model was trained.
    known_parts: Collection[str] = ()
    limits: Mapping[str, float] | None = None
    # A sheet of outcomes is typed by hand as metadata is, and its names may repeat.
    holds_outcomes: bool = False


def find_table(path: FilePath, options: Options) -> Found:
    if isinstance(path, str | Path) and (folder := Path(path).expanduser()).is_dir():
        return profiles.from_folder(folder, lambda file: _one_profile(file, options), _unlisted(options))
    source = load(path)
    if source.kind in ("hdf5", "json"):
        values, parts, samples, lineages = read_biom(source, options.encoding)
        paths = dict(zip(parts, map(parse_lineage, lineages), strict=True))
        return Found(source.name, values, parts, samples, "columns", "BIOM", True, lineages=paths)
    if source.kind in containers.KINDS:
        return _from_container(source, options)
    is_large = source.kind == "text" and len(source.data) > plain.LEAST_BYTES and options.sheet is None
    if (
        is_large
        and not options.holds_outcomes
        and (found := plain.read_plain(source, options.encoding, lambda grid: _from_grid(grid, options)))
    ):
        return found
    if source.kind == "text" and profiles.is_kraken(text := decode(source, options.encoding)):
        return profiles.from_kraken(source.name, text)
    return _from_grid(read_grid(source, options.encoding, options.sheet), options)


def _one_profile(file: Path, options: Options) -> Found:
    try:
        found = find_table(file, options)
    except ValueError as error:
        raise ValueError(f"{error} If that file is no report, move it out of the folder.") from error
    found.make_dense()
    return found.transposed() if found.format == "long" and found.samples == "rows" else found


def _unlisted(options: Options) -> float:
    """What stands for a part that a sample does not list. Among logarithms, 0 would be an amount."""
    return 0.0 if options.logged in (None, NOT_LOGGED) else -np.inf


def _from_container(source: Source, options: Options) -> Found:
    held = containers.read_container(source, options.sheet, dates_as_text=True)
    table = held.table
    if _holds_only_amounts(table) and options.id_column is None:
        rows, columns = ([str(name) for name in ids] for ids in table.axes)
        check_unique(source.name, "row", rows)
        check_unique(source.name, "column", columns)
        found = Found(
            source.name, table.to_numpy(dtype=np.float64, na_value=np.nan, copy=True), rows, columns
        )
    else:
        found = _from_grid(grid_of(source.name, table), options)
    # A single sheet gets all that its CSV would get.
    if held.metadata is not table:
        found.format = held.format
    found.samples = held.samples or found.samples
    if held.choices[1:]:
        taken, *others = held.choices
        found.say(f"its table {taken!r} is taken, and not {listing(others)}. Choose one with sheet=.")
    return found


def _holds_only_amounts(table: Any) -> bool:
    """Such a table need not become text, which is slow."""
    if type(table.index).__name__ == "RangeIndex":
        return False
    names = list(map(str, table.columns))
    has_labels = any(is_id_label(name) or NUMERIC_ABOUT_PARTS.fullmatch(name) for name in names)
    is_numeric = all(getattr(dtype, "kind", "O") in "iuf" for dtype in table.dtypes)
    return is_numeric and not has_labels and not table.isna().all().any()


def _from_grid(grid: Grid, options: Options) -> Found:
    def read(sheet: Sheet, samples: str | None, format: str = "table", is_fixed: bool = False) -> Found:
        # The text among outcomes is read as metadata, and told of there.
        in_use = {*sheet.header, *sheet.column(0)} if options.holds_outcomes else options.not_parts
        found = from_sheet(sheet, options.decimal, options.parts or (), options.empty is not None, in_use)
        found.samples = samples
        found.format = format
        found.is_fixed = is_fixed
        return found

    if mothur.is_shared(grid):
        return read(mothur.shared_sheet(grid, options.label), "rows", "mothur", True)
    if report := profiles.kraken_in(grid):
        return report
    known_ids = row_names(options.metadata) or ()
    if (flat := with_one_header(grid, known_ids, options.id_column)) is not None:
        return read(read_sheet(flat), "columns", "stacked header")
    grid = profiles.with_header(grid)
    profiles.check_header(grid, known_ids)
    sheet = read_sheet(grid, is_metadata=options.holds_outcomes)
    if mothur.is_summary(sheet):
        return read(mothur.summary_sheet(sheet), "columns", "mothur summary", True)
    if (layout := find_layout(sheet, options.id_column)) is not None:
        layout = without_total(sheet, layout, options.id_column)
        side = "rows" if layout.is_oriented else None
        found = read(widened(sheet, layout, _unlisted(options)), side, "long", layout.is_oriented)
        found.lineages = layout.lineages(sheet)
        found.ranks = layout.ranks(sheet)
        found.corner = layout.label
        return found
    if (narrowed := profiles.abundance_columns(sheet)) is not None:
        return read(narrowed[0], "columns", narrowed[1], True)
    lead_with_ids(sheet, options.id_column, SAMPLE_LABEL, PART_LABEL)
    if options.holds_outcomes:
        _tidy_outcomes(sheet, known_ids)
    corner = sheet.header[0]
    ids = sheet.ids()
    if is_stacked(corner, ids):
        return read(sheet, "columns", "MetaPhlAn", True)
    if corner == "index" and any(map(_LINEAGE_COLUMN.fullmatch, sheet.header[1:2])):
        others = _drop_behind_taxa(sheet)
        found = read(sheet, "rows", "QIIME 2 bar plot")
        if others:
            found.say(f"{listing(others)} are taken as metadata, and left out.")
        return found
    found = read(sheet, _suggested_side(sheet))
    has_lineages = any(";" in name or "__" in name for name in (*ids, *sheet.header))
    found.is_plain = len(found.columns) == len(sheet.header) - 1 and not has_lineages
    is_named = options.id_column or any(label.fullmatch(corner) for label in (PART_LABEL, _OF_PARTS, ID_WORD))
    if not is_named and all(map(is_number, ids)) and not set(ids) <= set(known_ids):
        found.say(
            f"the first column, {corner!r}, is taken as the ids, though it holds numbers. If it is a "
            "part or a sample, add a column of ids; if not, pass it as id_column=."
        )
    return found


def _tidy_outcomes(sheet: Sheet, known_ids: Collection[str]) -> None:
    """Two peaks may have one name, which two samples may not."""
    leave_out_other_rows(sheet)
    if not set(known_ids).isdisjoint(sheet.header[1:]) or _suggested_side(sheet) == "columns":
        for row, name in zip(sheet.rows, numbered(sheet.column(0)), strict=True):
            row.cells[0] = name


def _suggested_side(sheet: Sheet) -> str | None:
    corner = sheet.header[0]
    if any(map(MASS_TO_CHARGE.fullmatch, sheet.header)):
        return "columns"
    if SAMPLE_LABEL.fullmatch(corner) or corner.lower() == "specimen":
        return "rows"
    about = [sheet.header[k].lower() for k in range(1, len(sheet.header)) if describes_parts(sheet, k)]
    is_described = len(about) > any(name in _ALSO_ABOUT_SAMPLES for name in about)
    return "columns" if PART_LABEL.fullmatch(corner) or _OF_PARTS.fullmatch(corner) or is_described else None


def _drop_behind_taxa(sheet: Sheet) -> list[str]:
    """The CSV of a QIIME 2 bar plot has the samples' metadata behind the taxa."""
    end = 1 + max(k for k, name in enumerate(sheet.header) if _LINEAGE_COLUMN.fullmatch(name))
    others = sheet.header[end:]
    for cells in (sheet.header, *(row.cells for row in sheet.rows)):
        del cells[end:]
    return others
