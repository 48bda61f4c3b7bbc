"""Bounds on the coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.batched import Batched
from .._support.checks import as_float, plain
from .._support.component import like, store
from .._support.frames import align_rows, row_names
from .base import Penalty
from .summands import Summand

# A solution lies this close to a bound that holds it, as a share of its largest coefficient.
_ROUNDING = 1e-11


class Bounds(Penalty):
    """``lower <= b <= upper``, as a term to add to a penalty: ``L1() + Bounds(lower, upper)``.

    It is 0 within the bounds and infinite outside, so neither lam nor a multiplier changes it. The bounds are
    in the units of `Fit.coef`, also under `standardize`, and hold for each class or outcome. Under a zero
    sum, some part must be free to fall for another to rise.

    Args:
        lower, upper: Numbers, or (..., p). None and infinity mean no bound.
    """

    _is_built_in = True
    lower: Tensor | float
    upper: Tensor | float

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        self._part_names = row_names(lower) or row_names(upper)
        upper = align_rows("upper", upper, self._part_names, "parts as lower")
        store(self, "lower", _without_none(lower, -math.inf))
        store(self, "upper", _without_none(upper, math.inf))
        lower = as_float("lower", self.lower).detach()
        upper = as_float("upper", self.upper).detach().to(lower.device)
        try:
            lower, upper = torch.broadcast_tensors(lower, upper)
        except RuntimeError:
            raise ValueError(
                f"lower has shape {tuple(lower.shape)} and upper {tuple(upper.shape)}, which do not "
                "broadcast. Pass a number, or an entry for each part."
            ) from None
        check_order(lower, upper)

    def value(self, z: Tensor) -> Tensor:
        """0 where z (..., p) lies within the bounds, and else infinity: (...)."""
        z = as_float("z", z)
        is_outside = (z < like(self.lower, z)) | (z > like(self.upper, z))
        return torch.where(is_outside, torch.inf, torch.zeros_like(z)).sum(-1)

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """``min(max(v, lower), upper)``, whatever the step. v is (..., p)."""
        self._check_prox(step)
        v = as_float("v", v)
        return v.clamp(like(self.lower, v), like(self.upper, v))

    def _summands(self) -> list[Summand]:
        return [Summand(self, "bounds")]


def _without_none(bound: Any, infinity: float) -> Any:
    if bound is None:
        return infinity
    return [_without_none(own, infinity) for own in bound] if isinstance(bound, list | tuple) else bound


def check_order(lower: Tensor, upper: Tensor) -> None:
    is_bad = plain(~(lower <= upper) | (lower == math.inf) | (upper == -math.inf))
    if is_bad.any():
        place = f" at index {is_bad.nonzero()[0].tolist()}" if is_bad.ndim else ""
        raise ValueError(
            f"Bounds leave no value{place}: lower is above upper there, or one of them is NaN. For no bound, "
            "pass None, or -inf for lower and inf for upper."
        )


@dataclass
class Box(Batched):
    """All the bounds of a penalty together. In a `Problem` both are (B or 1, p)."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def within_all(cls, boxes: Sequence["Box"]) -> "Box":
        lower = boxes[0].lower
        upper = boxes[0].upper
        for box in boxes[1:]:
            lower = lower.maximum(box.lower)
            upper = upper.minimum(box.upper)
        return cls(lower, upper)

    @property
    def holds_zero(self) -> bool:
        """Whether the empty model lies within the bounds of every member."""
        return bool(plain((self.lower <= 0) & (self.upper >= 0)).all())

    def divided(self, unit: Tensor) -> "Box":
        """The bounds on ``b / unit``. A unit of 0 leaves none."""

        def divide(bound: Tensor, infinity: float) -> Tensor:
            is_bound = bound.isfinite() & (unit != 0)
            return torch.where(
                is_bound, bound.masked_fill(bound.isinf(), 0) / unit.masked_fill(unit == 0, 1), infinity
            )

        return Box(divide(self.lower, -math.inf), divide(self.upper, math.inf))

    def snapped(self, coef: Tensor) -> Tensor:
        """The coefficients within the bounds, and on any that they miss by rounding alone."""
        rounding = max(_ROUNDING, 4 * torch.finfo(coef.dtype).eps) * coef.detach().abs().amax(
            -1, keepdim=True
        )
        # An exact 0 stays one, however near a bound may lie.
        rounding = rounding * (coef != 0)
        coef = torch.where(coef <= self.lower + rounding, self.lower, coef)
        return torch.where(coef >= self.upper - rounding, self.upper, coef)
