"""Least squares and Huber with their scales: ``sum_i w_i sigma_g(i) phi(r_i / sigma_g(i))``.

With t = sigma + step, the dual is ``clip(v / t, ±rho)``. A free scale is minimised out inside the prox,
exactly, so it never enters the splitting. Only scales tied by a subspace are variables.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._support.batched import join
from .._support.groups import Groups
from ..prox._scalar import nonzero_or_one
from ..prox.perspectives import huber_perspective_unchecked
from ..prox.projections import group_means
from ..prox.residuals import anchored_scale, best_width, free_scale, residual_score
from .base import Jacobian
from .loss import LossTerm, SmoothLoss

# A sample exactly at the knee is no outlier, whatever the rounding.
_OUTLIER_MARGIN = 1 + 1e-9
# In standard units, a scale below this is rounding noise on 0.
_ZERO_SCALE = 1e-11


class ScaledTerm(LossTerm):
    """`rho` is None for least squares. The first rows are the samples' residuals."""

    mass: Tensor
    groups: Groups
    rho: Tensor | None

    @property
    def n_samples(self) -> int:
        return self.mass.shape[-1]

    def scale(self, v: Tensor, step: Tensor) -> Tensor:
        """The scales (..., B, G) that go with the prox at v."""
        raise NotImplementedError

    def scales_and_shifts(self, v: Tensor, dual: Tensor, step: Tensor) -> tuple[Tensor, Tensor | None]:
        sigma = self.scale(v, step)
        shift = None
        if self.rho is not None:
            v, score, mass = (rows[:, : self.n_samples] for rows in (v, dual, self.mass))
            width = self.groups.spread(sigma) + step
            is_outlier = (v.abs() > _OUTLIER_MARGIN * self.rho * width).logical_and(mass)
            shift = v.addcmul(width, score, value=-1) * is_outlier
        return sigma.masked_fill(sigma <= _ZERO_SCALE, 0), shift

    def may_have_kink(self, v: Tensor, step: Tensor) -> Tensor:
        return (self.scale(v, step) <= _ZERO_SCALE).any(-1)


@dataclass
class PerspectiveTerm(ScaledTerm, SmoothLoss):
    """`fixed` (B, G or 1) is None for free scales."""

    mass: Tensor
    groups: Groups
    group_mass: Tensor
    rho: Tensor | None
    fixed: Tensor | None

    def __post_init__(self) -> None:
        self.has_free_scale = self.fixed is None

    @property
    def knee(self) -> Tensor | None:
        return self.rho

    def smooth(self) -> SmoothLoss | None:
        return None if self.fixed is None and self.groups.count > 1 else self

    def with_tied_scales(self) -> LossTerm:
        """The same function of its rows and then its scales."""
        return TiedPerspectiveTerm(join([self.mass, self.group_mass], 1), self.groups, self.rho)

    def equal_scales(self, scales: Tensor) -> Tensor:
        """A scale for each sample, projected to be equal within their groups."""
        return group_means(scales, self.groups)

    def prox_with_own_scales(self, scales: Tensor, v: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The prox in which each sample has a scale of its own."""
        return huber_perspective_unchecked(scales, v, step, self.rho)

    def _divisor(self, scale: Tensor) -> Tensor:
        return scale if self.fixed is None else self.groups.spread(self.fixed)

    def best_scale(self, rows: Tensor) -> Tensor:
        return best_width(rows, self.mass, self.groups, self.group_mass, self.rho)

    def first_scale(self, like: Tensor) -> Tensor:
        return self._divisor(torch.ones_like(like))

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        losses = score * rows.addcmul(self._divisor(scale), score, value=-0.5)
        total = (self.mass * losses).sum(1, keepdim=True)
        return total + scale / 2 if self.fixed is None else total

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        return residual_score(rows, self._divisor(scale), self.rho)

    def curvature(self, score: Tensor, scale: Tensor) -> Tensor:
        divisor = self._divisor(scale)
        return divisor.reciprocal() if self.rho is None else (score.abs() < self.rho) / divisor

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return residual_score(v, self.groups.spread(self.scale(v, step)) + step, self.rho)

    def scale(self, v: Tensor, step: Tensor) -> Tensor:
        if self.fixed is not None:
            return self.fixed
        return free_scale(v, step, self.mass, self.groups, self.group_mass, self.rho)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        """Without the constant ``sigma / 2`` of a fixed scale, which the loss adds in the data's units."""
        if self.fixed is not None:
            rows = rows - self.groups.spread(self.fixed) * dual / 2
        return (self.mass * dual * rows).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        sigma = self.scale(v, step)
        width = self.groups.spread(sigma) + step
        inlier = torch.ones_like(v) if self.rho is None else v.abs() <= self.rho * width
        if self.fixed is not None:
            return Jacobian(inlier / width)
        inside = v * inlier
        norm = self.groups.total(self.mass * inside * inside).sqrt()
        return Jacobian(
            inlier / width, inside * self.groups.spread((sigma > 0) / nonzero_or_one(norm)), self.groups
        )


@dataclass
class TiedPerspectiveTerm(ScaledTerm):
    """The same function of n residuals followed by G scales, whose rows have their group's mass."""

    takes_uneven_steps: ClassVar[bool] = False
    mass: Tensor
    groups: Groups
    rho: Tensor | None

    @property
    def n_samples(self) -> int:
        return self.mass.shape[-1] - self.groups.count

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        sigma = self.scale(v, step)
        residual, anchor = self._split(v)
        score = residual_score(residual, self.groups.spread(sigma) + step, self.rho)
        # Equal to (anchor - sigma) / step, which would cancel at a small step.
        weight, total = self._split(self.mass)
        slope = (1 - self.groups.total(weight * score * score) / nonzero_or_one(total)) / 2
        return torch.cat([score, torch.where(sigma > 0, slope, anchor / step)], -1)

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return rows[..., : -self.groups.count], rows[..., -self.groups.count :]

    def scale(self, v: Tensor, step: Tensor) -> Tensor:
        residual, anchor = self._split(v)
        weight, total = self._split(self.mass)
        return anchored_scale(residual, anchor, step, weight, self.groups, total, self.rho)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.mass * dual * rows).sum(-1)


class OutcomesTerm(PerspectiveTerm):
    """Least squares for K outcomes in turn, each a group. Their scales are read off the residuals later."""

    def scales_and_shifts(self, v: Tensor, dual: Tensor, step: Tensor) -> tuple[None, None]:  # type: ignore[override]
        return None, None
