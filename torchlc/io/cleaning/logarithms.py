"""Tables that hold logarithms: saying so, and turning them back into amounts."""

import math
import re

import numpy as np

from ...data.chemistry import is_chemistry
from ...data.logged import BASES, LARGEST_LOG, find_logs, is_closed, rounding_of
from ..found import Cell, Found
from ..source import fault
from ..text.numerals import SENTINELS

NOT_LOGGED = "no"
_FORM = re.compile(r"(?P<base>ln|log2|log10)(\+(?P<added>\d*\.?\d+(e-?\d+)?)|(?P<nonzero>-nonzero))?")
_CENTRED = {"clr": "ln", "rclr": "ln-nonzero"}
_IF_AMOUNTS = f"If they are amounts, pass logged={NOT_LOGGED!r}."


def check_logged(logged: object) -> None:
    if logged in (None, NOT_LOGGED, *_CENTRED) or (isinstance(logged, str) and _FORM.fullmatch(logged)):
        return
    raise ValueError(
        f"logged must be 'ln', 'log2', 'log10', 'clr', 'rclr' or 'no', not {logged!r}. Write 'log2+1' for "
        "log2(x + 1), and 'log2-nonzero' if zeros were left as 0."
    )


def settle_logs(found: Found, logged: str | None, takes_limits: bool) -> None:
    """`found` has its samples in rows. `takes_limits` says that a negative value may be a detection limit."""
    found.has_settled_scale = logged == NOT_LOGGED
    if logged == NOT_LOGGED or not found.values.size:
        return
    if logged is None:
        _tell_of_logs(found, takes_limits or is_chemistry(found.columns))
        return
    numbers = _plain_numbers(found)
    _check_form(found, numbers, logged)
    amounts = _undone(found, numbers, logged)
    found.values = np.where(np.isnan(numbers), found.values, amounts)


def _plain_numbers(found: Found) -> np.ndarray:
    """With NaN for codes, and for cells such as <0.5."""
    is_plain = ~np.isin(found.values, SENTINELS)
    if found.kinds is not None:
        is_plain &= found.kinds == Cell.NUMBER
    return np.where(is_plain, found.values, np.nan)


def _tell_of_logs(found: Found, takes_limits: bool) -> None:
    # Most tables end here, without a copy.
    if np.fmax.reduce(found.values, axis=None) > LARGEST_LOG:
        return
    is_unsigned = found.values.min() >= 0 and (found.kinds is None or not found.kinds.any())
    numbers = found.values if is_unsigned else _plain_numbers(found)
    if (logs := find_logs(numbers)) is None:
        return
    message = f"looks like {logs.cause}. {logs.remedy()}"
    n_negative = (numbers < 0).sum()
    n_positive = (numbers > 0).sum()
    # An instrument may state a limit for each measurement.
    may_be_limits = takes_limits and logs.form is None and 3 * n_negative < n_positive
    if n_negative and not may_be_limits:
        exit_for_limits = f" If the negative values are detection limits, pass logged={NOT_LOGGED!r}."
        raise fault(found.name, message + exit_for_limits * (takes_limits and logs.form is None))
    found.say(f"{message} Taken as amounts, logarithms give wrong effects. {_IF_AMOUNTS}")
    found.has_settled_scale = True


def _check_form(found: Found, numbers: np.ndarray, logged: str) -> None:
    """A new table may come raw, or logged in another way than the one that a model remembers."""
    known = numbers[np.isfinite(numbers)]
    is_raw = known.min(initial=0) >= 0 and is_closed(numbers)
    are_counts = known.min(initial=0) >= 0 and len(np.unique(known)) > 5 and (known == known.round()).all()
    if known.max(initial=0) > LARGEST_LOG or is_raw or are_counts:
        raise fault(
            found.name,
            f"is read with logged={logged!r}, but its values, up to {known.max():g}, look like counts or "
            f"shares with no logarithm taken. {_IF_AMOUNTS}",
        )
    logs = find_logs(numbers)
    if logs is None or logs.form is None:
        return
    given = _parsed(logged)
    proven = _parsed(logs.form)
    # Centring hides the base.
    has_other_base = given["base"] != proven["base"] and logs.form not in _CENTRED
    if has_other_base or (proven["nonzero"] and not given["nonzero"]) or _has_other_offset(given, proven):
        found.say(f"is read with logged={logged!r}, but looks like {logs.cause}. {logs.remedy()}")


def _has_other_offset(given: re.Match[str], proven: re.Match[str]) -> bool:
    return bool(proven["added"]) and float(given["added"] or 0) != float(proven["added"])


def _parsed(logged: str) -> re.Match[str]:
    form = _FORM.fullmatch(_CENTRED.get(logged, logged))
    assert form is not None
    return form


def _undone(found: Found, logs: np.ndarray, logged: str) -> np.ndarray:
    form = _parsed(logged)
    base = BASES[form["base"]]
    added = float(form["added"] or 0)
    powers = base**logs
    error = rounding_of(np.where(np.isfinite(logs), logs, 0.0))
    amounts = powers - added
    if added:
        # A zero must come back as one, though its logarithm was rounded.
        amounts[np.abs(logs - math.log(added, base)) <= np.minimum(error, 0.0051)] = 0.0
    if form["nonzero"]:
        amounts[logs == 0] = 0.0
    if (amounts < 0).any():
        raise fault(
            found.name,
            f"has {np.nanmin(logs):g}, which is less than a zero becomes under logged={logged!r}. Check what "
            f"was added before the logarithm; for nothing, pass logged={form['base']!r}.",
        )
    if logged in _CENTRED:
        return amounts / np.nansum(amounts, 1, keepdims=True).clip(1e-300)
    is_off = np.abs(amounts - amounts.round()) > 1.05 * powers * math.log(base) * error
    return amounts if is_off.any() else amounts.round()
