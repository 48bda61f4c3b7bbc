"""A loss in the unrolled layer's standard units. Rows are (..., K, n), for K classes or 1.

A prox that would need a loop or a sort takes one step from its last result. That has the same fixed points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.component import like
from .._support.groups import Groups
from ..losses import Blocks, LeastSquares, Logistic, Loss, Multinomial, Poisson
from ..losses.blocks import has_free_scale, members_of
from ..losses.classification import MarginLoss
from ..losses.regression import ScaledLoss
from ..prox._scalar import nonzero_or_one
from ..prox.likelihoods import nearer_multinomial_prox
from ..prox.margins import nearer_logistic_prox
from ..prox.residuals import nearer_free_scale, prox_residuals, residual_score

_HUBER_ROUNDS = 30


class Samples(NamedTuple):
    """y (..., K, n), weights (..., 1, n) that sum to 1, the scale groups, and if there is an intercept."""

    y: Tensor
    weight: Tensor
    groups: Groups
    is_centred: bool

    def mean(self, rows: Tensor) -> Tensor:
        return (self.weight * rows).sum(-1, keepdim=True)


class Units(NamedTuple):
    """Predictions are ``centre + spread * rows``, and the objective is divided by ``spread * slope``."""

    centre: Tensor
    spread: Tensor
    slope: Tensor


def root_or_one(variance: Tensor) -> Tensor:
    return torch.where(variance > 0, variance, 1).sqrt()


def _setting(value: Tensor | float, samples: Samples) -> Tensor:
    """A setting (...) as (..., 1, 1)."""
    return like(value, samples.y)[..., None, None]


def _fixed_scales(loss: ScaledLoss, samples: Samples) -> Tensor:
    """(..., 1, G or 1)."""
    assert loss.scale is not None
    scale = _setting(loss.scale, samples)
    return scale if samples.groups.codes is None or scale.ndim == 2 else scale.squeeze(-1).mT


def units_of(loss: Loss, samples: Samples) -> Units:
    """Those in which the response and the loss's slope are near 1."""
    y = samples.y
    one = samples.y.new_ones(1, 1)
    if isinstance(loss, Poisson):
        mean = nonzero_or_one(samples.mean(y))
        return Units(mean.log() * samples.is_centred, one, mean)
    if not all(member._outcome.has_residuals for member in members_of(loss)):
        return Units(0 * one, one, one)
    centre = samples.mean(y) * samples.is_centred
    spread = nonzero_or_one(samples.mean((y - centre).abs()))
    if isinstance(loss, LeastSquares):
        # In two steps, since half precision would overflow in the squares.
        spread = spread * root_or_one(samples.mean(((y - centre) / spread).square()))
    if isinstance(loss, Blocks) or has_free_scale(loss):
        return Units(centre, spread, one)
    if isinstance(loss, ScaledLoss):
        slope = spread / _fixed_scales(loss, samples).mean(-1, keepdim=True)
        rho = loss._knee(y)
        return Units(centre, spread, slope if rho is None else slope.minimum(rho.unsqueeze(-1)))
    below, middle, above = [loss.value(centre + move * spread + 0 * y, y) for move in (-1, 0, 1)]
    bend = samples.mean(below + above - 2 * middle) / spread
    return Units(centre, spread, torch.where(bend > 0, bend, 1))


class StandardLoss:
    """Any loss, by its own `prox`."""

    def __init__(self, loss: Loss, samples: Samples, units: Units) -> None:
        self.loss = loss
        self.samples = samples
        self.units = units

    def first_step(self, strength: Tensor) -> Tensor:
        """A good step under a penalty of this strength. A weak one lets the margins' loss flatten."""
        if isinstance(self.loss, (Logistic, Multinomial)):
            return (0.25 / strength).clamp_max(10)
        if isinstance(self.loss, MarginLoss):
            return (0.06 / strength).clamp_max(10)
        return torch.full_like(strength, 0.5)

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        centre, spread, slope = self.units
        raw = (centre + spread * v, self.samples.y, step * spread / slope)
        return (self.loss.prox(*[rows.squeeze(-2) for rows in raw]).unsqueeze(-2) - centre) / spread

    def empty_score(self) -> Tensor:
        """The loss's slope where the model has no parts."""
        raise NotImplementedError


class _Classes(StandardLoss):
    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        nearer = nearer_logistic_prox if isinstance(self.loss, Logistic) else nearer_multinomial_prox
        return nearer(v, self.samples.y, step, last)

    def empty_score(self) -> Tensor:
        y = self.samples.y
        return (self.samples.mean(y) if self.samples.is_centred else 1 / max(2, y.shape[-2])) - y


class _Residuals(StandardLoss):
    """Least squares and Huber. Free scales are carried from one prox to the next."""

    def __init__(self, loss: ScaledLoss, samples: Samples, units: Units) -> None:
        super().__init__(loss, samples, units)
        rho = loss._knee(samples.y)
        groups = samples.groups
        self.y = (samples.y - units.centre) / units.spread
        self.knee = None if rho is None else rho.unsqueeze(-1) / units.slope
        self.share = samples.weight / groups.spread(nonzero_or_one(groups.total(samples.weight)))
        self.scale = torch.ones_like(units.spread)
        if loss.scale is not None:
            self.scale = _fixed_scales(loss, samples) * units.slope / units.spread

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        residual = v - self.y
        groups = self.samples.groups
        if has_free_scale(self.loss):
            self.scale = nearer_free_scale(residual, step, self.share, groups, self.knee, self.scale)
        return self.y + prox_residuals(residual, step, groups.spread(self.scale), self.knee)

    def empty_score(self) -> Tensor:
        """Huber's centre and scale are iterated for."""
        centre = torch.zeros_like(self.scale)
        scale = self.scale
        mean = self.samples.mean
        if self.knee is None:
            return -self.y / scale
        for _ in range(_HUBER_ROUNDS):
            score = residual_score(centre - self.y, scale, self.knee)
            inliers = mean(score.abs() < self.knee).clamp_min(0.5)
            centre = centre - scale * mean(score) / inliers * self.samples.is_centred
            if has_free_scale(self.loss):
                scale = scale * root_or_one(mean(score.square())) ** 1.5
        return residual_score(centre - self.y, scale, self.knee)


class _ByBlock(StandardLoss):
    """Each scale group takes the prox of its own loss."""

    def __init__(self, loss: Blocks, samples: Samples, units: Units) -> None:
        super().__init__(loss, samples, units)
        self.blocks = [standard_loss(member, samples, units) for member in loss._members()]

    def prox(self, v: Tensor, step: Tensor, last: Tensor) -> Tensor:
        # A label beyond the losses cannot be refused without a read, so it spoils the result.
        found = torch.full_like(v, torch.nan)
        codes = self.samples.groups.codes
        assert codes is not None
        for code, block in enumerate(self.blocks):
            found = torch.where(codes == code, block.prox(v, step, last), found)
        return found


def standard_loss(loss: Loss, samples: Samples, units: Units) -> StandardLoss:
    if isinstance(loss, Blocks):
        return _ByBlock(loss, samples, units)
    if isinstance(loss, ScaledLoss):
        return _Residuals(loss, samples, units)
    kind = _Classes if isinstance(loss, (Logistic, Multinomial)) else StandardLoss
    return kind(loss, samples, units)


def check_has_prox(loss: Loss) -> None:
    if loss._outcome.is_many:
        raise ValueError('loss is MultiTask. Use LogContrastLayer, with backward="unroll" to unroll it.')
    for member in members_of(loss):
        if member._is_custom_smooth or member._outcome.has_times:
            raise ValueError(
                f"loss is {member!r}, which has no prox. Define prox(v, y, step), or use LogContrastLayer."
            )
    if isinstance(loss, Blocks) and loss.ties is not None:
        raise ValueError('loss has tied scales. Use LogContrastLayer, with backward="unroll" to unroll them.')
