"""Numbers in a table that are plainly no abundance: totals, means, coordinates and the like."""

import re

import numpy as np

from ..data.chemistry import is_chemistry, is_concentration, split_unit
from .found import Found

_TOTAL = re.compile(r"(grand[ _.])?(totals?|sum)([ _.]?(\(.*\)|\[.*\]|(wt\.? ?)?%|reads|counts?))?", re.I)
# "Total N" is a part, unless it is the sum.
_MAYBE_TOTAL = re.compile(r".*(total|sum).*", re.IGNORECASE)
_STATISTIC = re.compile(
    r"mean|average|avg\.?|median|std?\.? ?dev\.?|standard deviation|min(imum)?|max(imum)?|variance",
    re.IGNORECASE,
)
_MEASURE = re.compile(
    r"(easting|northing|lat|latitude|lon|long|longitude|utm[ _]?[xyen]|depth|elevation|altitude"
    r"|porosity|density"
    r"|(gene|seq|sequence|effective|eff)?[ _.]?length|age|bmi|(?-i:pH|ph)|temperature|year|height|weight)"
    r"([ _.]?[(\[].*[)\]]|[ _.](m|cm|km|kg|ft|bp|ma|years?|from|to))?",
    re.IGNORECASE,
)
_NOT_ASSIGNED = re.compile(r"(UNMAPPED|UNINTEGRATED|UNGROUPED|READS_UNMAPPED)(\|.*)?|-1")
_LINEAGE = re.compile(r"(sk|[a-z])__")
_NO_CLADE = ("unknown", "unclassified", "unassigned")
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


def leave_out_other_samples(found: Found, were_rows: bool) -> None:
    """`found` has its samples in rows."""
    statistics = [name for name in found.rows if _STATISTIC.fullmatch(name)]
    found.leave_out(0, statistics * (len(statistics) < len(found.rows)), "a summary and no sample")
    if not were_rows:
        found.leave_out(
            0, [name for name in found.rows if _MEASURE.fullmatch(name)], "a measure and no sample"
        )


def leave_out_other_parts(found: Found, were_rows: bool) -> None:
    names = found.columns
    is_lineage = [bool(_LINEAGE.match(name)) or name.lower() in _NO_CLADE for name in names]
    first = is_lineage.index(True) if any(is_lineage) else 0
    leading = names[:first] if all(is_lineage[first:]) and any("|" in name for name in names[first:]) else []
    # In a PCL file the metadata comes first.
    leading += [name for name in found.above_text if name in names and name not in leading and not were_rows]
    found.leave_out(1, leading, "taken as metadata", _TO_KEEP)
    is_motus = any("mOTU" in name for name in found.columns)
    rest = [
        name for name in found.columns if _NOT_ASSIGNED.fullmatch(name) or (is_motus and name == "unassigned")
    ]
    found.leave_out(1, rest, "what was assigned to no part", _TO_KEEP)
    found.leave_out(
        1, [name for name in found.columns if _MEASURE.fullmatch(name)], "a measure and no part", _TO_KEEP
    )
    if is_chemistry(found.columns):
        others = [name for name in found.columns if not is_concentration(name)]
        found.leave_out(1, others, "no element or oxide", _TO_KEEP)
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
