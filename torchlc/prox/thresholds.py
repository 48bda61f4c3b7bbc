"""The proxes of the l1 norm and of the group norm."""

import torch
from torch import Tensor

from .._support.checks import as_float, as_labels, check_nonnegative
from ._scalar import nonzero_or_one, safe_sqrt


def _level(threshold: Tensor | float, like: Tensor) -> Tensor:
    level = as_float("threshold", threshold).to(like)
    check_nonnegative("threshold", level)
    return level


def soft_threshold(v: Tensor, threshold: Tensor | float) -> Tensor:
    """``sign(v) * max(|v| - threshold, 0)``, the prox of ``threshold * |v|``. The arguments broadcast."""
    level = _level(threshold, v)
    return torch.where(v.abs() >= level, v - level * v.sign(), 0.0)


def group_soft_threshold(v: Tensor, threshold: Tensor | float, groups: Tensor | None = None) -> Tensor:
    """``v_g * max(1 - threshold_g / ‖v_g‖, 0)``, the prox of ``sum_g threshold_g ‖v_g‖₂``.

    Shapes: v (..., m); groups (m,) labels, or None for one group; threshold a number or (..., G).
    """
    codes, levels = as_labels("groups", [0] * v.shape[-1] if groups is None else groups, v.shape[-1])
    codes = codes.to(v.device)
    wide = v.double()
    norm = safe_sqrt(wide.new_zeros(*v.shape[:-1], len(levels)).index_add(-1, codes, wide.square()))
    level = _level(threshold, wide)
    factor = torch.where(norm >= level, 1 - level / nonzero_or_one(norm), 0.0)
    return (wide * factor[..., codes]).to(v.dtype)
