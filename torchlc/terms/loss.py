"""What the solver asks of a loss, beyond its prox."""

from typing import ClassVar

import torch
from torch import Tensor

from .base import Jacobian, Term


class LossTerm(Term):
    """The defaults suit a loss without a scale and without margins."""

    mass: Tensor
    has_free_scale = False
    # Whether it falls without ever reaching its infimum.
    never_flat: ClassVar[bool] = False

    def splitting_step(self, strength: Tensor) -> Tensor | float:
        """A good step for its prox in the splitting, under a penalty of this strength."""
        return 0.5

    def smooth(self) -> "SmoothLoss | None":
        """Itself, if Newton's method on the support can use its derivatives."""
        return None

    def scales_and_shifts(self, v: Tensor, dual: Tensor, step: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """Its scales (B, G) at the prox of v, and the mean shifts (B, n) of its outliers."""
        return None, None

    def may_have_kink(self, v: Tensor, step: Tensor) -> Tensor | bool:
        """Whether (B,) its slope at the prox of v can be one of many."""
        return False

    def margins(self, rows: Tensor) -> Tensor | None:
        """For a loss that a hyperplane can bring to its infimum: what grows on the way there."""
        return None


class SmoothLoss(LossTerm):
    """A loss with a gradient everywhere. `scale` (B, 1) is its free scale, and ignored if it has none."""

    @property
    def knee(self) -> Tensor | None:
        """For Huber's loss, the bound (B or 1, 1) on the score."""
        return None

    def smooth(self) -> "SmoothLoss | None":
        return self

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        """The loss (B, 1), up to a constant."""
        raise NotImplementedError

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        """The gradient over `mass`, (B, m), differentiably."""
        raise NotImplementedError

    def first_scale(self, like: Tensor) -> Tensor:
        """The scale to begin with, which broadcasts against the rows."""
        return torch.ones_like(like)

    def best_scale(self, rows: Tensor) -> Tensor:
        """The free scale (B, 1) that minimises the loss at `rows`."""
        raise NotImplementedError

    def inlier_mass(self, score: Tensor) -> Tensor:
        """`mass` on the rows whose score varies with the scale, and 0 elsewhere."""
        return self.mass if self.knee is None else self.mass * (score.abs() < self.knee)

    def hessian_times(self, directions: Tensor, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        """The Hessian at `rows` times each of `directions` (B, k, m)."""
        return directions * (self.mass * self.curvature(score, scale)).unsqueeze(1)

    def curvature(self, score: Tensor, scale: Tensor) -> Tensor:
        """For a loss that is a sum over rows: each one's second derivative, from its first."""
        raise NotImplementedError


class ProxFreeLoss(SmoothLoss):
    """A loss that is known by its first two derivatives alone. It may couple its rows."""

    has_prox: ClassVar[bool] = False

    def score_change(self, directions: Tensor, rows: Tensor, score: Tensor) -> Tensor:
        """The derivative of `score` along each of `directions` (B, k, m)."""
        raise NotImplementedError

    def hessian_times(self, directions: Tensor, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        return self.score_change(directions, rows, score).mul_(self.mass.unsqueeze(1))

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return self.score(v, step)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return self.total(rows, dual, dual).squeeze(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(torch.zeros_like(v), at=v)
