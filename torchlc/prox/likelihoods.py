"""The proxes of the Poisson and multinomial losses, through Lambert's W."""

import torch
from torch import Tensor

_LAMBERT_STEPS = 6
_NORMALISER_STEPS = 16
# The share of the multinomial bound that is taken at the last point.
_LOCAL = 0.8


def prox_poisson(v: Tensor, y: Tensor, step: Tensor) -> Tensor:
    """For ``exp(z) - y z``: the z with ``z + step exp(z) = v + step y``."""
    return _log_lambert(v + step * y + step.log()) - step.log()


def prox_multinomial(v: Tensor, y: Tensor, step: Tensor) -> Tensor:
    """For ``logsumexp(z) - y'z`` over the last dimension, along which `step` is constant.

    With c the normaliser logsumexp(z), each ``z_k - c`` is a Poisson prox. Their exponentials' sum is convex
    in c and falls, so Newton's method rises from a lower bound to where that sum is 1.
    """
    normaliser = (v + step * y).amax(-1, keepdim=True) - step
    for _ in range(_NORMALISER_STEPS):
        shares = prox_poisson(v - normaliser, y, step).exp()
        slope = (shares / (1 + step * shares)).sum(-1, keepdim=True)
        normaliser = normaliser + (shares.sum(-1, keepdim=True) - 1) / slope
    return normaliser + prox_poisson(v - normaliser, y, step)


def nearer_multinomial_prox(v: Tensor, y: Tensor, step: Tensor, last: Tensor) -> Tensor:
    """One step from the `last` logits (..., K, n) towards the prox of v, on a diagonal bound."""
    shares = last.softmax(-2)
    # The first term bounds the Hessian at the last point, and the second allows for its growth.
    curvature = 2 * shares * (1 - shares) * _LOCAL + (1 - _LOCAL) / 2
    return (v + step * (curvature * last - shares + y)) / (1 + step * curvature)


def _log_lambert(target: Tensor) -> Tensor:
    """The t with ``t + exp(t) = target``. Newton's method falls to it from an upper bound."""
    root = torch.where(target > 1, target.clamp_min(1).log(), target).detach()
    for _ in range(_LAMBERT_STEPS):
        growth = root.exp()
        root = root - (root + growth - target) / (1 + growth)
    return root
