"""Telling whether a table holds logarithms, and which."""

import math
from typing import NamedTuple

import numpy as np

BASES = {"ln": math.e, "log2": 2.0, "log10": 10.0}
# No amount has a larger logarithm: 2 ** 50 is 1e15.
LARGEST_LOG = 50
# In the attrs of a DataFrame about whose scale all has been said.
SCALE_IS_SETTLED = "torchlc.scale_is_settled"
_MOST_ROWS = 200
_MOST_CELLS = 200_000
_MOST_SKEWNESS = 1.5
# Even in base 2 that is nine powers of ten, which no instrument spans.
_WIDEST_RANGE = 30
# So many of a sample's least values are searched for the steps of single reads.
_N_LEAST = 16
_NEGATED = "negated logarithms of shares, in which a larger value is a smaller share"


class Logs(NamedTuple):
    """Why a table looks logged. `form` is the `logged` of `read_table` that provably undoes it, if any."""

    cause: str
    form: str | None = None

    def remedy(self, verb: str = "Pass") -> str:
        if self.cause == _NEGATED:
            return "Change the sign of every value, or each effect will point the wrong way."
        if self.form == "clr":
            return f"{verb} logged='clr' to undo that, or 'log2' or 'log10' if the logarithms have that base."
        if self.form:
            return f"{verb} logged={self.form!r} to undo that."
        return (
            f"{verb} logged='ln', 'log2' or 'log10' to undo a logarithm, or 'log2+1' and so on if 1 was "
            "added first. Standardised values cannot be undone, and need the raw table."
        )


def find_logs(values: np.ndarray) -> Logs | None:
    """The marks of logarithms in a table (n, p), which may have NaN for gaps and -inf for the log of 0."""
    if values.size == 0 or np.fmax.reduce(values, axis=None) > LARGEST_LOG:
        return None
    n_rows = min(_MOST_ROWS, max(20, _MOST_CELLS // values.shape[1]))
    values = values[:: math.ceil(len(values) / n_rows)]
    values = values[np.isfinite(values).any(1)]
    known = values[np.isfinite(values)]
    if (known == known.round()).all():
        return None
    values = np.where(np.isfinite(values), values, np.nan)
    is_signed = known.min() < 0
    if not is_signed and is_closed(values):
        return None
    proven = (
        _centred_logs(values)
        or _logs_of_counts(known, has_gaps=len(known) < 0.95 * values.size)
        or _logs_of_shares(values)
        or _logs_of_scaled_counts(values)
        or _logs_of_filtered_shares(values)
        or _negated_logs(values)
    )
    return proven or (_signed_logs(values) if is_signed else _even_logs(values))


def is_closed(values: np.ndarray) -> bool:
    """Whether the samples are proportions or percentages as they stand."""
    totals = np.nansum(values, 1)
    return any(np.allclose(totals, whole, rtol=0.005) for whole in (1, 100))


def rounding_of(values: np.ndarray) -> np.ndarray:
    """How far each value may be from the true one, by its decimals. It is never finer than float32."""
    error = 1e-6 * np.maximum(np.abs(values), 1e-3)
    for decimals in range(8, 0, -1):
        is_rounded = np.abs(values - values.round(decimals)) < 1e-12
        error = np.where(is_rounded, np.maximum(error, 0.51 * 10.0**-decimals), error)
    return error


def _centred_logs(values: np.ndarray) -> Logs | None:
    sums = np.nansum(values, 1)
    sizes = np.nansum(np.abs(values), 1)
    if values.shape[1] < 3 or (np.abs(sums) > 0.005 * sizes).any():
        return None
    cause = "centred logarithms (CLR), since each sample sums to 0"
    # The robust CLR leaves an absent part at 0.
    if (values == 0).mean() > 0.03:
        return Logs(cause, "rclr")
    # Centring hides the base, unless the steps of single reads show it.
    base = _base_of_steps(values)
    return Logs(cause, base if base in ("log2", "log10") else "clr")


def _logs_of_counts(known: np.ndarray, has_gaps: bool) -> Logs | None:
    """Where the zeros have become gaps, a logarithm of 0 is one read, and not a zero plus 1."""
    distinct = np.unique(known)[:300]
    least = distinct[0]
    # The least may stand for zero, and a whole logarithm gives a whole power in any table.
    logs = distinct[1:][distinct[1:] != distinct[1:].round()]
    for name, base in BASES.items():
        powers = base**logs
        slack = powers * math.log(base) * rounding_of(logs)
        is_telling = (slack < 0.2) & (powers > 0.9)
        # The chance that other numbers would come as close to whole ones.
        if np.log10(2 * slack[is_telling]).sum() > -6 or (powers < 0.9).any():
            continue
        floor = float(f"{base**least:.2g}")
        for added in (1.0 if least == 0 and not has_gaps else 0.0, floor % 1):
            counts = powers - added
            if (np.abs(counts - counts.round()) <= slack)[is_telling].all():
                return Logs("logarithms of counts", _form(name, added))
    return None


def _logs_of_shares(values: np.ndarray) -> Logs | None:
    """Undone in the right way, all samples have one total."""
    if len(values) < 3 or values.shape[1] < 3:
        return None
    least = np.nanmin(values)
    spreads = {}
    for name, base in BASES.items():
        spreads[name] = _spread_of_totals(base**values)
        if least < 0 and (values == 0).any():
            spreads[f"{name}-nonzero"] = _spread_of_totals(np.where(values == 0, np.nan, base**values))
    form = min(spreads, key=spreads.__getitem__)
    # In few samples the totals can agree by chance.
    if spreads[form] >= min(0.03 if len(values) > 9 else 0.003, _spread_of_totals(values) / 5):
        return None
    return Logs("logarithms of shares", _form(form, _added(values, BASES[form])) if form in BASES else form)


def _logs_of_scaled_counts(values: np.ndarray) -> Logs | None:
    """Such as counts per million or over a size factor, of all parts or of some."""
    name = _base_of_steps(values)
    if name is None:
        return None
    return Logs("logarithms of normalised counts", _form(name, _added(values, BASES[name])))


def _base_of_steps(values: np.ndarray) -> str | None:
    """The base whose powers differ by whole reads within each sample, whatever was added or divided by."""
    samples = [np.unique(row[np.isfinite(row)])[:_N_LEAST] for row in values]
    samples = [row for row in samples if len(row) >= 5]
    if len(samples) < 3:
        return None
    # Padding with the last value adds steps of 0, which are ignored.
    least = np.array([np.pad(row, (0, _N_LEAST - len(row)), "edge") for row in samples])
    error = rounding_of(least)
    # A value such as 0 only seems to have fewer decimals than the others.
    error = np.minimum(error, 10 * np.median(error, 1, keepdims=True))
    votes = {}
    for name, base in BASES.items():
        powers = base**least
        votes[name] = _has_whole_steps(powers, powers * math.log(base) * error).sum()
    best = max(votes, key=votes.__getitem__)
    rivals = [count for name, count in votes.items() if name != best]
    rivals.append(_has_whole_steps(least, error).sum())
    return best if votes[best] >= max(3, len(least) / 5, 3 * max(rivals)) else None


def _has_whole_steps(amounts: np.ndarray, error: np.ndarray) -> np.ndarray:
    """For each ascending row, whether its steps are multiples of the least step, too closely for chance."""
    steps = np.diff(amounts)
    step_error = error[:, 1:] + error[:, :-1]
    place = np.where(steps > 0, steps, np.inf).argmin(1, keepdims=True)
    unit = np.take_along_axis(steps, place, 1).clip(1e-150)
    multiples = steps / unit
    slack = (step_error + multiples * np.take_along_axis(step_error, place, 1)) / unit
    is_telling = (slack < 0.2) & (steps > 0)
    np.put_along_axis(is_telling, place, False, 1)
    is_off = is_telling & (np.abs(multiples - multiples.round()) > slack)
    chance = np.where(is_telling, 2 * slack, 1.0).prod(1)
    return ~is_off.any(1) & (chance < 1e-3)


def _logs_of_filtered_shares(values: np.ndarray) -> Logs | None:
    """Without its rare parts a sample falls short of the whole, but none exceeds it."""
    if len(values) < 10:
        return None
    for name, base in BASES.items():
        added = _added(values, base)
        # With neither a pseudocount nor a negative value, the totals would be the only sign.
        if not added and np.nanmin(values) >= 0:
            continue
        amounts = base**values - added
        totals = np.nansum(amounts, 1)
        # A hundred amounts near 0 have powers near 1, which sum to 100 as well.
        if values.shape[1] * np.nanmin(amounts) > 0.2 * np.median(totals):
            continue
        # Shares of 1 differ too little from the logarithms of 1 more to tell.
        for whole in (100, 1e4, 1e6) if np.nanmin(values) >= 0 else (1, 100):
            middle, high, top = np.quantile(totals / whole, [0.5, 0.9, 1])
            if middle > 0.7 and high > 0.95 and top < 1.015:
                return Logs("logarithms of shares", _form(name, added))
    return None


def _negated_logs(values: np.ndarray) -> Logs | None:
    if len(values) < 5 or np.nanmin(values) < 0:
        return None
    totals = (np.nansum(base**-values, 1) for base in BASES.values())
    return Logs(_NEGATED) if any(np.allclose(own, 1, rtol=0.02) for own in totals) else None


def _spread_of_totals(values: np.ndarray) -> float:
    """Against what lies above the least value, so that a pseudocount plays no role."""
    low, high = np.quantile(np.nansum(values, 1), [0.1, 0.9])
    return float((high - low) / max(np.median(np.nansum(values - np.nanmin(values), 1)), 1e-300))


def _added(values: np.ndarray, base: float) -> float:
    """The pseudocount behind logarithms of shares."""
    least = np.nanmin(values)
    floor = float(f"{base**least:.1g}")
    is_round = abs(least - math.log(max(floor, 1e-300), base)) <= min(rounding_of(least), 0.0051)
    if is_round and ((values == least).mean() > 0.02 or least == 0):
        return floor
    total = np.median(np.nansum(base**values, 1))
    is_above_one = least > 0 and np.isclose(total - values.shape[1], [1, 100], rtol=0.01).any()
    return float(is_above_one)


def _form(name: str, added: float) -> str:
    return f"{name}+{added:g}" if added else name


def _signed_logs(values: np.ndarray) -> Logs | None:
    """Negative detection limits are a minority, and repeat within a part."""
    is_negative = values < 0
    if is_negative.sum() > max(2, (values > 0).sum()):
        return Logs("logarithms, since most of its values are negative")
    ordered = np.sort(np.where(is_negative, values, 0), 0)
    n_distinct = (np.diff(ordered, axis=0, append=0) != 0).sum(0)
    if n_distinct.max() > 4:
        return Logs("logarithms, since it has many different negative values")
    return _even_logs(values)


def _even_logs(values: np.ndarray) -> Logs | None:
    """Amounts have a long upper tail, and the larger parts vary more. Logarithms show neither."""
    positive = values[values > 0]
    if min(values.shape) < 5 or len(positive) < 50 or positive.max() < 2:
        return None
    if np.ptp(positive) > _WIDEST_RANGE:
        return None
    # Amounts near 1, without any zero, are as likely to be ratios to a standard.
    if np.median(positive) < 2.5 and values.min() > 0:
        return None
    skewness = ((positive - positive.mean()) ** 3).mean() / max(positive.std() ** 3, 1e-300)
    # A floor that most values lie on skews logarithms too, but leaves the largest close to it.
    is_narrow = values.shape[1] >= 20 and positive.max() < 6 * np.median(positive)
    if skewness > _MOST_SKEWNESS and not is_narrow:
        return None
    return Logs(f"logarithms, since its values are even and none is above {positive.max():.3g}")
