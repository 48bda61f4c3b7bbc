"""Columns of metadata as numbers: indicators for covariates, and codes for classes."""

import re
from typing import Any

from .._support.frames import check_frame, listing
from .._support.optional import require
from ..exceptions import DataWarning, warn
from .text.numerals import is_number

_REFERENCE = re.compile(
    r"no|non.*|neg.*|healthy|control|ctrl|hc|normal|well|false|placebo|untreated", re.IGNORECASE
)


def is_numeric(column: Any) -> bool:
    return str(column.dtype) != "category" and column.infer_objects().dtype.kind in "biuf"


def refuse_stray_text(column: Any) -> None:
    """Numbers with a few words among them are a damaged measurement, not categories."""
    cells = column.astype(object).map(as_name)
    is_text = ~cells.map(is_number)
    if str(column.dtype) == "category" or 2 * is_text.sum() >= len(cells):
        return
    if is_text.any():
        raise ValueError(
            f"metadata has text among the numbers of {column.name!r}: {listing(cells[is_text])} for sample "
            f"{listing(cells.index[is_text])}. Write numbers there, or leave the cells empty."
        )
    if cells.str.contains("[.,]").any():
        raise ValueError(
            f"metadata has numbers in {column.name!r} whose decimal mark is unclear: "
            f"{listing(cells.unique())}. Use one mark throughout, and pass it to read_metadata as decimal=."
        )


def levels_of(column: Any) -> list[str] | None:
    if is_numeric(column):
        return None
    refuse_stray_text(column)
    if column.nunique() > max(2, len(column) // 2):
        raise ValueError(
            f"covariates names {column.name!r}, which has {column.nunique()} categories in {len(column)} "
            "samples. Choose a column of numbers, or one with fewer categories."
        )
    levels = sorted(set(column.astype(object).map(as_name)))
    if str(column.dtype) != "category" and all(map(is_number, levels)):
        warn(
            f"metadata has codes such as {levels[0]!r} in {column.name!r}, which are taken as categories. "
            "Convert the column with astype(float) or astype('category').",
            DataWarning,
        )
    return levels


def encode(metadata: Any, levels: dict[str, list[str] | None]) -> Any:
    columns = {}
    for name, known in levels.items():
        if name not in metadata.columns:
            raise ValueError(f"metadata has no column {name!r}, which is a covariate. Add it.")
        column = metadata[name]
        check_frame("metadata", column if known is None else column.isna().map({False: 0.0}))
        if known is None:
            columns[name] = column.astype(float)
            continue
        if unseen := sorted(set(column.astype(object).map(as_name)) - set(known)):
            are_amounts = all(level.lstrip("-").isdigit() for level in known)
            remedy = f", or analyse again with numeric=[{name!r}] if these are amounts" * are_amounts
            raise ValueError(
                f"metadata has {listing(unseen)} in {name!r}, and the model knows only {listing(known)}. "
                f"Leave those samples out{remedy}."
            )
        columns |= {
            f"{name}={level}": (column.astype(object).map(as_name) == level).astype(float)
            for level in known[1:]
        }
    return require("pandas", "join").DataFrame(columns, metadata.index) if levels else None


def as_name(value: Any) -> str:
    """A category's name, in which 1 and 1.0 are one."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def class_codes(y: Any, positive: Any) -> tuple[Any, list[str]]:
    """The Series as codes from 0, and their names. Of two classes the cases come second."""
    if not is_numeric(y):
        refuse_stray_text(y)
    values = sorted(set(y), key=lambda value: (isinstance(value, str), value))
    names = list(map(as_name, values))
    if positive is not None and (as_name(positive) not in names or len(names) > 2):
        raise ValueError(f"positive must be one of two classes, but is {positive!r} among {listing(names)}.")
    is_reversed = _REFERENCE.fullmatch(names[-1]) if positive is None else names[0] == as_name(positive)
    if len(names) == 2 and is_reversed:
        values = values[::-1]
        names = names[::-1]
    return y.astype(object).map(values.index).astype(int), names
