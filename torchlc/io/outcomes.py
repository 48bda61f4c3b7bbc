"""A table of many outcomes, such as metabolites.

It is found as a feature table is. But its values are no composition: they may be negative, or have gaps.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.frames import listing
from ..data.chemistry import SHARE_OF_LIMIT
from .cleaning.annotations import leave_out_other_samples, leave_out_row_numbers
from .formats.finding import Options, find_table
from .found import Cell, Found
from .joining import common_suffix, r_name
from .source import FilePath, fault
from .table import as_frame


def find_outcomes(path: FilePath, options: Options) -> Found:
    """As the file lays them out. Only the ids of the feature table can say where its samples are."""
    found = find_table(path, replace(options, empty="missing", holds_outcomes=True))
    found.make_dense()
    return found


def possible_ids(found: Found) -> list[str]:
    """The names that may be those of the samples."""
    if found.samples == "rows":
        return found.rows
    return found.columns if found.is_fixed else list(dict.fromkeys([*found.rows, *found.columns]))


def oriented(found: Found, ids: Collection[str], suffix: str) -> Found:
    """With the samples in rows. `ids` are those of the feature table, and `suffix` may follow them here."""
    known = set(map(r_name, ids))
    axes = {"rows": found.rows, "columns": found.columns}
    n_known = {
        axis: sum(r_name(name.removesuffix(suffix)) in known for name in own) for axis, own in axes.items()
    }
    if not any(n_known.values()):
        for names in axes.values():
            if ending := common_suffix(names, set(ids)):
                raise fault(
                    found.name, f"its ids have the suffix {ending!r}. Strip it with strip_suffix={ending!r}."
                )
    side = found.samples or "rows"
    if n_known["rows"] != n_known["columns"] and not found.is_fixed:
        side = max(n_known, key=n_known.__getitem__)
    found = replace(found if side == "rows" else found.transposed(), samples=side)
    leave_out_other_samples(found, side == "rows")
    leave_out_row_numbers(found, side == "rows")
    return found


def as_outcomes(found: Found, empty: str | None) -> Any:
    """A DataFrame of samples by outcomes, with NaN for a gap. `found` has its samples in rows.

    What was not detected becomes 0, or among negative values the least of them. So does a blank, if `empty`
    is "zero" or "limit". With "missing", ND and dashes are gaps too.
    """
    values = found.values
    kinds = np.isnan(values) * Cell.BLANK if found.kinds is None else found.kinds
    is_below = kinds == Cell.BELOW_LIMIT
    values = np.where(is_below, SHARE_OF_LIMIT * values, values)
    is_undetected = is_below & np.isnan(values)
    to_gaps = "If they were not measured, pass empty='missing'."
    if empty != "missing":
        is_undetected |= _told(found, kinds == Cell.NOT_DETECTED, f"not detected. {to_gaps}")
    if empty in ("zero", "limit"):
        is_undetected |= _told(found, kinds == Cell.BLANK, f"not detected. {to_gaps}")
    _told(found, kinds == Cell.TEXT, "gaps, since they hold no number.")
    lowest = np.nan_to_num(values).min(0, initial=0.0)
    return as_frame(replace(found, values=np.where(is_undetected, lowest, values)))


def _told(found: Found, is_such: np.ndarray, taken_as: str) -> np.ndarray:
    """Say how these cells are taken, and return them."""
    if is_such.any():
        row, column = np.argwhere(is_such)[0]
        first = f"{found.locate(found.rows[row], found.columns[column])}. " if found.locate else ""
        names = listing(np.array(found.columns)[is_such.any(0)])
        found.say(f"{first}{is_such.sum()} such cells of {names} are taken as {taken_as}")
    return is_such
