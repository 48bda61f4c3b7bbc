"""The terms of the built-in penalties, and of the constraint."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._support.batched import gather
from .._support.checks import plain
from .._support.groups import Groups
from ..prox._scalar import nonzero_or_one
from ..prox.dual_norms import zero_sum_dual_norm
from ..prox.thresholds import ball_factor, group_norms, project_box, prox_ridge
from .base import Jacobian
from .penalty import Levels, PenaltyTerm

# `dual_l1_norm` holds a copy of the gradient for each constraint.
_MOST_CONSTRAINTS = 32


@dataclass
class LevelledTerm(PenaltyTerm):
    """A penalty that is linear in its `level`."""

    can_restrict: ClassVar[bool] = True
    level: Tensor

    def row_levels(self) -> Tensor:
        return self.level

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, level=self.level * factor)

    def for_classes(self, count: int) -> PenaltyTerm:
        return replace(self, level=self.level.repeat(1, count))

    def restrict(self, columns: Tensor) -> Self:
        return replace(self, level=gather(self.level, columns))


class AbsoluteTerm(LevelledTerm):
    """``sum_j level_j |r_j|``."""

    is_norm: ClassVar[bool] = True

    def levels(self) -> Levels:
        return Levels(l1=self.level)

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return project_box(v / step, self.level)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.level * rows.abs()).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(((v / step).abs() < self.level) / step)


class PartwiseTerm(AbsoluteTerm):
    """The same for one class. For several, each part's coefficients make one group."""

    def for_classes(self, count: int) -> PenaltyTerm:
        width = self.level.shape[-1]
        codes = torch.arange(width, device=self.level.device).repeat(1, count)
        return GroupNormTerm(self.level, Groups(codes, width))


@dataclass
class TiltedAbsoluteTerm(AbsoluteTerm):
    """``sum_j level_j |r_j| - tilt_j r_j``."""

    is_norm: ClassVar[bool] = False
    can_restrict: ClassVar[bool] = False
    tilt: Tensor

    def levels(self) -> Levels:
        return Levels(l1=self.level, linear=-self.tilt)

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return super().dual(v + step * self.tilt, step) - self.tilt

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return super().value(rows, dual) - (self.tilt * rows).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return super().jacobian(v + step * self.tilt, step)


@dataclass
class GroupNormTerm(LevelledTerm):
    """``sum_g level_g ‖r_g‖₂``."""

    is_norm: ClassVar[bool] = True
    groups: Groups

    def row_levels(self) -> Tensor:
        assert self.groups.codes is not None
        return self.groups.spread(self.level).expand(-1, self.groups.codes.shape[-1])

    def pooled(self, sizes: Tensor) -> Tensor:
        return self.groups.spread(group_norms(sizes, self.groups)).expand_as(sizes)

    def _slope(self, norm: Tensor, step: Tensor) -> Tensor:
        return ball_factor(norm, step * self.level) / step

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return v * self.groups.spread(self._slope(group_norms(v, self.groups), step))

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (rows * dual).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        norm = group_norms(v, self.groups)
        direction = v * self.groups.spread((norm >= step * self.level) / nonzero_or_one(norm))
        return Jacobian(self.groups.spread(self._slope(norm, step)).expand_as(v), direction, self.groups)

    def for_classes(self, count: int) -> PenaltyTerm:
        """A group spans all classes."""
        assert self.groups.codes is not None
        return replace(self, groups=Groups(self.groups.codes.repeat(1, count), self.groups.count))

    def restrict(self, columns: Tensor) -> Self:
        assert self.groups.codes is not None
        return replace(self, groups=Groups(gather(self.groups.codes, columns), self.groups.count))


class QuadraticTerm(LevelledTerm):
    """``sum_j level_j r_j² / 2``."""

    has_kink: ClassVar[bool] = False

    def levels(self) -> Levels:
        return Levels(ridge=self.level)

    def _slope(self, step: Tensor) -> Tensor:
        return prox_ridge(self.level, step * self.level)

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return v * self._slope(step)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.level * rows * rows).sum(-1) / 2

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(self._slope(step).expand_as(v))


class EqualityTerm(PenaltyTerm):
    """0 where all rows are 0, and infinite elsewhere."""

    is_constraint: ClassVar[bool] = True

    def for_classes(self, count: int) -> PenaltyTerm:
        return self

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return v / step

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return rows.new_zeros(rows.shape[:-1])

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(step.reciprocal().expand_as(v))


def dual_l1_norm(gradient: Tensor, level: Tensor, constraint: Tensor | None = None) -> Tensor | None:
    """``min_nu max_j |g_j + c_j'nu| / level_j``, (B, 1), or None unless each part is in one constraint."""
    if constraint is None:
        return (gradient.abs() / level).amax(-1, keepdim=True)
    is_member = constraint.abs() > 1e-13
    count = constraint.shape[-1]
    if (
        not plain(is_member.sum(-1) == 1).all()
        or (count > 1 and constraint.requires_grad)
        or count > _MOST_CONSTRAINTS
    ):
        return None
    factor = (constraint * is_member).sum(-1)
    # In the units of its constraint's entries, each part is under a zero sum.
    barrier = torch.where(is_member.mT, 0.0, 1e300 * torch.ones_like(factor[:, :1, None]))
    norms = zero_sum_dual_norm((gradient / factor).unsqueeze(1), (level / factor.abs()).unsqueeze(1), barrier)
    return (norms * is_member.any(1).unsqueeze(-1)).amax(1)
