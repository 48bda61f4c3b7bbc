"""The centred log-ratio transform, and telling whether a table has been logged."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_float, check_finite, check_nonnegative, check_positive, check_shape, plain
from .._support.eager import eager
from .._support.frames import as_pandas, check_frame, is_frame, listing, row_names
from .._support.memory import column_blocks
from ..exceptions import DataWarning, is_quiet, warn

BASES = {"ln": math.e, "log2": 2.0, "log10": 10.0}
# No amount has a larger logarithm: 2 ** 50 is 1e15.
LARGEST_LOG = 50
# In the attrs of a DataFrame about whose scale all has been said.
SCALE_IS_SETTLED = "torchlc.scale_is_settled"
_MOST_ROWS, _MOST_CELLS = 200, 200_000


@eager
def clr(counts: Any, pseudocount: Any = 0.5) -> Any:
    """The centred log-ratios ``log x - mean(log x)``, after zeros have become the pseudocount.

    Differentiable in the positive counts and in the pseudocount.

    Args:
        counts: (..., p) counts, proportions or concentrations, as a tensor, an array or a DataFrame.
        pseudocount: A positive number, or a tensor that broadcasts against `counts`.

    Returns:
        A tensor (..., p), or a DataFrame for a DataFrame. Integer counts give float64.
    """
    # A Polars frame without ids has always given a tensor.
    counts = frame if row_names(frame := as_pandas(counts)) is not None else counts
    check_frame("counts", counts)
    parts = as_float("counts", counts)
    check_shape("counts", parts, p=None)
    check_finite("counts", parts)
    check_nonnegative("counts", parts)
    fill = as_float("pseudocount", pseudocount)
    if fill.ndim and fill.device != parts.device and isinstance(pseudocount, Tensor):
        raise ValueError(
            f"pseudocount is on {fill.device} and counts on {parts.device}. Move them to one device."
        )
    fill = fill.to(parts.device, torch.float64)
    try:
        torch.broadcast_shapes(fill.shape, parts.shape)
    except RuntimeError:
        raise ValueError(
            f"pseudocount must broadcast against counts {tuple(parts.shape)}, "
            f"but has shape {tuple(fill.shape)}."
        ) from None
    check_finite("pseudocount", fill)
    check_nonnegative("pseudocount", fill)
    zero = parts == 0
    if plain(zero).any():
        _check_zeros(parts, fill, counts.index if is_frame(counts) else None)
    logs = torch.where(zero, fill, parts.double()).log()
    ratios = (logs - logs.mean(-1, keepdim=True)).to(parts.dtype)
    if not is_frame(counts):
        return ratios
    if ratios.requires_grad:
        raise TypeError("A DataFrame cannot carry the pseudocount's gradient. Pass counts.to_numpy().")
    return type(counts)(ratios.numpy(), index=counts.index, columns=counts.columns)


def _check_zeros(parts: Tensor, fill: Tensor, ids: Any) -> None:
    check_positive("pseudocount", fill)
    empty = plain(parts.sum(-1) == 0)
    if empty.any():
        where = listing(ids[empty.numpy()]) if ids is not None else f"index {empty.nonzero()[0].tolist()}"
        raise ValueError(f"counts has an all-zero sample at {where}, which is no composition. Remove it.")
    # A zero stands for less than anything that was seen.
    positive = parts > 0
    share = plain((positive & (parts < fill)).sum() / positive.sum()).max()
    if share > 0.25:
        warn(
            f"pseudocount is larger than {float(share):.0%} of the positive values in counts, so it swamps "
            "the data. For proportions, pass about half the smallest positive value, or use torchlc.prepare.",
            DataWarning,
        )


def column_deviations(X: Tensor, weight: Tensor) -> Tensor:
    """The standard deviations (B, p) of X (B or 1, n, p) under weights (B or 1, n) that sum to 1.

    A constant column gets the largest of the others', or it would be free of any penalty scaled by these.
    """
    # A shared X reads all the weights for each block, so its blocks are no narrower than those are many.
    blocks = column_blocks(X, max(16, len(weight) // len(X)))
    variances = [_variances(X[..., block], weight) for block in blocks]
    variance = torch.cat(variances, -1) if len(blocks) > 1 else variances[0]
    largest = variance.amax(-1, keepdim=True)
    return torch.where(variance > 0, variance, largest + (largest == 0)).sqrt()


def _variances(X: Tensor, weight: Tensor) -> Tensor:
    """Exactly 0 for a column that is constant but for rounding."""
    is_shared = len(X) < len(weight)
    centre = (weight.mean(0, keepdim=True) if is_shared else weight).unsqueeze(1).detach() @ X.detach()
    centred = X - centre
    mean, square = (
        weight @ t[0] if is_shared else (weight.unsqueeze(1) @ t)[:, 0] for t in (centred, centred.square())
    )
    variance = square - mean.square()
    return variance * (variance > 1e-13 * square + 1e-26 * centre[:, 0].square())


def unlogged_kind(X: Tensor) -> str | None:
    """What X (..., n, p) has the marks of, if that is counts or proportions."""
    table = plain(X)
    if table.numel() == 0 or table.shape[-1] < 3:
        return None
    table = table[(0,) * (table.ndim - 2)][:256]
    if not table.min() >= 0:
        return None
    table = table.double()
    totals = table.sum(-1)
    # A network's sigmoids sum to 100 if there are 200 of them, but none is above 1.
    wholes = (1, 100) if table.max() > 1 else (1,)
    if any(((totals - whole).abs() <= 0.02 * whole).all() for whole in wholes):
        return "proportions"
    return "raw counts" if table.max() >= 5 and not (2 * table).frac().any() else None


def warn_if_unlogged(X: Tensor) -> None:
    # What carries a gradient is a network's features, which may sum to 1 or to 100 by chance.
    if not is_quiet() and X.grad_fn is None and (kind := unlogged_kind(X)):
        warn(f"X looks like {kind}, with no log taken. Pass torchlc.clr(X).", DataWarning)


class Logs(NamedTuple):
    """Why a table looks logged. `form` is the `logged` of `read_table` that provably undoes it, if any."""

    cause: str
    form: str | None = None

    def remedy(self, verb: str = "Pass") -> str:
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
    proven = _centred_logs(values) or _logs_of_counts(known) or _logs_of_shares(values)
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
    sums, sizes = np.nansum(values, 1), np.nansum(np.abs(values), 1)
    if values.shape[1] < 3 or (np.abs(sums) > 0.005 * sizes).any():
        return None
    cause = "centred logarithms (CLR), since each sample sums to 0"
    # The robust CLR leaves an absent part at 0.
    if (values == 0).mean() > 0.03:
        return Logs(cause, "rclr")
    # Centring hides the base, unless a sample's amounts are whole multiples of its least.
    above_least = (values - np.nanmin(values, 1, keepdims=True))[np.isfinite(values)]
    if np.isclose(above_least, 0).sum() > 2 * len(values):
        for name in ("log2", "log10"):
            multiples = BASES[name] ** np.unique(above_least.round(2))[1:6]
            if len(multiples) == 5 and np.allclose(multiples, multiples.round(), rtol=0.015):
                return Logs(cause, name)
    return Logs(cause, "clr")


def _logs_of_counts(known: np.ndarray) -> Logs | None:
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
        for added in (1.0 if least == 0 else 0.0, floor % 1):
            counts = powers - added
            if (np.abs(counts - counts.round()) <= slack)[is_telling].all():
                return Logs("logarithms of counts", _form(name, added))
    return None


def _logs_of_shares(values: np.ndarray) -> Logs | None:
    """Undone in the right way, all samples have one total."""
    if len(values) < 3 or values.shape[1] < 3:
        return None
    least, spreads = np.nanmin(values), {}
    for name, base in BASES.items():
        spreads[name] = _spread_of_totals(base**values)
        if least < 0 and (values == 0).any():
            spreads[f"{name}-nonzero"] = _spread_of_totals(np.where(values == 0, np.nan, base**values))
    form = min(spreads, key=spreads.__getitem__)
    # In few samples the totals can agree by chance.
    if spreads[form] >= min(0.03 if len(values) > 9 else 0.003, _spread_of_totals(values) / 5):
        return None
    return Logs("logarithms of shares", _form(form, _added(values, BASES[form])) if form in BASES else form)


def _spread_of_totals(values: np.ndarray) -> float:
    """Against what lies above the least value, so that a pseudocount plays no role."""
    low, high = np.quantile(np.nansum(values, 1), [0.1, 0.9])
    return float((high - low) / max(np.nansum(values - np.nanmin(values), 1).mean(), 1e-300))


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
    skewness = ((positive - positive.mean()) ** 3).mean() / max(positive.std() ** 3, 1e-300)
    if skewness > _MOST_SKEWNESS:
        return None
    return Logs(f"logarithms, since its values are even and none is above {positive.max():.3g}")


_MOST_SKEWNESS = 1.5
