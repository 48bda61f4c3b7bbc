"""Sequencing depth, which zero replacement leaks into the log-ratios."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_float, check_finite, check_nonnegative, check_shape, reject
from .._support.frames import as_pandas, check_frame, is_frame


def log_depth(counts: Any) -> Any:
    """The log of each sample's total, as a covariate: counts (..., n, p) to (..., n, 1).

    A DataFrame gives a DataFrame with the column "log_depth".
    """
    check_frame("counts", counts := as_pandas(counts))
    parts = as_float("counts", counts)
    check_shape("counts", parts, p=None)
    check_finite("counts", parts)
    check_nonnegative("counts", parts)
    totals = parts.sum(-1, keepdim=True)
    reject("counts", totals, totals == 0, "has an all-zero sample", "Remove it.")
    if is_frame(counts):
        return type(counts)(totals.log().numpy(), index=counts.index, columns=["log_depth"])
    return totals.log()


def hidden_depth(X: Tensor) -> Tensor:
    """The log depth (n,), up to a constant, behind log-ratios X (n, p) of counts; NaN where it is not seen.

    In a sample with zeros the least entry is the pseudocount, and the others are whole multiples of it.
    """
    logs = X - X.amin(-1, keepdim=True)
    multiples = logs.exp()
    # Larger counts do not survive float32.
    is_small = multiples < 2000
    is_whole = ((multiples - multiples.round()).abs() < 1e-2) | ~is_small
    has_counts = is_whole.all(-1) & (is_small & (multiples > 1.5)).any(-1)
    return torch.where(has_counts & ((logs == 0).sum(-1) > 1), logs.logsumexp(-1), torch.nan)
