"""Columns whose name or values suggest that they mean something other than their role.

Each such doubt could reverse a finding, so it is always said.
"""

import re
from typing import Any

import numpy as np

from ..data.events import as_events
from ..exceptions import DataWarning, warn

_NO_EVENT = re.compile(r"\b(censored|cnsr|alive|living|survived|survivor|event free)\b")
# Programs disagree on these: in many a 1 is the event.
_MAYBE_NO_EVENT = re.compile(r"\b(cens|censor|censoring|censorship)\b")
_BOTH_WAYS = re.compile(r"\b(not|non|dead|died|death|or)\b")
_NAMES_A_STATE = re.compile(r".*(dead|die|death|deceased|event|fail|relapse|aliv|liv|surviv|censor).*", re.I)
_BASES = {r"\b(log ?10|lg)\b": 10.0, r"\blog ?2\b": 2.0, r"\bln\b": np.e}
_LOG_WORD = re.compile(r"\b(log\d*|logs|lg|ln|ct|cq)\b")
# Logs of counts of cells, and the cycles of a qPCR, lie in this range and within this factor of each other.
_LOG_RANGE = (3, 45)
_NARROW = 2
# Exposures seldom differ by a factor of over 1,000, whose log this is.
_WIDEST_OFFSET = 7


def _words(column: Any) -> str:
    """Its name, in lower case and with spaces between the words."""
    name = str(getattr(column, "name", None) or "")
    return re.sub(r"(?<=[a-z\d])(?=[A-Z])|[\W_]+", " ", name).lower()


def _is_yes_or_no(event: Any) -> bool:
    """Cells such as "dead" and "alive" say what they mean, whatever the column is called."""
    return not any(isinstance(cell, str) and _NAMES_A_STATE.fullmatch(cell) for cell in set(event))


def marks_censoring(event: Any) -> bool:
    """Whether a Series' name says that a 1, or a yes, is a sample without the event."""
    words = _words(event)
    return bool(_NO_EVENT.search(words) and not _BOTH_WAYS.search(words) and _is_yes_or_no(event))


def warn_of_event_name(event: Any) -> None:
    words = _words(event)
    if (_NO_EVENT.search(words) or _MAYBE_NO_EVENT.search(words)) and _is_yes_or_no(event):
        warn(
            f"By its name, {str(event.name)!r} may mark censoring, but 1 and yes are taken as the event. If "
            "they mean that a sample was censored, every hazard ratio is reversed: swap the codes. If not, "
            "rename it.",
            DataWarning,
        )


def warn_of_one_sided_gaps(time: Any, event: Any) -> None:
    """Samples without a time or a status are left out, which is harmless only if that strikes at random."""
    try:
        status = np.asarray(as_events(event), dtype=float)
    except ValueError:
        # Such words are refused later, if their samples are used.
        return
    has_time = ~np.asarray(time.isna())
    for code, what, other in ((0, "censored samples", "an event"), (1, "samples with an event", "censoring")):
        own = has_time[status == code]
        others = has_time[status == 1 - code]
        if len(own) > 1 and len(others) and own.mean() < others.mean() / 2:
            warn(
                f"{(~own).sum()} of the {len(own)} {what} have no value of {str(time.name)!r}, and are left "
                "out. That biases the result. Put each sample's follow-up in that column, whether it ends "
                f"in {other} or not.",
                DataWarning,
            )
    n_blank = int((np.isnan(status) & has_time).sum())
    if n_blank > 1 and not (status == 0).any():
        warn(
            f"{str(event.name)!r} is empty for {n_blank} of the samples, which are left out, and all others "
            "have the event. If empty means censored, that biases the result: write 0 there.",
            DataWarning,
        )


def totals_as_amounts(totals: Any) -> Any:
    """The Series, without a logarithm that its name states. One that only looks logged is warned of."""
    if totals.dtype.kind not in "iuf" or not totals.max() <= _LOG_RANGE[1]:
        return totals
    name = str(totals.name or "totals")
    words = _words(totals)
    for pattern, base in _BASES.items():
        if re.search(pattern, words):
            warn(
                f"By its name, {name!r} holds logarithms to the base {base:.3g}, so they are undone. If it "
                "holds the amounts themselves, rename it.",
                DataWarning,
            )
            return base ** totals.astype(float)
    is_narrow = _LOG_RANGE[0] <= totals.min() < totals.max() < _NARROW * totals.min()
    if is_narrow or _LOG_WORD.search(words):
        warn(
            f"{name!r} runs from {totals.min():.3g} to {totals.max():.3g}, and looks like logarithms or "
            "like the cycles of a qPCR. It is taken as amounts all the same. If it is not, the effects are "
            "not absolute, and may have the wrong sign: write the amounts there, or put log10, log2 or ln "
            "in its name.",
            DataWarning,
        )
    return totals


def warn_of_unlogged_offset(offset: Any) -> None:
    is_wide = offset.min() > 0 and offset.max() - offset.min() > _WIDEST_OFFSET
    if is_wide and not _LOG_WORD.search(_words(offset)):
        warn(
            f"{str(offset.name or 'offset')!r} runs from {offset.min():.3g} to {offset.max():.3g}, and "
            "looks like the exposure itself. It is taken as the log of the exposure. If it is not, write "
            "the logs there.",
            DataWarning,
        )
