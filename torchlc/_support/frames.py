"""Names and ids of pandas objects, handled without importing pandas."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from .optional import require

_LISTED = 8
_HAS_NO_IDS = "torchlc.has_no_ids"


def as_pandas(value: Any) -> Any:
    """A Polars frame, an AnnData or a BIOM table as a DataFrame of samples by parts; all else as it is.

    Polars has no index, so a first column of text holds the ids.
    """
    if value is None or isinstance(value, Tensor):
        return value
    library = type(value).__module__.partition(".")[0]
    kind = type(value).__name__
    if library == "anndata":
        return value.to_df()
    if (library, kind) == ("biom", "Table"):
        values = value.matrix_data.T.toarray()
        parts = value.ids("observation")
        return require("pandas", "A BIOM table").DataFrame(
            values, list(map(str, value.ids())), list(map(str, parts))
        )
    if (library, kind) != ("polars", "DataFrame"):
        return value
    frame = require("pandas", "A Polars frame").DataFrame(
        {name: value[name].to_numpy() for name in value.columns}
    )
    if frame.size and isinstance(frame.iloc[0, 0], str):
        return frame.set_index(frame.columns[0])
    frame.attrs[_HAS_NO_IDS] = True
    return frame


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def column_names(value: Any) -> list[str] | None:
    if is_frame(value):
        return list(map(str, value.columns.tolist()))
    return [str(value.name)] if is_pandas(value) and value.name is not None else None


def row_names(value: Any) -> list[str] | None:
    if not is_pandas(value) or (value.attrs.get(_HAS_NO_IDS) and value.index.dtype.kind == "i"):
        return None
    return list(map(str, value.index.tolist()))


def listing(items: Iterable[Any]) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(repr(str(item)) for item in items[:_LISTED]) + more


def repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def order_of(name: str, have: Sequence[str], want: Sequence[str], what: str, remedy: str) -> list[int]:
    """The position in `have` of each of `want`. The two must hold the same names."""
    if list(have) == list(want):
        return list(range(len(have)))
    position = {label: index for index, label in enumerate(have)}
    wanted = set(want)
    faults = [
        f"{verb} {listing(labels)}"
        for verb, labels in (
            ("repeated:", repeated(have) or repeated(want)),
            ("missing:", [label for label in want if label not in position]),
            ("extra:", [label for label in have if label not in wanted]),
        )
        if labels
    ]
    if faults:
        raise ValueError(f"{name} does not have the same {what} ({'; '.join(faults)}). {remedy}")
    return [position[label] for label in want]


def align_rows(name: str, value: Any, want: Sequence[str] | None, what: str = "sample ids as X") -> Any:
    """`value` in the order of `want`, if both carry names."""
    if want is None or (have := row_names(value)) is None:
        return value
    remedy = f"Select the matching rows, or pass {name}.to_numpy() to go by position."
    return value.iloc[order_of(name, have, want, what, remedy)]


def align_columns(name: str, value: Any, want: Sequence[str] | None, what: str) -> Any:
    if want is None or not is_frame(value):
        return value
    remedy = "Pass exactly the columns that were fitted, in any order."
    have = column_names(value) or []
    return value if have == list(want) else value.iloc[:, order_of(name, have, want, what, remedy)]


def check_frame(name: str, value: Any) -> None:
    """Refuse text and missing values in a pandas object, by column and sample."""
    if not is_pandas(value):
        return
    frame = value if is_frame(value) else value.to_frame(name if value.name is None else value.name)
    is_numeric = all(getattr(dtype, "kind", "O") in "biuf" for dtype in set(frame.dtypes.tolist()))
    for column, dtype in () if is_numeric else zip(frame.columns, frame.dtypes, strict=True):
        if getattr(dtype, "kind", "O") not in "biuf" and any(isinstance(item, str) for item in frame[column]):
            raise TypeError(
                f"{name} has text in column {str(column)!r}. Convert it to numbers, or leave it out."
            )
        if str(dtype) == "category":
            raise TypeError(f"{name} has categories in column {str(column)!r}. Encode them as numbers first.")
    missing = frame.isna().to_numpy()
    if missing.any():
        column = int(missing.any(0).argmax())
        raise ValueError(
            f"{name} is missing (NaN) in column {str(frame.columns[column])!r} for sample "
            f"{listing(frame.index[missing[:, column]])}. Fill those in, or drop the samples."
        )
