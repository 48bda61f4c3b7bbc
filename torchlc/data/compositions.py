"""The centred log-ratio transform."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_float, check_finite, check_nonnegative, check_positive, check_shape, plain
from .._support.eager import eager
from .._support.frames import as_pandas, check_frame, is_frame, listing, row_names
from .._support.memory import column_blocks
from ..exceptions import DataWarning, is_quiet, warn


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
    # One row of log-ratios has a negative entry.
    if not table[(0,) * (table.ndim - 1)].min().item() >= 0:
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


def log_shares(amounts: Tensor, floor: Tensor) -> Tensor:
    """The centred ``log(amounts / total + floor)``, (..., p). An empty sample has the floors alone."""
    totals = amounts.sum(-1, keepdim=True)
    logs = (amounts / torch.where(totals > 0, totals, 1.0) + floor).log()
    return logs - logs.mean(-1, keepdim=True)
