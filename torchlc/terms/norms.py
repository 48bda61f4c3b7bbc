"""The terms of the built-in penalties, and of the constraint."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..prox._scalar import nonzero_or_one, safe_sqrt
from .base import Groups, Jacobian, Unweighted
from .batched import gather


@dataclass
class AbsoluteTerm(Unweighted):
    """``sum_j level_j |r_j|``."""

    level: Tensor

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        dual = v / step
        if torch.is_inference_mode_enabled():
            return dual.clamp(-self.level, self.level)
        # clamp has no gradient in its bounds where they meet, at a level of 0.
        return torch.where(dual.abs() < self.level, dual, self.level * dual.sign())

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.level * rows.abs()).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(((v / step).abs() < self.level) / step)

    def restrict(self, columns: Tensor) -> Self:
        return replace(self, level=gather(self.level, columns))


@dataclass
class GroupNormTerm(Unweighted):
    """``sum_g level_g ‖r_g‖₂``."""

    level: Tensor
    groups: Groups

    def _norm(self, rows: Tensor) -> Tensor:
        squares = self.groups.total(rows * rows)
        return squares.sqrt() if torch.is_inference_mode_enabled() else safe_sqrt(squares)

    def _slope(self, norm: Tensor, step: Tensor) -> Tensor:
        return torch.where(norm < step * self.level, step.reciprocal(), self.level / nonzero_or_one(norm))

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        if torch.is_inference_mode_enabled():
            return v * self.groups.spread((self.level / self._norm(v)).fmin(step.reciprocal()))
        return v * self.groups.spread(self._slope(self._norm(v), step))

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (rows * dual).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        norm = self._norm(v)
        direction = v * self.groups.spread((norm >= step * self.level) / nonzero_or_one(norm))
        return Jacobian(self.groups.spread(self._slope(norm, step)).expand_as(v), direction, self.groups)

    def restrict(self, columns: Tensor) -> Self:
        assert self.groups.codes is not None
        return replace(self, groups=Groups(gather(self.groups.codes, columns), self.groups.count))


@dataclass
class QuadraticTerm(Unweighted):
    """``sum_j level_j r_j² / 2``."""

    level: Tensor

    def _slope(self, step: Tensor) -> Tensor:
        return self.level / torch.ones_like(step).addcmul(step, self.level)

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return v * self._slope(step)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.level * rows * rows).sum(-1) / 2

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(self._slope(step).expand_as(v))

    def restrict(self, columns: Tensor) -> Self:
        return replace(self, level=gather(self.level, columns))


class EqualityTerm(Unweighted):
    """0 where all rows are 0, and infinite elsewhere."""

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return v / step

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return rows.new_zeros(rows.shape[:-1])

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(step.reciprocal().expand_as(v))
