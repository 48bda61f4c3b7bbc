"""Scalar building blocks that stay finite, in value and gradient, at their branch points."""

import torch
from torch import Tensor

_CUBIC_STEPS = 8


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root, with gradient 0 at 0."""
    positive = value > 0
    return torch.where(positive, value, 1.0).sqrt() * positive


def nonzero_or_one(value: Tensor) -> Tensor:
    """A divisor that leaves 0 / 0 as 0."""
    return value + value.logical_not()


def log1p_exp(x: Tensor) -> Tensor:
    """Exact to rounding with this threshold. `logsigmoid` would wait for all threads, however small x is."""
    return torch.nn.functional.softplus(x, threshold=40)


def cubic_root(shift: Tensor, target: Tensor) -> Tensor:
    """The root t >= max(shift, 0) of ``t²(t - shift) = target``, for target >= 0.

    Cardano's formula cancels near its branch point. Newton's method does not: the cubic is convex to
    the right of the root, and the start is an upper bound within a factor of 2.
    """
    fixed_shift = shift.detach()
    fixed_target = target.detach()
    cube = fixed_target ** (1 / 3)
    square = (fixed_target / nonzero_or_one(fixed_shift.abs())).sqrt()
    root = torch.where(fixed_shift < 0, torch.minimum(cube, square), fixed_shift + cube)
    # Working in units of the bound keeps the cube in range.
    unit = nonzero_or_one(root)
    root = root / unit
    shift = shift / unit
    target = target / unit / unit / unit
    for _ in range(_CUBIC_STEPS):
        root = root - (root * root * (root - shift) - target) / nonzero_or_one(root * (3 * root - 2 * shift))
    return root * unit
