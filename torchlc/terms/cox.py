"""The term of Cox's partial likelihood."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._support.checks import plain
from ..prox._scalar import nonzero_or_one
from .loss import ProxFreeLoss
from .risk_sets import RiskSets, add_up, pick

# Predictions are shifted to either side of 0, so a fit is exact while they span less than twice this.
_HALF_RANGE = 600.0
_TINY = 1e-290


@dataclass
class CoxTerm(ProxFreeLoss):
    """``sum_i (share_i log D_i - w_i event_i eta_i)``, over the rows (..., n).

    D_i is the sum of ``w exp(eta)`` over the risk set at row i's time, less `fraction` of that over the
    events tied with it. Breslow's fraction is 0, and his share w. Efron's fractions are 0, 1/d, 2/d and so on
    for d tied events, which each have their mean weight as their share.
    """

    never_flat: ClassVar[bool] = True

    mass: Tensor
    event: Tensor
    share: Tensor
    fraction: Tensor | None
    sets: RiskSets

    @classmethod
    def of(cls, y: Tensor, weight: Tensor, is_efron: bool) -> "CoxTerm":
        """From y (..., n, k) as `RiskSets` takes it, and weights (..., n) that sum to 1."""
        sets = RiskSets.of(y)
        event = y[..., 1].detach()
        if not is_efron:
            return cls(weight, event, weight * event, None, sets)
        counts = event * (weight > 0)
        n_tied = sets.tied(counts)
        if not plain(n_tied > 1).any():
            return cls(weight, event, weight * event, None, sets)
        share = torch.where(counts > 0, sets.tied(weight * counts) / n_tied.clamp_min(1), weight * event)
        return cls(weight, event, share, counts * sets.tied_before(counts) / n_tied.clamp_min(1), sets)

    def _shift(self, rows: Tensor) -> Tensor:
        counted = self.mass > 0
        rows = rows.detach()
        top = torch.where(counted, rows, -torch.inf).amax(-1, keepdim=True)
        bottom = torch.where(counted, rows, torch.inf).amin(-1, keepdim=True)
        return top - ((top - bottom) / 2).clamp_max(_HALF_RANGE)

    def _pooled(self, values: Tensor) -> Tensor:
        """D for the weighted risks `values`."""
        pooled = pick(self.sets.at_risk(values), self.sets.slot)
        if self.fraction is None:
            return pooled
        return pooled.addcmul(self.fraction, self.sets.tied(values * self.event), value=-1)

    def _accumulated(self, hazard: Tensor) -> Tensor:
        """The transpose of `_pooled`: each row's cumulative hazard."""
        total = self.sets.while_at_risk(add_up(hazard, self.sets.slot, hazard.shape[-1]))
        if self.fraction is None:
            return total
        return total.addcmul(self.event, self.sets.tied(hazard * self.fraction), value=-1)

    def _risks(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``exp(eta - shift)``, D for those risks, and the shift."""
        shift = self._shift(rows)
        risk = (rows - shift).clamp_max(_HALF_RANGE).exp()
        pooled = self._pooled(self.mass * risk)
        is_needed = (self.share > 0) | (pooled > 0)
        return risk, torch.where(is_needed, pooled.clamp_min(_TINY), 1.0), shift

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        _, pooled, shift = self._risks(rows)
        # Within D the weights have a mean of 1, as in the textbook's formula.
        count = (self.mass > 0).sum(-1, keepdim=True)
        losses = self.share * (pooled * count).log() - self.mass * self.event * (rows - shift)
        return losses.sum(-1, keepdim=True)

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        risk, pooled, _ = self._risks(rows)
        # A row without weight can have any risk.
        return (risk * self._accumulated(self.share / pooled)).clamp_max(1e100) - self.event

    def score_change(self, directions: Tensor, rows: Tensor, score: Tensor) -> Tensor:
        risk, pooled, _ = self._risks(rows)
        along = directions.transpose(0, 1)
        means = self._pooled(along * (self.mass * risk)).div_(pooled)
        shared = self._accumulated(means.mul_(self.share / pooled)).mul_(risk).clamp_(-1e100, 1e100)
        return shared.neg_().addcmul_(along, score + self.event).transpose(0, 1)

    def log_hazard(self, rows: Tensor) -> Tensor:
        """The log of each event's step in the baseline's cumulative hazard; -1e30 for other rows."""
        _, pooled, shift = self._risks(rows)
        return torch.where(self.share > 0, nonzero_or_one(self.share).log() - pooled.log() - shift, -1e30)
