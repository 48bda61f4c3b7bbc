"""The tables and vectors in an R file, out of their lists and S4 objects."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._support.frames import is_frame
from ..._support.optional import require
from ..source import Source, check_cells


class Item(NamedTuple):
    """`path` has the names from the file down. `study` is the path of the phyloseq object or the
    SummarizedExperiment to which it belongs, or empty."""

    path: tuple[str, ...]
    value: Any
    study: tuple[str, ...] = ()


def parse(source: Source, dates_as_text: bool) -> Any:
    pandas = require("pandas", "Reading files")
    rdata = require("rdata", "Reading R data")

    def matrix(values: Any, attributes: Any) -> Any:
        names = attributes.get("dimnames") or (None, None)
        frame = pandas.DataFrame(np.reshape(np.asarray(values), attributes["dim"], order="F"), *names)
        frame.attrs["taxa_are_rows"] = attributes.get("taxa_are_rows")
        return frame

    def moments(unit: str) -> Any:
        """R counts days or seconds from 1970. As text, like that of a CSV, they are not taken for a part."""

        def as_text(values: Any, attributes: Any) -> np.ndarray:
            counts: Any = np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)
            times = pandas.to_datetime(counts, unit=unit, errors="coerce")
            return as_column(np.ma.array(times.astype(str).to_numpy(object), mask=times.isna()))

        return as_text

    constructors = rdata.conversion.DEFAULT_CLASS_MAP
    own = {"otu_table": matrix, "taxonomyTable": matrix, "sample_data": constructors["data.frame"]}
    if dates_as_text:
        own |= {"Date": moments("D"), "POSIXct": moments("s")}
    with warnings.catch_warnings():
        # It warns of every class that it leaves as a plain list.
        warnings.filterwarnings("ignore", module="rdata")
        extension = ".rda" if source.data.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(source.data, extension=extension)
        _forget_functions(parsed.object, rdata.parser.RObjectType.NILVALUE)
        convert = partial(
            rdata.conversion.convert, constructor_dict={**constructors, **own}, default_encoding="utf-8"
        )
        return _with_entry_names(parsed.object, convert(parsed), convert)


def _forget_functions(parsed: Any, null: Any) -> None:
    """A workspace often holds some, and rdata fails on those that were saved without their source."""
    kind = parsed.info.type.name
    if kind == "CLO":
        parsed.info.type = null
        parsed.attributes = None
    elif kind in ("VEC", "LIST"):
        for member in parsed.value if kind == "VEC" else _linked(parsed):
            _forget_functions(member, null)


def _with_entry_names(parsed: Any, value: Any, convert: Callable[[Any], Any]) -> Any:
    """rdata drops the names of a factor's or a text vector's entries, which say whose outcome each is."""
    kind = parsed.info.type.name
    if isinstance(value, dict) and kind in ("VEC", "LIST"):
        members = parsed.value if kind == "VEC" else _linked(parsed)
        if len(members) == len(value):
            pairs = zip(members, value.items(), strict=True)
            return {name: _with_entry_names(member, item, convert) for member, (name, item) in pairs}
    is_labels = kind == "STR" or hasattr(value, "categories")
    if is_labels and parsed.attributes is not None:
        names = _members(convert(parsed.attributes)).get("names")
        if names is not None:
            # pandas 3 would give text a dtype of its own, which NumPy cannot interpret.
            dtype = object if kind == "STR" else None
            return require("pandas", "Reading files").Series(value, list(map(str, names)), dtype)
    return value


def _linked(parsed: Any) -> list[Any]:
    """The objects of an .rda file, each of which leads to the next."""
    members = []
    while parsed.info.type.name == "LIST":
        member, parsed = parsed.value
        members.append(member)
    return members


def named_items(file: str, top: Any) -> dict[str, Item]:
    """By their last names, and where those repeat with their parents' in front, as in ``soil$otu_table``."""
    found: dict[str, Item] = {}
    waiting = [Item((), top)]
    for item in waiting:
        value = _as_frame(file, item.value) if item.path[-1:] != ("edge",) else None
        members = _members(value)
        if {"assays", "colData"} <= members.keys():
            waiting += [
                Item((*item.path, name), frame, item.path or ("",))
                for name, frame in _of_experiment(file, members)
            ]
        elif members:
            study = (item.path or ("",)) if {"otu_table", "sam_data"} <= members.keys() else item.study
            waiting += [Item((*item.path, name), member, study) for name, member in members.items()]
        else:
            name = item.path[-1] if item.path else "table"
            found["$".join(item.path) if name in found else name] = item._replace(value=value)
    return found


def _members(value: Any) -> dict[str, Any]:
    """Those of a list, or the slots of an S4 object."""
    if isinstance(value, list):
        return {str(position): member for position, member in enumerate(value, 1)}
    if type(value).__name__ == "SimpleNamespace":
        return vars(value)
    return {str(name): member for name, member in value.items()} if isinstance(value, dict) else {}


def _slot(value: Any, *names: str) -> Any:
    """None for R's NULL, which an empty slot holds as a special text."""
    for name in names:
        value = _members(value).get(name)
    return None if isinstance(value, str) else value


def _as_frame(file: str, value: Any) -> Any:
    """A matrix of any kind, or Bioconductor's DataFrame, as one of pandas; all else as it is."""
    pandas = require("pandas", "Reading files")
    slots = _members(value).keys()
    if type(value).__name__ == "DataArray" and value.ndim == 2:
        names = [value.coords[side].values if side in value.coords else None for side in value.dims]
        return pandas.DataFrame(value.values, *names)
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return pandas.DataFrame(value)
    # A symmetric or triangular matrix has "uplo", and stores half of its cells.
    if {"x", "Dim", "Dimnames"} <= slots and "uplo" not in slots:
        values = _of_matrix_package(file, value)
        sides = list(_members(value.Dimnames).values()) or [None, None]
        return pandas.DataFrame(values, *(side if np.ndim(side) else None for side in sides))
    if {"listData", "nrows"} <= slots:
        columns = _members(value.listData).items()
        plain = {name: as_column(column) for name, column in columns if getattr(column, "ndim", 0) == 1}
        frame = pandas.DataFrame(plain, range(int(value.nrows[0]))).infer_objects()
        row_names = _slot(value, "rownames")
        return frame if row_names is None else frame.set_axis(row_names)
    return value


def _of_matrix_package(file: str, matrix: Any) -> np.ndarray:
    """A sparse one gives each cell's row `i` and column `j`, or for one of them where each starts, `p`."""
    n_rows, n_columns = map(int, matrix.Dim)
    check_cells(file, n_rows * n_columns)
    slots = _members(matrix)
    if "i" not in slots and "j" not in slots:
        return np.reshape(matrix.x, (n_rows, n_columns), order="F")
    rows = slots["i"] if "i" in slots else np.repeat(np.arange(n_rows), np.diff(matrix.p))
    columns = slots["j"] if "j" in slots else np.repeat(np.arange(n_columns), np.diff(matrix.p))
    values = np.zeros((n_rows, n_columns))
    np.add.at(values, (rows, columns), matrix.x)
    return values


def names_of(vector: Any) -> list[str] | None:
    """Those of its entries, if it has any."""
    if type(vector).__name__ == "Series":
        return list(vector.index)
    for names in getattr(vector, "coords", {}).values():
        return list(map(str, names.values))
    return None


def as_column(vector: Any) -> Any:
    """With None for R's NA. A factor stays one."""
    vector = getattr(vector, "values", vector)
    if hasattr(vector, "categories"):
        return vector
    cells = np.ma.getdata(vector).astype(object)
    cells[np.ma.getmaskarray(vector)] = None
    return cells


def _of_experiment(file: str, slots: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A SummarizedExperiment keeps its ids apart from its assays. Its other slots are bookkeeping."""
    samples = _as_frame(file, slots["colData"])
    places = (("NAMES",), ("rowRanges", "partitioning", "NAMES"), ("rowRanges", "ranges", "NAMES"))
    parts = next((ids for place in places if (ids := _slot(slots, *place)) is not None), None)
    for name, assay in _members(_slot(slots, "assays", "data", "listData")).items():
        if not is_frame(frame := _as_frame(file, assay)):
            continue
        frame = frame if parts is None else frame.set_axis(parts)
        frame = (
            frame if _slot(slots, "colData", "rownames") is None else frame.set_axis(samples.index, axis=1)
        )
        frame.attrs["taxa_are_rows"] = [True]
        yield name, frame
    yield "colData", samples
    for place in (("elementMetadata",), ("rowRanges", "elementMetadata")):
        about_parts = _as_frame(file, _slot(slots, *place))
        if is_frame(about_parts) and about_parts.size:
            yield "taxonomy", about_parts if parts is None else about_parts.set_axis(parts)
