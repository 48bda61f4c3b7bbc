"""The terms of the Poisson and multinomial losses."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .loss import ProxFreeLoss

# No solution comes near this exponent, and a trial step that does must stay finite.
_LARGEST_EXPONENT = 300.0


@dataclass
class PoissonTerm(ProxFreeLoss):
    """``sum_i w_i (exp(eta_i) - y_i eta_i) / unit``, where eta is the rows plus `shift`."""

    never_flat: ClassVar[bool] = True

    mass: Tensor
    y: Tensor
    shift: Tensor
    unit: Tensor

    def _mean(self, rows: Tensor) -> Tensor:
        return (rows + self.shift).clamp_max(_LARGEST_EXPONENT).exp()

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        losses = self._mean(rows) - self.y * (rows + self.shift)
        return (self.mass * losses).sum(-1, keepdim=True) / self.unit

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        return (self._mean(rows) - self.y) / self.unit

    def score_change(self, directions: Tensor, rows: Tensor, score: Tensor) -> Tensor:
        return directions * (self._mean(rows) / self.unit).unsqueeze(1)


@dataclass
class MultinomialTerm(ProxFreeLoss):
    """``sum_i w_i (logsumexp(eta_i) - y_i'eta_i) / K``, on the n rows of each class in turn.

    `y` is (B or 1, K, n), and `mass` is w / K for each class. `barrier` (B or 1, K, 1) is added to eta: it
    is far below 0 for a class without samples, and else 0.
    """

    never_flat: ClassVar[bool] = True

    mass: Tensor
    y: Tensor
    barrier: Tensor

    def _logits(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, self.y.shape[1:]) + self.barrier

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        losses = self.y * self._logits(rows).log_softmax(-2)
        return -(self.mass * losses.flatten(-2)).sum(-1, keepdim=True)

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        score = self._logits(rows).softmax(-2) - self.y
        # The scores sum to 0. Taking off their sum undoes the rounding of a probability near 1.
        return score.addcmul(self.y, score.sum(-2, keepdim=True), value=-1).flatten(-2)

    def score_change(self, directions: Tensor, rows: Tensor, score: Tensor) -> Tensor:
        shares = self._logits(rows).softmax(-2).unsqueeze(1)
        change = directions.unflatten(-1, self.y.shape[1:]) * shares
        return change.addcmul_(shares, change.sum(-2, keepdim=True), value=-1).flatten(-2)
