"""The dual of a weighted L1 norm on the vectors that sum to 0. At a loss's gradient, that is `lambda_max`."""

import torch
from torch import Tensor

from .._support.checks import plain


def zero_sum_dual_norm(
    gradient: Tensor, weights: Tensor, barrier: Tensor | None = None, n_rounds: int | None = None
) -> Tensor:
    """``min_nu max_j |g_j + nu| / weights_j``: (..., p) to (..., 1).

    It is the least t at which the intervals ``g_j ± t weights_j`` meet. Each round moves t to where the two
    that are farthest apart do (Dinkelbach's method). A huge `barrier` (..., p) leaves a part out. With
    `n_rounds` it reads no value: equal weights need one round, and each further one about doubles the digits.
    """
    gradient, weights = torch.broadcast_tensors(gradient, weights)
    upper = gradient if barrier is None else gradient - barrier
    lower = gradient if barrier is None else gradient + barrier
    gradient = gradient.expand_as(upper)
    weights = weights.expand_as(upper)
    norm = torch.zeros_like(upper[..., :1])
    n_done = 0
    while n_done != n_rounds:
        high = upper.addcmul(norm, weights, value=-1).argmax(-1, keepdim=True)
        low = lower.addcmul(norm, weights).argmin(-1, keepdim=True)
        apart = gradient.gather(-1, high) - gradient.gather(-1, low)
        ratio = apart / (weights.gather(-1, high) + weights.gather(-1, low))
        # At the end one part may be both, by rounding.
        has_grown = ratio > norm
        norm = torch.where(has_grown, ratio, norm)
        n_done += 1
        if n_rounds is None and not plain(has_grown).any():
            break
    return norm
