"""Files that hold typed tables: R's, Parquet and AnnData."""

import io
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._support.frames import as_pandas, is_frame, listing
from ..._support.optional import require
from ...data.taxonomy import NAMED_RANK, NUMBERED_RANK
from ..source import Source, check_cells, fault
from ..text.grid import as_text
from ..text.sheet import ID_WORD, SAMPLE_LABEL, SUBJECT_LABEL, is_id_label
from . import r_objects
from .r_objects import Item

KINDS = ("r", "parquet", "anndata")
_NAMES = {"r": "R data", "parquet": "Parquet", "anndata": "AnnData"}
_METADATA = re.compile(
    r"meta([_.]?data)?|(sam|sample|col)[_.]?(data|info)|pheno(type|data)?s?", re.IGNORECASE
)


@dataclass
class Container:
    """DataFrames. `samples` is where `table` has them, if the file says.

    `metadata` is `table` itself for a single sheet. `choices` are the tables of an R file among which
    `table` was picked unasked, with that one first. `by_position` are the sheets of `metadata` whose own
    names are not those of the samples.
    """

    format: str
    table: Any = None
    samples: str | None = None
    metadata: Any = None
    taxonomy: Any = None
    choices: list[str] = field(default_factory=list)
    by_position: list[str] = field(default_factory=list)


def read_container(source: Source, sheet: str | int | None, dates_as_text: bool = False) -> Container:
    """`sheet` names one of the objects in an R file. Without `dates_as_text`, its dates are numbers."""
    pandas = require("pandas", "Reading files")
    what = _NAMES[source.kind]
    library = require(
        {"r": "rdata", "parquet": "pyarrow", "anndata": "anndata"}[source.kind], f"Reading {what}"
    )
    if sheet is not None and source.kind != "r":
        raise fault(source.name, "is not a workbook, so sheet has no meaning. Leave it out.")
    try:
        if source.kind == "r":
            items = r_objects.named_items(source.name, r_objects.parse(source, dates_as_text))
        elif source.kind == "parquet":
            size = require("pyarrow.parquet", "Reading Parquet").read_metadata(io.BytesIO(source.data))
            check_cells(source.name, size.num_rows * size.num_columns)
            frame = pandas.read_parquet(io.BytesIO(source.data))
            if frame.index.name is not None:
                # pandas stores ids that count up as a range. With a name, they are ids all the same.
                frame.index = pandas.Index(list(frame.index), name=frame.index.name)
            return Container(what, frame, None, frame, frame)
        else:
            with require("h5py", "Reading AnnData").File(io.BytesIO(source.data)) as file:
                check_cells(
                    source.name,
                    math.prod(map(int, file["X"].attrs.get("shape", getattr(file["X"], "shape", ())))),
                )
                data = library.AnnData(
                    **{key: library.io.read_elem(file[key]) for key in ("X", "obs", "var")}
                )
            return Container(what, as_pandas(data), "rows", data.obs, data.var)
    except Exception as error:
        if str(error).startswith(source.name) or isinstance(error, ImportError):
            raise
        raise fault(
            source.name, f"cannot be read as {what} ({error}). Export it again, or as CSV."
        ) from error
    return _from_r(source.name, pandas, items, sheet)


def _is_numeric(frame: Any) -> bool:
    return 2 * sum(getattr(dtype, "kind", "O") in "iuf" for dtype in frame.dtypes) > frame.shape[1]


def _with_names(frame: Any) -> Any:
    """R counts from 1."""
    for axis, ids in enumerate(frame.axes):
        is_unnamed = type(ids).__name__ == "RangeIndex"
        frame = frame.set_axis(
            [str(k + 1) for k in range(len(ids))] if is_unnamed else list(map(str, ids)), axis=axis
        )
    return frame


def _as_sheet(frame: Any) -> Any:
    """Without row names, a data frame has its ids where its CSV would: in a first column that can be ids."""
    if frame.index.dtype.kind in "iu" and frame.shape[1] > 1:
        corner = str(frame.columns[0])
        ids = frame.iloc[:, 0]
        # X only counts the rows of a CSV that R once read.
        is_named = corner != "X" and (
            is_id_label(corner) or ID_WORD.fullmatch(corner) or SUBJECT_LABEL.fullmatch(corner)
        )
        is_text = getattr(ids.dtype, "kind", "O") not in "iuf"
        has_ids = (is_named or is_text) and ids.is_unique and ids.notna().all()
        has_lineages = is_text and all(map(_is_rank, frame.columns[:2]))
        if has_ids or has_lineages:
            return frame.reset_index(drop=True).rename(columns=str)
    return _with_names(frame)


def _is_rank(name: Any) -> bool:
    return bool(NAMED_RANK.fullmatch(str(name)) or NUMBERED_RANK.fullmatch(str(name)))


def _is_long(frame: Any) -> bool:
    """Such a table is mostly text, and so would pass for metadata."""
    has_numbers = any(getattr(dtype, "kind", "O") in "iuf" for dtype in frame.dtypes)
    labelled = [name for name in frame if SAMPLE_LABEL.fullmatch(str(name))]
    return has_numbers and any(2 * frame[name].nunique() <= len(frame) for name in labelled)


def _is_indicator(frame: Any) -> bool:
    """Zeros and ones alone, as in the matrix of a tree's clades, are no amounts, however large the table."""
    return bool(((frame == 0) | (frame == 1)).all(axis=None))


def _under_ids(frame: Any) -> Any:
    """With the ids that it has as a sheet, also where those stand in its first column."""
    sheet = _as_sheet(frame)
    if type(sheet.index).__name__ != "RangeIndex" or not sheet.iloc[:, 0].is_unique:
        return _with_names(frame)
    return _with_names(frame).set_axis(list(map(as_text, sheet.iloc[:, 0].tolist())))


def _pick(name: str, items: dict[str, Item], sheet: str | int | None) -> list[str]:
    """The key of the table to read, followed by those of the tables that were passed over unasked."""
    frames = {key: item for key, item in items.items() if is_frame(item.value)}
    if sheet in frames:
        return [str(sheet)]
    if sheet is not None:
        # It may name a list or a study, or give the whole path.
        wanted = f"${sheet}$"
        within = {key: item for key, item in frames.items() if wanted in f"${'$'.join(item.path)}$"}
        if not within:
            raise fault(name, f"has the tables {listing(frames) or 'of no kind'}. Choose one with sheet=.")
        frames = within
    if len(frames) == 1:
        return list(frames)
    of_studies = [key for key, item in frames.items() if item.value.attrs.get("taxa_are_rows") is not None]
    numeric = [key for key, item in frames.items() if _is_numeric(item.value) or _is_long(item.value)]
    numeric = [key for key in numeric if not _METADATA.fullmatch(key)] or numeric
    if of_studies:
        rivals = [key for key in numeric if key in of_studies or not frames[key].study]
        return sorted(rivals or of_studies, key=lambda key: (key not in of_studies, key != "counts"))
    if not numeric:
        raise fault(
            name, "holds no matrix, data frame or phyloseq object of numbers. Export the table as CSV."
        )
    sizes = {key: 0 if _is_indicator(frames[key].value) else frames[key].value.size for key in numeric}
    numeric.sort(key=lambda key: -sizes[key])
    if numeric[1:] and (2 * sizes[numeric[1]] > sizes[numeric[0]] or not sizes[numeric[0]]):
        raise fault(name, f"has the tables {listing(numeric)}. Choose one with sheet=.")
    # One column is a response, and no composition.
    return numeric[:1] + [key for key in numeric[1:] if min(frames[key].value.shape) > 1]


def _from_r(name: str, pandas: Any, items: dict[str, Item], sheet: str | int | None) -> Container:
    choices = _pick(name, items, sheet)
    chosen = items[choices[0]]
    alone = _as_sheet(chosen.value)
    side = _marked_side(chosen.value)
    is_marked = side is not None
    if not _is_numeric(chosen.value) or (chosen.study and not is_marked):
        return Container("R data", alone, None, alone, alone)

    beside = _Beside.of(chosen, items)
    table = _with_names(chosen.value) if is_marked else _under_ids(chosen.value)
    side = side or beside.side_of_samples(table)
    ids, parts = table.axes[::-1] if side == "columns" else table.axes
    taxonomy = beside.taxonomy(parts)
    sheets, by_position = beside.sheets(pandas, ids)
    if not is_marked:
        table = alone
    if not sheets:
        return Container("R data", table, side, table, taxonomy, choices)

    # Beside a wider table of numbers, the one that was named may itself be the metadata.
    may_be_metadata = sheet is not None and not is_marked and side != "columns"
    if may_be_metadata and any(_is_numeric(frame) and frame.shape[1] > table.shape[1] for frame in sheets):
        sheets.insert(0, _under_ids(chosen.value))
    metadata = pandas.concat(sheets, axis=1)
    metadata = metadata.loc[:, ~metadata.columns.duplicated()]
    return Container("R data", table, side, metadata, taxonomy, choices, by_position)


def _marked_side(frame: Any) -> str | None:
    """Where a study's table has its samples. Other tables do not say."""
    taxa_are_rows = frame.attrs.get("taxa_are_rows")
    if taxa_are_rows is None:
        return None
    return "columns" if taxa_are_rows[0] else "rows"


@dataclass
class _Beside:
    """What stands beside the chosen table. `about_parts` names those of the frames that are taxonomies."""

    frames: dict[str, Any]
    vectors: dict[str, Any]
    about_parts: list[str]

    @classmethod
    def of(cls, chosen: Item, items: dict[str, Item]) -> "_Beside":
        found = cls({}, {}, [])
        for key, item in items.items():
            # All of another study, and the other assays of this one, say nothing about these samples.
            if item is chosen or item.study != chosen.study:
                continue
            if is_frame(item.value) and _marked_side(item.value) is None:
                found.frames[key] = _with_names(item.value)
                if "tax" in item.path[-1].lower():
                    found.about_parts.append(key)
            elif getattr(item.value, "ndim", 0) == 1 and "label" not in key and not item.study:
                found.vectors[key] = item.value
        return found

    def side_of_samples(self, table: Any) -> str | None:
        """By the lengths of the responses, or else of the sheets, or by the ids in the metadata."""
        lengths = {len(vector) for vector in self.vectors.values() if _may_be_response(vector)}
        if lengths.isdisjoint(table.shape):
            lengths = {len(frame) for key, frame in self.frames.items() if "tax" not in key.lower()}
        n_rows, n_columns = table.shape
        if (n_rows in lengths) != (n_columns in lengths):
            return "rows" if n_rows in lengths else "columns"
        metadata = [frame for key, frame in self.frames.items() if _METADATA.fullmatch(key)]
        return "columns" if any(_own_ids(table.columns, frame) for frame in metadata) else None

    def taxonomy(self, parts: Any) -> Any:
        matched = (_by(parts, self.frames[key]) for key in self.about_parts)
        return next((frame for frame in matched if frame is not None), None)

    def sheets(self, pandas: Any, ids: Any) -> tuple[list[Any], list[str]]:
        """Those that describe these samples, and the names of the ones that were matched by position."""
        candidates = {key: frame for key, frame in self.frames.items() if key not in self.about_parts}
        for key, vector in self.vectors.items():
            if len(vector) == len(ids):
                column = pandas.DataFrame({key: r_objects.as_column(vector)}, r_objects.names_of(vector))
                candidates[key] = _with_names(column.infer_objects())
        sheets = []
        by_position = []
        for key, frame in candidates.items():
            if (matched := _by(ids, frame)) is not None:
                sheets.append(matched)
                if _has_other_names(ids, frame):
                    by_position.append(key)
        return sheets, by_position


def _may_be_response(vector: Any) -> bool:
    """Numbers or classes, unlike a list of names."""
    return np.asarray(vector).dtype.kind in "iuf" or 2 * len(set(vector)) < len(vector)


def _by(ids: Any, frame: Any) -> Any:
    """The frame under its row names or a column with these ids. Without either, it goes by position."""
    if (own := _own_ids(ids, frame)) is not None:
        return frame.set_axis(own)
    return frame.set_axis(ids) if len(frame) == len(ids) else None


def _own_ids(ids: Any, frame: Any) -> list[str] | None:
    """Of its row names and the columns that can hold ids, the one with most of these."""
    choices = [list(frame.index)]
    for name, column in frame.items():
        is_text = getattr(column.dtype, "kind", "O") not in "iuf"
        # Numbers are ids only under such a name, and never where the table just counts its rows.
        is_named = is_id_label(name) or ID_WORD.fullmatch(name) or SUBJECT_LABEL.fullmatch(name)
        if is_text or (is_named and not _only_counts(ids)):
            choices.append(list(map(as_text, column.tolist())))
    if _only_counts(frame.index):
        # Row numbers may match numeric ids by chance, so a column wins a tie.
        choices.append(choices.pop(0))
    known = set(ids)
    usable = [own for own in choices if len(set(own)) == len(own) and not known.isdisjoint(own)]
    return max(usable, key=lambda own: len(known.intersection(own)), default=None)


def _only_counts(names: Any) -> bool:
    return list(names) == [str(k + 1) for k in range(len(names))]


def _has_other_names(ids: Any, frame: Any) -> bool:
    return not _only_counts(ids) and not _only_counts(frame.index) and _own_ids(ids, frame) is None
