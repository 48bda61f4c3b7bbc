"""The proxes of the penalties.

A norm's prox is v less its projection onto the dual norm's ball (Moreau's identity). The solver wants that
projection itself, as the dual variable.
"""

import torch
from torch import Tensor

from .._support.checks import as_float, as_labels, check_nonnegative
from .._support.groups import Groups
from ._scalar import nonzero_or_one, safe_sqrt


def project_box(v: Tensor, radius: Tensor | float) -> Tensor:
    """Each entry, moved to within ``±radius``."""
    # clamp has no gradient in its bounds where they meet, at a radius of 0.
    return torch.where(v.abs() < radius, v, radius * v.sign())


def ball_factor(norm: Tensor, radius: Tensor | float) -> Tensor:
    """``min(1, radius / norm)``, which takes a vector of this norm into the ball."""
    is_inside = norm < radius
    # The inner choice keeps an infinite radius out of the gradient.
    return torch.where(is_inside, 1.0, torch.where(is_inside, 0.0 * norm, radius) / nonzero_or_one(norm))


def group_norms(v: Tensor, groups: Groups) -> Tensor:
    """(..., m) to (..., G), with a gradient of 0 at 0."""
    return safe_sqrt(groups.total(v * v))


def prox_l1(v: Tensor, threshold: Tensor | float) -> Tensor:
    """The prox of ``threshold * |v|``."""
    return v - project_box(v, threshold)


def prox_group_l2(v: Tensor, threshold: Tensor | float, norms: Tensor, groups: Groups) -> Tensor:
    """The prox of ``sum_g threshold_g ‖v_g‖₂``, given those `norms`."""
    return v * groups.spread(1 - ball_factor(norms, threshold))


def prox_ridge(v: Tensor, weight: Tensor | float) -> Tensor:
    """The prox of ``weight * v²/2``."""
    return v / (1 + weight)


def _level(threshold: Tensor | float, like: Tensor) -> Tensor:
    level = as_float("threshold", threshold).to(like)
    check_nonnegative("threshold", level)
    return level


def soft_threshold(v: Tensor, threshold: Tensor | float) -> Tensor:
    """``sign(v) * max(|v| - threshold, 0)``, the prox of ``threshold * |v|``. The arguments broadcast."""
    return prox_l1(v, _level(threshold, v))


def group_soft_threshold(v: Tensor, threshold: Tensor | float, groups: Tensor | None = None) -> Tensor:
    """``v_g * max(1 - threshold_g / ‖v_g‖, 0)``, the prox of ``sum_g threshold_g ‖v_g‖₂``.

    Shapes: v (..., m); groups (m,) labels, or None for one group; threshold a number or (..., G).
    """
    codes, levels = as_labels("groups", [0] * v.shape[-1] if groups is None else groups, v.shape[-1])
    partition = Groups(codes.to(v.device), len(levels))
    wide = v.double()
    return prox_group_l2(wide, _level(threshold, wide), group_norms(wide, partition), partition).to(v.dtype)
