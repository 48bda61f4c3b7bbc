"""Cells that hold no plain amount: blanks, and values under a detection limit."""

import re
from collections.abc import Mapping

import numpy as np

from ..._support.frames import listing
from ...data.chemistry import SHARE_OF_LIMIT, is_chemistry
from ..found import Cell, Found
from ..source import fault
from ..text.numerals import SENTINELS

EMPTY = ("zero", "limit", "missing")
LIMIT_ROW = re.compile(
    r"((lower|method)[ _])?(detection[ _]limits?|limits?[ _]of[ _]detection)|lod|m?dl|lld", re.I
)
_ABOUT_EMPTY = "Pass empty='zero' if that means absent, 'limit' if below the detection limit, or 'missing'."


def fill_gaps(found: Found, empty: str | None, trained: Mapping[str, float] | None = None) -> None:
    """`found` has its samples in rows. Afterwards all its values are 0 or more, or NaN for missing.

    With the limits of a `trained` model, no cell depends on the other samples.
    """
    limits = np.full(len(found.columns), np.nan)
    for name in [name for name in found.rows if LIMIT_ROW.fullmatch(name)]:
        limits = np.abs(found.values[found.rows.index(name)])
        found.leave_out(0, [name], "taken as the detection limits")
    values = found.values
    if not values.size:
        raise fault(found.name, "holds no abundances. For a taxonomy use read_taxonomy.")
    if 0 <= values.min() <= values.max() < np.inf and (found.kinds is None or not found.kinds.any()):
        return
    kinds = np.isnan(values) * Cell.BLANK if found.kinds is None else found.kinds
    is_sentinel = np.isin(values, SENTINELS)
    has_limits = empty == "limit" or bool(trained) or is_chemistry(found.columns)
    is_negative = (values < 0) & ~is_sentinel
    is_blank = kinds == Cell.BLANK
    _refuse(found, kinds == Cell.TEXT, ", where a number must be. Mend it, or name the parts with parts=.")
    _refuse(found, np.isinf(values), ". Abundances must be finite.", by_value=True)
    if empty is None:
        _refuse(found, is_blank, f". {_ABOUT_EMPTY}")
    if empty != "missing":
        _refuse(found, is_sentinel, ", a code for a missing value. Pass empty='missing', or mend it.")
    if (is_above := kinds == Cell.ABOVE_LIMIT).any():
        names = listing(np.array(found.columns)[is_above.any(0)])
        found.say(
            f"{is_above.sum()} values of {names} are above an upper limit, and are taken at that limit."
        )
    is_below = kinds == Cell.BELOW_LIMIT
    if has_limits:
        largest = np.where(values > 0, values, 0).max(0)
        too_high = ", which is too large for a detection limit. If it is a code for missing, clear the cell."
        _refuse(found, is_negative & (-values > 10 * largest) & (largest > 0), too_high, by_value=True)
        is_below |= is_negative | (kinds == Cell.NOT_DETECTED) | (is_blank & (empty == "limit"))
    else:
        hint = "If the table holds logarithms, name them with logged=."
        # Limits are never most of a table, and taking logarithms for them would turn their order round.
        if 2 * is_negative.sum() <= (values != 0).sum():
            hint += " If that stands for a value below a detection limit, pass empty='limit'."
        _refuse(found, is_negative, f". Abundances cannot be negative. {hint}", by_value=True)
        _refuse(found, (kinds == Cell.NOT_DETECTED) & (empty is None), f". {_ABOUT_EMPTY}")
    is_gap = ~is_below & (np.isnan(values) | is_sentinel)
    found.values = np.where(is_gap, 0.0 if empty == "zero" else np.nan, values)
    if is_below.any():
        _replace(found, is_below, limits, trained)


def _replace(
    found: Found, is_below: np.ndarray, limits: np.ndarray, trained: Mapping[str, float] | None
) -> None:
    """A cell without a limit of its own takes its part's: the stated one, or the column's least.

    For a trained model it is that of training. Where that had none, the cell is 0, for the model's own rule.
    """
    sizes = np.abs(found.values)
    least = np.where(sizes > 0, sizes, np.inf).min(0)
    if trained is not None:
        least = np.array([trained.get(name, 0.0) for name in found.columns])
    limits = np.where(limits > 0, limits, least)
    is_used = is_below.any(0) & np.isfinite(limits)
    found.limits = {found.columns[part]: float(limits[part]) for part in np.flatnonzero(is_used)}
    own = np.where(sizes > 0, sizes, limits)
    found.values = np.where(is_below, SHARE_OF_LIMIT * own, found.values)
    names = np.array(found.columns, dtype=object)
    found.say(
        f"{is_below.sum()} values of {listing(names[is_below.any(0)])} are below the detection limit, "
        f"and become {SHARE_OF_LIMIT} of their own part's limit."
    )
    found.leave_out(1, list(names[np.isinf(found.values).any(0)]), "never above the detection limit")


def _refuse(found: Found, is_bad: np.ndarray, cause: str, by_value: bool = False) -> None:
    if is_bad.any():
        index = tuple(np.argwhere(is_bad)[0])
        row, column = found.rows[index[0]], found.columns[index[1]]
        if found.locate is not None and not by_value:
            raise fault(found.name, found.locate(row, column) + cause)
        row, column = (row, column) if found.samples == "rows" else (column, row)
        raise fault(found.name, f"has {found.values[index]} for {row!r} in column {column!r}{cause}")
