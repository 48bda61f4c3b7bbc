"""Files that hold typed tables: R's, Parquet and AnnData."""

import io
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.frames import as_pandas, is_frame, listing
from ..._support.optional import require
from ..source import Source, check_cells, fault

KINDS = ("r", "parquet", "anndata")
_NAMES = {"r": "R data", "parquet": "Parquet", "anndata": "AnnData"}


@dataclass
class Container:
    """DataFrames. `samples` is where `table` has them, if the file says."""

    format: str
    table: Any = None
    samples: str | None = None
    metadata: Any = None
    taxonomy: Any = None


def read_container(source: Source, sheet: str | int | None) -> Container:
    """`sheet` names one of the objects in an R file."""
    pandas, what = require("pandas", "Reading files"), _NAMES[source.kind]
    library = require(
        {"r": "rdata", "parquet": "pyarrow", "anndata": "anndata"}[source.kind], f"Reading {what}"
    )
    if sheet is not None and source.kind != "r":
        raise fault(source.name, "is not a workbook, so sheet has no meaning. Leave it out.")
    try:
        if source.kind == "r":
            objects = _r_objects(library, pandas, source.data)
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
    return _from_r(source.name, pandas, objects, sheet)


def _r_objects(rdata: Any, pandas: Any, data: bytes) -> dict[str, Any]:
    """The file's objects, with lists and S4 objects opened, by their last names."""

    def matrix(values: Any, attributes: Any) -> Any:
        names = attributes.get("dimnames") or (None, None)
        frame = pandas.DataFrame(np.reshape(np.asarray(values), attributes["dim"], order="F"), *names)
        frame.attrs["taxa_are_rows"] = attributes.get("taxa_are_rows")
        return frame

    constructors = rdata.conversion.DEFAULT_CLASS_MAP
    own = {"otu_table": matrix, "taxonomyTable": matrix, "sample_data": constructors["data.frame"]}
    with warnings.catch_warnings():
        # It warns of every class that it leaves as a plain list.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
        top = rdata.conversion.convert(parsed, {**constructors, **own}, default_encoding="utf-8")
    found: dict[str, Any] = {}
    waiting = [("table", top)]
    for name, value in waiting:
        if type(value).__name__ == "SimpleNamespace" or isinstance(value, dict):
            waiting += [
                (str(key), item) for key, item in (value if isinstance(value, dict) else vars(value)).items()
            ]
            continue
        if type(value).__name__ == "DataArray" and value.ndim == 2:
            value = pandas.DataFrame(
                value.values, *(value.coords[d].values if d in value.coords else None for d in value.dims)
            )
        elif isinstance(value, np.ndarray) and value.ndim == 2 and name != "edge":
            value = pandas.DataFrame(value)
        found[name if name not in found else f"{name} {len(found)}"] = value
    return found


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


def _from_r(name: str, pandas: Any, objects: dict[str, Any], sheet: str | int | None) -> Container:
    frames = {key: _with_names(value) for key, value in objects.items() if is_frame(value)}
    if sheet is not None and sheet not in frames:
        raise fault(name, f"has the tables {listing(frames) or 'of no kind'}. Choose one with sheet=.")
    if sheet is not None or len(frames) == 1:
        chosen = frames[str(sheet)] if sheet is not None else next(iter(frames.values()))
        if not _is_numeric(chosen):
            return Container("R data", chosen, None, chosen, chosen)
    numeric = sorted((key for key in frames if _is_numeric(frames[key])), key=lambda key: -frames[key].size)
    if not numeric:
        raise fault(
            name, "holds no matrix, data frame or phyloseq object of numbers. Export the table as CSV."
        )
    if (
        sheet is None
        and numeric[1:]
        and 2 * frames[numeric[1]].size > frames[numeric[0]].size
        and "otu_table" not in frames
    ):
        raise fault(name, f"has the tables {listing(numeric)}. Choose one with sheet=.")
    key = str(sheet) if sheet is not None else "otu_table" if "otu_table" in frames else numeric[0]
    table, marked = frames.pop(key), objects[key].attrs.get("taxa_are_rows")
    vectors = {k: v for k, v in objects.items() if getattr(v, "ndim", 0) == 1 and "label" not in k}
    samples = None if marked is None else "columns" if marked[0] else "rows"
    if samples is None and len(table) != table.shape[1]:
        # A response beside the table has an entry for each sample.
        sizes = {
            len(v) for v in vectors.values() if np.asarray(v).dtype.kind in "iuf" or 2 * len(set(v)) < len(v)
        }
        sizes = sizes & set(table.shape) or {
            len(frame) for k, frame in frames.items() if "tax" not in k.lower()
        }
        matching = [
            side for side, size in zip(("rows", "columns"), table.shape, strict=True) if size in sizes
        ]
        samples = matching[0] if len(matching) == 1 else None
    ids, parts = table.axes[::-1] if samples == "columns" else table.axes
    taxonomies = [_by(parts, frame) for name, frame in frames.items() if "tax" in name.lower()]
    taxonomy = next((frame for frame in taxonomies if frame is not None), None)
    sheets = [_by(ids, frame) for name, frame in frames.items() if "tax" not in name.lower()]
    sheets = [frame for frame in sheets if frame is not None]
    sheets += [
        pandas.DataFrame(
            {k: v if hasattr(v, "categories") else np.ma.filled(v.astype(object), None)}, ids
        ).infer_objects()
        for k, v in vectors.items()
        if len(v) == len(ids)
    ]
    metadata = pandas.concat(sheets, axis=1) if sheets else table
    return Container("R data", table, samples, metadata.loc[:, ~metadata.columns.duplicated()], taxonomy)


def _by(ids: Any, frame: Any) -> Any:
    """The frame under its row names or a column with these ids. Without either, it goes by position."""
    for own in (
        frame.index,
        *(frame[name].astype(str) for name in frame if getattr(frame[name].dtype, "kind", "O") not in "iuf"),
    ):
        if own.is_unique and own.isin(ids).any():
            return frame.set_axis(list(own))
    return frame.set_axis(ids) if len(frame) == len(ids) else None
