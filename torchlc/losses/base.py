"""The base class of losses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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

    @property
    def group_weight(self) -> Tensor:
        return self.groups.total(self.weight)

    def of(self, share: "Share") -> "Samples":
        if share.rows is None or share.group_ids is None or self.groups.codes is None:
            return self
        groups = Groups(
            torch.searchsorted(share.group_ids, self.groups.codes[:, share.rows]), len(share.group_ids)
        )
        return replace(self, y=self.y[:, share.rows], weight=self.weight[:, share.rows], groups=groups)


# Takes the members (...) that have a fault, and its message with a place for which member it is.
Refusal = Callable[[Tensor, str], None]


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
    _has_bounded_slope = False
    _splits_samples = False
    # Whether a held-out sample is judged by `value`. A loss with a scale is judged by its squared error.
    _has_value = True
    _usual_score = "r2"
    # Whether `debias` applies, through `_variance_and_residual`.
    _has_inference = False

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        """``l(prediction, y)``, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} must define value(prediction, y).")

    def prox(self, v: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """The z that minimises ``step * l(z, y) + (z - v)²/2``, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, y, step).")

    @property
    def _has_free_scale(self) -> bool:
        return False

    def _checked_response(self, y: Tensor, weight: Tensor, groups: Groups, refuse: Refusal) -> Tensor:
        """y (..., n), with harmless values where a sample without weight has none that the loss can take."""
        return y

    def _balanced(self, y: Tensor, weight: Tensor) -> Tensor:
        """The weights, with the same total in every class."""
        raise ValueError(
            f"class_weight has no meaning for {type(self).__name__}, which has no classes. Leave it out."
        )

    def _variance_and_residual(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's variance, up to the scale, and y less its mean."""
        return torch.ones_like(prediction), y - prediction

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
            spread = _median(deviation, counted & apart)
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
    """The lower median, or 0 of nothing. `nanmedian` would raise on CUDA in deterministic mode."""
    ordered, count = torch.where(counted, values, torch.inf).sort().values, counted.sum(-1, keepdim=True)
    middle = ((count - 1) // 2).clamp_min(0).expand(len(ordered), 1)
    return ordered.gather(-1, middle).nan_to_num(0.0, 0.0)
