"""The base class of losses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.component import Component, Lookup
from ..prox._scalar import nonzero_or_one, safe_sqrt
from ..terms.base import Groups, Term
from ..terms.custom import CustomLossTerm, UserCode


@dataclass
class Samples:
    """The samples of one loss. Predictions are ``centre + spread * (A x)``, and the standard
    objective is the true one over ``spread * score``."""

    y: Tensor
    weight: Tensor
    groups: Groups
    centre: Tensor
    spread: Tensor
    score: Tensor
    lookup: Lookup


@dataclass
class Share:
    """The samples and scale groups that one loss covers; None for all."""

    loss: "Loss"
    rows: Tensor | None = None
    group_ids: Tensor | None = None


class Loss(Component):
    """A convex loss ``sum_i w_i l(prediction_i, y_i)``. Define `value` and `prox` to make your own.

    Both work entry by entry on float64 tensors that broadcast, and are written in torch operations.
    Parameters, buffers and tensor attributes of the object receive gradients.
    """

    _kind = "regression"
    _is_robust = True

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        """``l(prediction, y)``, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} must define value(prediction, y).")

    def prox(self, v: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """The z that minimises ``step * l(z, y) + (z - v)²/2``, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, y, step).")

    @property
    def _has_free_scale(self) -> bool:
        return False

    def _shares(self, groups: Groups) -> list[Share]:
        return [Share(self)]

    def _units(self, y: Tensor, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
        """The centre and the spread (B or 1, 1) of the response."""
        counted = weight > 0
        # A median is exact for a constant response, where a mean would leave noise to be scaled up.
        centre = _median(y, counted) if centred else torch.zeros_like(y[:, :1])
        deviation = (y - centre).abs()
        if self._is_robust:
            # Ties, exact or to rounding, say nothing about the spread.
            apart = deviation > 1e-13 * (deviation * counted).amax(-1, keepdim=True)
            spread = _median(deviation, counted & apart).nan_to_num(0.0)
        else:
            spread = safe_sqrt((weight * deviation * deviation).sum(-1, keepdim=True))
        return centre, nonzero_or_one(spread)

    def _score_unit(self, samples: Samples) -> Tensor:
        """The size of the loss's slope over one spread of the response."""
        code, y, spread = UserCode.of(self, samples.y.device), samples.y, samples.spread
        at = samples.centre + torch.zeros_like(y)
        code.check("value", at.shape, at, y)
        code.check("prox", at.shape, at, y, spread)
        bend = code("value", at + spread, y) + code("value", at - spread, y) - 2 * code("value", at, y)
        size = (samples.weight * bend).sum(-1, keepdim=True) / spread
        return torch.where(size.isfinite() & (size > 0), size, 1.0)

    def _term(self, samples: Samples) -> tuple[Term, Tensor | None]:
        """The standard term and its offset."""
        code = UserCode.of(self, samples.y.device)
        term = CustomLossTerm(code, samples.weight, samples.y, samples.spread, samples.score)
        return term, (samples.y - samples.centre) / samples.spread


def _median(values: Tensor, counted: Tensor) -> Tensor:
    return torch.where(counted, values, torch.nan).nanmedian(-1, keepdim=True).values
