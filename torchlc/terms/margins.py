"""The terms of the classification losses: ``sum_i w_i l(sign_i * eta_i)``."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .base import Jacobian, SmoothLoss

_NEWTON_STEPS = 5


def _log1p_exp(x: Tensor) -> Tensor:
    """Exact to rounding with this threshold. `logsigmoid` would wait for all threads, however small x is."""
    return softplus(x, threshold=40)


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
        return (self.mass * _log1p_exp(-self.sign * rows)).sum(-1, keepdim=True)

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        against = -self.sign
        return against * (against * rows).sigmoid()

    def curvature(self, score: Tensor, scale: Tensor) -> Tensor:
        return score.abs() - score * score

    def _miss(self, v: Tensor, step: Tensor) -> Tensor:
        """The q in (0, 1) with ``q = sigmoid(-(margin + step q))``."""
        margin = self.sign * v
        # Reflection keeps q <= 1/2, where the equation in log q is convex and well conditioned.
        mirrored = -margin - step
        flipped = margin < mirrored
        margin = torch.where(flipped, mirrored, margin)
        # Start from a bound on Lambert's W: Newton's method then falls monotonically to the root.
        log_step = step.detach().log()
        exponent = log_step - margin.detach()
        bound = _log1p_exp(exponent.clamp_min(-30)).log() + (exponent + 30).clamp_max(0)
        log_q = (bound - log_step).clamp_max(-math.log(2))
        one = torch.ones_like(step)
        for _ in range(_NEWTON_STEPS):
            push = step * log_q.exp()
            moved = margin + push
            log_q = log_q.addcdiv(_log1p_exp(moved) + log_q, one.addcmul(push, moved.sigmoid()), value=-1)
        q = log_q.exp()
        return torch.where(flipped, one - q, q)

    def splitting_step(self, strength: Tensor) -> Tensor:
        # A weaker penalty lets the margins grow, and the loss flattens.
        return 0.25 / strength

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return -self.sign * self._miss(v, step)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return self.total(rows, dual, dual).squeeze(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        q = self._miss(v, step)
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

    def _miss(self, v: Tensor, step: Tensor) -> Tensor:
        return ((1 - self.sign * v) / (step + 0.5)).relu()

    def splitting_step(self, strength: Tensor) -> Tensor:
        return 0.06 / strength

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        miss = self._miss(v, step)
        return -self.sign * (miss if self.cap is None else miss.minimum(self.cap))

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.mass * dual * (rows - self.sign - dual / 4)).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        miss = self._miss(v, step)
        curved = miss > 0 if self.cap is None else (miss > 0) & (miss < self.cap)
        return Jacobian(curved / (step + 0.5))
