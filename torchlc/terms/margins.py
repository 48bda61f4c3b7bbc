"""The terms of the classification losses: ``sum_i w_i l(sign_i * eta_i)``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..prox._scalar import log1p_exp
from ..prox.margins import hinge_miss, logistic_miss
from .base import Jacobian
from .loss import SmoothLoss


@dataclass
class MarginTerm(SmoothLoss):
    mass: Tensor
    sign: Tensor

    def margins(self, rows: Tensor) -> Tensor:
        return self.sign * rows


class LogisticTerm(MarginTerm):
    """``l(m) = log(1 + exp(-m))``."""

    never_flat = True

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        return (self.mass * log1p_exp(-self.sign * rows)).sum(-1, keepdim=True)

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        against = -self.sign
        return against * (against * rows).sigmoid()

    def curvature(self, score: Tensor, scale: Tensor) -> Tensor:
        return score.abs() - score * score

    def splitting_step(self, strength: Tensor) -> Tensor:
        # A weaker penalty lets the margins grow, and the loss flattens.
        return 0.25 / strength

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return -self.sign * logistic_miss(self.sign * v, step)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return self.total(rows, dual, dual).squeeze(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        q = logistic_miss(self.sign * v, step)
        curvature = q * (1 - q)
        return Jacobian(curvature / (1 + step * curvature))


@dataclass
class HingeTerm(MarginTerm):
    """``l(m) = max(1 - m, 0)²``, continued linearly where its slope would pass `cap`."""

    cap: Tensor | None

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        return self.value(rows, score).unsqueeze(-1)

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        return self.dual(rows, torch.zeros_like(scale))

    def curvature(self, score: Tensor, scale: Tensor) -> Tensor:
        miss = score.abs()
        # A sample on the corner, to rounding, must not be all that keeps the Hessian regular.
        is_curved = miss > 1e-9 if self.cap is None else (miss > 1e-9) & (miss < self.cap)
        return 2 * is_curved.to(score.dtype)

    def splitting_step(self, strength: Tensor) -> Tensor:
        return 0.06 / strength

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return -self.sign * hinge_miss(self.sign * v, step, self.cap)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.mass * dual * (rows - self.sign - dual / 4)).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        miss = hinge_miss(self.sign * v, step)
        curved = miss > 0 if self.cap is None else (miss > 0) & (miss < self.cap)
        return Jacobian(curved / (step + 0.5))
