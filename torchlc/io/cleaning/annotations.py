"""Numbers in a table that are plainly no abundance: totals, means, coordinates and the like."""

import re
from collections.abc import Callable, Collection
from functools import partial
from string import ascii_uppercase
from typing import Any

import numpy as np

from ..._support.frames import listing
from ...data.chemistry import is_chemistry, is_concentration, split_unit
from ..found import Found
from ..text.cells import ABOUT_PEAKS, MASS_TO_CHARGE
from .limits import LIMIT_ROW

_TOTAL = re.compile(r"(grand[ _.])?(totals?|sum)([ _.]?(\(.*\)|\[.*\]|(wt\.? ?)?%|reads|counts?))?", re.I)
# "Total N" is a part, unless it is the sum.
_MAYBE_TOTAL = re.compile(r".*(total|sum).*", re.IGNORECASE)
_STATISTICS: dict[str, Callable[..., Any]] = {
    r"mean|average|avg\.?": np.nanmean,
    "median": np.nanmedian,
    r"sd|std?\.? ?(dev\.?)?|standard deviation": partial(np.nanstd, ddof=1),
    "min(imum)?": np.nanmin,
    "max(imum)?": np.nanmax,
}
_LENGTH = re.compile(r"(gene|seq|sequence|effective|eff)?[ _.]?length", re.IGNORECASE)
_MEASURE = re.compile(
    r"(easting|northing|lat|latitude|lon|long|longitude|utm[ _]?[xyen]|depth|elev|elevation|altitude"
    r"|[xyz][ _.]?(coo|coord|coordinate|pos|utm)s?|coord(inate)?[ _.]?[xyz]|porosity|density"
    r"|(gene|seq|sequence|effective|eff)?[ _.]?length|age|bmi|(?-i:pH|ph)|temperature|year|height|weight)"
    r"([ _.]?[(\[].*[)\]]|[ _.](m|cm|km|kg|ft|bp|ma|years?|from|to))?",
    re.IGNORECASE,
)
_NOT_ASSIGNED = re.compile(
    r"(UNMAPPED|UNINTEGRATED|UNGROUPED|READS_UNMAPPED)(\|.*)?|-1|cannot be assigned to a .*"
    r"|belong to a .* with less than .*"
    r"|__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
)
# What R, readr and pandas call a column of row numbers when they read it back.
_ROW_NUMBER = re.compile(r"X(\.\d+)?|\.\.\.1|Unnamed: 0(\.\d+)?|index|row([ _.]?names)?")
# With fewer rows, a part may count them by chance.
_ROWS_TO_COUNT = 8
_LINEAGE = re.compile(r"(sk|[a-z])__")
_NO_CLADE = ("unknown", "unclassified", "unassigned", "other")
# What each program calls the reads that it gave to no part, by the label above its ids.
_REST_BY_CORNER = {"consensus_taxonomy": "unassigned", "motu": "unassigned", "taxonomy_id": "0"}
_REST_BY_CORNER |= {"taxon_name": "unclassified", "genome": "unmapped", "lineage": "unclassified"}
_TO_KEEP = "Name the parts with parts= to decide yourself."


def leave_out_totals(found: Found, axes: tuple[int, ...]) -> None:
    for axis in axes:
        for name in [name for name in (found.rows, found.columns)[axis] if _MAYBE_TOTAL.fullmatch(name)][
            ::-1
        ]:
            own = found.values.take((found.rows, found.columns)[axis].index(name), axis)
            is_sum = np.allclose(2 * own, np.nansum(found.values, axis), rtol=1e-3)
            if is_sum or _TOTAL.fullmatch(name):
                found.leave_out(axis, [name], "the sum of the others" if is_sum else "named as a total")


def leave_out_row_numbers(found: Found, were_rows: bool) -> None:
    """`found` has its samples in rows, so a column of the file may be either a part or a sample."""
    columns, names = (found.values, found.columns) if were_rows else (found.values.T, found.rows)
    if len(columns) < 3:
        return
    # Sorting or filtering the rows leaves their numbers distinct.
    named = [k for k, name in enumerate(names) if _ROW_NUMBER.fullmatch(name)]
    counters = {k for k in named if _numbers_rows(columns[:, k], k == 0 and "Y" not in names)}
    if len(columns) >= _ROWS_TO_COUNT:
        starts = np.flatnonzero(columns[-1] == columns[0] + len(columns) - 1)
        counters |= {int(k) for k in starts if (np.diff(columns[:, k]) == 1).all()}
    remedy = _TO_KEEP * were_rows
    found.leave_out(int(were_rows), [names[k] for k in sorted(counters)], "a count of the rows", remedy)


def _numbers_rows(column: np.ndarray, leads: bool) -> bool:
    """`leads` says that it stands first, where R puts the row numbers, and is not the X of X, Y and Z."""
    is_distinct = len(np.unique(column)) == len(column) and (column == column.round()).all()
    is_in_order = len(column) >= _ROWS_TO_COUNT and (np.diff(column) > 0).all()
    is_in_place = len(column) >= _ROWS_TO_COUNT and leads
    return bool(is_distinct and (is_in_order or is_in_place or column.max() <= 2 * len(column)))


def leave_out_other_samples(found: Found, were_rows: bool) -> None:
    """`found` has its samples in rows. A dog may be called Max, so a summary must also have its values."""
    named = {
        name: f
        for name in found.rows
        for pattern, f in _STATISTICS.items()
        if re.fullmatch(pattern, name, re.I)
    }
    rows = [name not in named and not LIMIT_ROW.fullmatch(name) for name in found.rows]
    if named and sum(rows) > 1:
        others = np.nan_to_num(found.values[rows])
        own = dict(zip(found.rows, found.values, strict=True))
        agrees = {
            name: np.isclose(own[name], statistic(others, axis=0), rtol=0.05).mean() > 0.7
            for name, statistic in named.items()
        }
        # Only these few names are ever a sample's.
        summaries = [
            name
            for name in named
            if agrees[name] or name.lower() not in ("min", "max", "sd", "st", "std") or any(agrees.values())
        ]
        found.leave_out(0, summaries, "a summary and no sample")
    if not were_rows:
        found.leave_out(
            0, [name for name in found.rows if _LENGTH.fullmatch(name)], "a measure and no sample"
        )
        # A sample may be called RT, for room temperature. Beside a column of m/z it is not.
        if any(map(MASS_TO_CHARGE.fullmatch, found.rows)) or sum(map(_is_about_peaks, found.rows)) > 1:
            found.leave_out(0, list(filter(_is_about_peaks, found.rows)), "about the peaks and no sample")


def _is_about_peaks(name: str) -> bool:
    return bool(ABOUT_PEAKS.fullmatch(name))


def leave_out_other_parts(found: Found, were_rows: bool, known: Collection[str] = ()) -> None:
    """A table for a trained model needs no guess: its parts are `known`, and the model ignores all others."""
    if not set(known).isdisjoint(found.columns):
        return
    found.leave_out(1, _leading_metadata(found, were_rows), "taken as metadata", _TO_KEEP)
    own_word = _REST_BY_CORNER.get(found.corner.lstrip("#").lower().replace(" ", "_"))
    # A long table may have it once for each rank, which then follows in brackets.
    rest = [n for n in found.columns if _NOT_ASSIGNED.fullmatch(n) or n.partition(" (")[0] == own_word]
    found.leave_out(1, rest, "what was assigned to no part", _TO_KEEP)
    is_map = {"X", "Y"} <= set(found.columns) and any(
        map(is_concentration, set(found.columns) - set(ascii_uppercase))
    )
    measures = [name for name in found.columns if _MEASURE.fullmatch(name) or (is_map and name in ("X", "Y"))]
    found.leave_out(1, measures, "a measure and no part", _TO_KEEP)
    if is_chemistry(found.columns):
        _sift_chemistry(found)


def _leading_metadata(found: Found, were_rows: bool) -> list[str]:
    """In a PCL file the metadata comes first, and then lineages, or shares that make a whole."""
    names = found.columns
    is_lineage = [bool(_LINEAGE.match(name)) or name.lower().startswith(_NO_CLADE) for name in names]
    first = is_lineage.index(True) if any(is_lineage) else 0
    if all(is_lineage[first:]) and any("|" in name for name in names[first:]):
        return names[:first]
    if were_rows or not found.has_text_rows or is_chemistry(names):
        return []
    totals = np.nan_to_num(found.values)[:, ::-1].cumsum(1)[:, ::-1]
    is_whole = np.isclose(totals, 1, rtol=0.02).all(0) | np.isclose(totals, 100, rtol=0.02).all(0)
    if not is_whole.any():
        found.say(
            f"may have metadata among its rows of numbers too, which begin {listing(names[:3])}. {_TO_KEEP}"
        )
    return names[: is_whole.argmax()]


def _sift_chemistry(found: Found) -> None:
    """No list of substances is complete, so an unknown name goes only if something else speaks against it."""
    known = [name for name in found.columns if is_concentration(name)]
    all_have_units = all(split_unit(name)[1] for name in known)
    column = dict(zip(found.columns, found.values.T, strict=True))
    unknown = [name for name in found.columns if name not in known]
    others = [
        name
        for name in unknown
        if all_have_units or re.search(r"(?i)[#/]|\bno\b", name) or (column[name] < 0).mean() > 0.5
    ]
    found.leave_out(1, others, "no concentration", _TO_KEEP)
    if kept := [name for name in unknown if name not in others]:
        found.say(
            f"has {listing(kept)} among its elements and oxides, and takes that for parts too. {_TO_KEEP}"
        )
    found.leave_out(1, _conversions(found), "a multiple of another column", _TO_KEEP)


def _conversions(found: Found) -> list[str]:
    """Columns such as Ti beside TiO2, which would count twice."""
    with np.errstate(all="ignore"):
        logs = np.log(found.values[(found.values > 0).all(1)])
    if len(logs) < 5:
        return []
    is_copy = np.triu(np.ptp(logs[:, :, None] - logs[:, None], axis=0) < 1e-3, 1).any(0) & (
        np.ptp(logs, axis=0) > 0
    )
    return [name for name, flag in zip(found.columns, is_copy, strict=True) if flag]


def note_units(found: Found) -> None:
    units = {
        re.sub(r"wt|\W(?<!%)", "", (unit or "").lower())
        for unit in (*found.units, *(split_unit(name)[1] for name in found.columns))
    }
    if len(units - {""}) > 1:
        found.say(
            f"has the units {', '.join(sorted(units - {''}))}, which stay as they are. A column's "
            "unit changes only the intercept of a log-contrast model."
        )
    elif found.units:
        found.say("the row of units is left out.")
