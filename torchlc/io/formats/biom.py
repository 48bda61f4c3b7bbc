"""BIOM tables: version 1 in JSON, and version 2 in HDF5."""

import io
import json
import math
from typing import Any, NamedTuple

import numpy as np

from ..._support.optional import require
from ..source import MAX_BYTES, Source, check_bytes, check_cells, fault
from ..text.decoding import decode
from ..text.sheet import LINEAGE_LABEL, check_unique


class Biom(NamedTuple):
    """`values` is parts by samples, dense or sparse. A part without a lineage has None."""

    values: Any
    parts: list[str]
    samples: list[str]
    lineages: list[Any]


def read_biom(source: Source, encoding: str | None) -> Biom:
    try:
        return _from_hdf5(source) if source.kind == "hdf5" else _from_json(source, encoding)
    except (KeyError, TypeError, ValueError, IndexError, OSError, OverflowError, RecursionError) as error:
        if str(error).startswith(source.name):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise fault(source.name, f"is not a valid BIOM table: {cause}. Export it again.") from error


def _lineage(metadata: Any) -> Any:
    entries = metadata.items() if hasattr(metadata, "items") else ()
    return next((value for key, value in entries if LINEAGE_LABEL.fullmatch(key)), None)


def _check_ids(name: str, shape: Any, parts: list[str], samples: list[str]) -> None:
    if list(shape) != [len(parts), len(samples)]:
        raise ValueError(
            f"its shape is {list(shape)}, but it names {len(parts)} parts and {len(samples)} samples"
        )
    check_unique(name, "part", parts)
    check_unique(name, "sample", samples)


def _from_json(source: Source, encoding: str | None) -> Biom:
    # biom-format's own reader refuses the null fields and integer ids that other programs write.
    # Real numbers are read as text, so that the id 1.10 keeps its zero.
    document = json.loads(decode(source, encoding), parse_float=str)
    rows = document["rows"]
    columns = document["columns"]
    entries = document["data"] or []
    shape = [int(size) for size in document.get("shape") or (len(rows), len(columns))]
    check_cells(source.name, math.prod(shape))
    if any(entry["id"] is None for entry in (*rows, *columns)):
        raise ValueError("an id is null")
    parts, samples = ([str(entry["id"]) for entry in axis] for axis in (rows, columns))
    _check_ids(source.name, shape, parts, samples)
    kind = document.get("matrix_type")
    values = np.array(entries, dtype=np.float64)
    if kind is None and list(values.shape) == shape and shape[1] == 3:
        raise ValueError("matrix_type is null, and its data could be dense or sparse")
    if str(kind).lower() == "dense" or (kind is None and list(values.shape) == shape):
        if list(values.shape) != shape:
            raise ValueError(f"its shape is {shape}, but its data has {list(values.shape)}")
    else:
        triples = values.reshape(len(values), 3)
        index = triples[:, :2]
        if (outside := ~((index >= 0) & (index < shape) & (index == index.round())).all(1)).any():
            raise ValueError(f"the entry {entries[outside.argmax()]} is outside its shape {shape}")
        places = tuple(index.astype(np.int64).T)
        values = require("scipy.sparse", "Reading BIOM").csr_array((triples[:, 2], places), shape=shape)
    return Biom(values, parts, samples, [_lineage(row.get("metadata")) for row in rows])


def _from_hdf5(source: Source) -> Biom:
    # biom-format's own reader drops the empty ranks of a lineage, which moves the lower ones up.
    h5py = require("h5py", "Reading BIOM")
    sparse = require("scipy.sparse", "Reading BIOM")
    with h5py.File(io.BytesIO(source.data)) as file:
        shape = [int(size) for size in file.attrs["shape"]]
        check_cells(source.name, math.prod(shape))
        sizes: list[int] = []
        file.visititems(lambda _, item: sizes.append(min(getattr(item, "nbytes", 0), 2 * MAX_BYTES)))
        check_bytes(source.name, sum(sizes))
        parts, samples = (
            list(map(str, _decoded(file[f"{axis}/ids"][:]))) for axis in ("observation", "sample")
        )
        _check_ids(source.name, shape, parts, samples)
        if not (parts and samples):
            return Biom(np.zeros(shape), parts, samples, [None] * len(parts))
        # SciPy trusts these indices, and would write out of bounds.
        indices = file["observation/matrix/indices"][:]
        starts = file["observation/matrix/indptr"][:]
        is_ordered = starts[0] == 0 and (starts[1:] >= starts[:-1]).all() and starts[-1] == len(indices)
        if not is_ordered or ((indices < 0) | (indices >= shape[1])).any():
            raise ValueError(f"its matrix has entries outside its shape {shape}")
        amounts = file["observation/matrix/data"][:].astype(np.float64)
        values = sparse.csr_array((amounts, indices, starts), shape=shape)
        stored = _lineage(file.get("observation/metadata", {}))
        lineages: list[Any] = [None] * len(parts) if stored is None else _decoded(stored[:])
    if len(lineages) != len(parts):
        raise ValueError(f"it has {len(lineages)} lineages for {len(parts)} parts")
    # A lineage may be stored whole, as the one entry of its row.
    whole = [isinstance(own, list) and ";" in "".join(own[:1]) and not any(own[1:]) for own in lineages]
    return Biom(
        values, parts, samples, [own[0] if flag else own for own, flag in zip(lineages, whole, strict=True)]
    )


def _decoded(values: Any) -> Any:
    if isinstance(values, np.ndarray | list):
        return [_decoded(item) for item in (values.tolist() if isinstance(values, np.ndarray) else values)]
    return values.decode() if isinstance(values, bytes) else values


def read_sample_metadata(source: Source, encoding: str | None) -> Any:
    """What the file holds about its samples, as a DataFrame."""
    pandas = require("pandas", "Reading BIOM")
    samples = read_biom(source, encoding).samples
    if source.kind == "json":
        entries = json.loads(decode(source, encoding), parse_float=str)["columns"]
        frame = pandas.DataFrame([entry.get("metadata") or {} for entry in entries], samples, dtype=object)
    else:
        with require("h5py", "Reading BIOM").File(io.BytesIO(source.data)) as file:
            stored = file.get("sample/metadata", {}).items()
            # The format writes a slash in a name like this.
            columns = {
                name.replace("@@SLASH@@", "/"): _decoded(own[:])
                for name, own in stored
                if own.shape == (len(samples),)
            }
        frame = pandas.DataFrame(columns, samples, dtype=object)
    if not frame.shape[1]:
        raise fault(source.name, "is a BIOM table that holds no metadata. Name a METADATA file too.")
    return frame.rename_axis("sample")
