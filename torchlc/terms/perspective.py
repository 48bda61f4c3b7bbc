"""Least squares and Huber with their scales: ``sum_i w_i sigma_g(i) phi(r_i / sigma_g(i))``.

With t = sigma + step, the dual is ``clip(v / t, ±rho)``. A free scale is minimised out inside the prox,
exactly, so it never enters the splitting. Only scales tied by a subspace are variables.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..prox._scalar import cubic_root, nonzero_or_one, safe_sqrt
from ..prox.perspectives import huber_perspective_unchecked
from .base import Groups, Jacobian, SmoothLoss, Term
from .batched import join

_UNEVEN_STEP_PASSES = 6
_TINY = 1e-300
# A sample exactly at the knee is no outlier, whatever the rounding.
_OUTLIER_MARGIN = 1 + 1e-9
# In standard units, a scale below this is rounding noise on 0.
_ZERO_SCALE = 1e-11


def _clip(score: Tensor, rho: Tensor | None) -> Tensor:
    return score if rho is None else score.clamp(-rho, rho)


def _prefix_sums(squares: Tensor, weight: Tensor, groups: Groups) -> tuple[Tensor, Tensor]:
    """For each k and group, with the k smallest squares as inliers: their weighted sum, and the weight
    of the rest. Both are (..., B, G, n)."""
    ordered, order = squares.sort(-1)
    weight = weight.expand_as(order).gather(-1, order).unsqueeze(-2)
    if groups.codes is not None:
        codes = groups.codes.expand_as(order).gather(-1, order).unsqueeze(-2)
        weight = weight * (codes == torch.arange(groups.count, device=codes.device)[:, None])
    inside = weight.cumsum(-1)
    return (weight * ordered.unsqueeze(-2)).cumsum(-1), inside[..., -1:] - inside


class ScaledTerm(Term):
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
        sigma, shift = self.scale(v, step), None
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

    def with_tied_scales(self) -> Term:
        return TiedPerspectiveTerm(join([self.mass, self.group_mass], 1), self.groups, self.rho)

    def equal_scales(self, scales: Tensor) -> Tensor:
        return self.groups.spread(self.groups.total(scales) / self.groups.total(torch.ones_like(scales)))

    def prox_with_own_scales(self, scales: Tensor, v: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        return huber_perspective_unchecked(scales, v, step, self.rho)

    def _divisor(self, scale: Tensor) -> Tensor:
        return scale if self.fixed is None else self.groups.spread(self.fixed)

    def best_scale(self, rows: Tensor) -> Tensor:
        return self._width(rows)

    def first_scale(self, like: Tensor) -> Tensor:
        return self._divisor(torch.ones_like(like))

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        losses = score * rows.addcmul(self._divisor(scale), score, value=-0.5)
        total = (self.mass * losses).sum(1, keepdim=True)
        return total + scale / 2 if self.fixed is None else total

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        return _clip(rows / self._divisor(scale), self.rho)

    def curvature(self, score: Tensor, scale: Tensor) -> Tensor:
        divisor = self._divisor(scale)
        return divisor.reciprocal() if self.rho is None else (score.abs() < self.rho) / divisor

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return _clip(v / (self.groups.spread(self.scale(v, step)) + step), self.rho)

    def scale(self, v: Tensor, step: Tensor) -> Tensor:
        if self.fixed is not None:
            return self.fixed
        if step.shape[-1] == 1:
            return (self._width(v) - step).relu()
        # Steps differ by sample: match them to one step, to first order in sigma, and solve again.
        even = self.groups.total(self.mass * step) / nonzero_or_one(self.group_mass)
        sigma = (self._width(v) - even).relu()
        for _ in range(_UNEVEN_STEP_PASSES):
            width = self.groups.spread(sigma) + step
            score = v / width
            energy = self.mass * score * score
            if self.rho is not None:
                energy = energy * (score.abs() <= self.rho)
            energy = energy + 1e-30 * (self.mass + 1e-30)
            even_width = self.groups.total(energy) / self.groups.total(energy / width)
            sigma = (sigma + even_width * (self._width(score) - 1)).relu()
        return sigma

    def _width(self, v: Tensor) -> Tensor:
        """The t that solves ``sum_i w_i min(v_i²/t², rho²) = sum_i w_i`` in each group."""
        squares = v * v
        room = self.group_mass
        if self.rho is not None:
            # The left side is a minimum over the choice of inliers, so t is the least of their roots.
            limit = self.rho * self.rho
            energy, outside = _prefix_sums(squares.detach(), self.mass.detach(), self.groups)
            space = room.detach().unsqueeze(-1) - limit.detach().unsqueeze(-1) * outside
            least = ((energy + _TINY * 1e100) / space.clamp_min(_TINY)).amin(-1)
            if torch.is_inference_mode_enabled():
                return (least * (room > 0)).sqrt()
            # Samples of weight 0 tie in that minimum, so derivatives come from the inliers' own formula.
            inlier = squares <= limit * self.groups.spread(least)
            room = room - limit * self.groups.total(self.mass * ~inlier)
            squares = squares * inlier
        return safe_sqrt(self.groups.total(self.mass * squares) / nonzero_or_one(room))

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
        score = _clip(residual / (self.groups.spread(sigma) + step), self.rho)
        # Equal to (anchor - sigma) / step, which would cancel at a small step.
        weight, total = self._split(self.mass)
        slope = (1 - self.groups.total(weight * score * score) / nonzero_or_one(total)) / 2
        return torch.cat([score, torch.where(sigma > 0, slope, anchor / step)], -1)

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return rows[..., : -self.groups.count], rows[..., -self.groups.count :]

    def scale(self, v: Tensor, step: Tensor) -> Tensor:
        """Solve ``sigma = anchor + step (mean(dual²) - 1) / 2``, a cubic for each choice of inliers."""
        residual, anchor = self._split(v)
        weight, total = self._split(self.mass)
        squares, shift = residual * residual, anchor + step / 2
        gain = step / (2 * nonzero_or_one(total))
        if self.rho is not None:
            limit = self.rho * self.rho
            energy, outside = _prefix_sums(squares.detach(), weight.detach(), self.groups)
            widths = cubic_root(
                shift[..., None] + (gain * limit)[..., None] * outside, gain[..., None] * energy
            )
            width = widths.amin(-1).minimum(shift + step * limit / 2).maximum(step).detach()
            inlier = squares <= limit * self.groups.spread(width) ** 2
            shift = shift + gain * limit * self.groups.total(weight * ~inlier)
            squares = squares * inlier
        return (cubic_root(shift, gain * self.groups.total(weight * squares)) - step).relu()

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.mass * dual * rows).sum(-1)
