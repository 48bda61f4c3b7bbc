"""The proxes of the losses of a margin m. Each is ``m + step * miss``, where the miss is minus the slope."""

import math

import torch
from torch import Tensor

from ._scalar import log1p_exp

_NEWTON_STEPS = 5


def hinge_miss(margin: Tensor, step: Tensor | float, cap: Tensor | None = None) -> Tensor:
    """For ``max(1 - m, 0)²``, continued linearly where its slope would pass `cap`."""
    miss = ((1 - margin) / (step + 0.5)).relu()
    return miss if cap is None else miss.minimum(cap)


def logistic_miss(margin: Tensor, step: Tensor) -> Tensor:
    """For ``log(1 + exp(-m))``: the q in (0, 1) with ``q = sigmoid(-(margin + step q))``."""
    # Reflection keeps q <= 1/2, where the equation in log q is convex and well conditioned.
    mirrored = -margin - step
    flipped = margin < mirrored
    margin = torch.where(flipped, mirrored, margin)
    # Start from a bound on Lambert's W: Newton's method then falls monotonically to the root.
    log_step = step.detach().log()
    exponent = log_step - margin.detach()
    bound = log1p_exp(exponent.clamp_min(-30)).log() + (exponent + 30).clamp_max(0)
    log_q = (bound - log_step).clamp_max(-math.log(2))
    one = torch.ones_like(step)
    for _ in range(_NEWTON_STEPS):
        push = step * log_q.exp()
        moved = margin + push
        log_q = log_q.addcdiv(log1p_exp(moved) + log_q, one.addcmul(push, moved.sigmoid()), value=-1)
    q = log_q.exp()
    return torch.where(flipped, one - q, q)


def nearer_logistic_prox(v: Tensor, y: Tensor, step: Tensor, last: Tensor) -> Tensor:
    """One step from the `last` predictions towards the prox of v, on Jaakkola's quadratic bound."""
    half = (last / 2).abs().clamp_min(1e-4)
    return (v + step * (y - 0.5)) / (1 + step * half.tanh() / (4 * half))
