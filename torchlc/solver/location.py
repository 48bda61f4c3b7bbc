"""The model with an intercept alone, under least squares or Huber with a free scale.

`lam_ratio` needs it before every fit. Newton's method on the support takes 1,000 launches for Huber's, and
this takes 150: for a given set of outliers, the intercept and the scale have a closed form.
"""

import torch
from torch import Tensor

from .._support.checks import plain
from ..terms.perspective import PerspectiveTerm
from .form import Form

_MOST_ROUNDS = 12
# In standard units. Near a scale of 0 the scores need not be unique.
_LEAST_SCALE = 1e-6


def intercept_scores(form: Form) -> Tensor | None:
    """The loss's scores (B or 1, n) at that model, differentiably. None if the solver must find them."""
    block = form.blocks[0]
    term = form.loss
    is_one_scale = isinstance(term, PerspectiveTerm) and term.has_free_scale and term.groups.count == 1
    if not (is_one_scale and form.n_losses == 1 and form.size == form.n_parts + 1):
        return None
    assert isinstance(term, PerspectiveTerm) and block.offset is not None
    if not plain(block.matrix[:, -1] == 1).all():
        return None
    y = block.offset
    side = torch.zeros_like(block.offset)
    if term.rho is not None:
        # y is centred at its median. Normal noise has a standard deviation of 1.5 of its units.
        side = _outlier_sides(y / -1.5, term.rho)
    for _ in range(_MOST_ROUNDS):
        residual, scale = _fit_pattern(y, term.mass, term.rho, side)
        score = residual / scale
        last = side
        side = side if term.rho is None else _outlier_sides(score, term.rho)
        if plain(side == last).all():
            return term.score(residual, scale) if plain(scale > _LEAST_SCALE).all() else None
    return None


def _outlier_sides(score: Tensor, rho: Tensor) -> Tensor:
    """1 above the knee, -1 below it, and else 0."""
    return (score.detach() / rho.detach()).trunc().sign()


def _fit_pattern(y: Tensor, mass: Tensor, rho: Tensor | None, side: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals and the scale at which the scores have a mean of 0 and a mean square of 1."""
    inliers = mass * side.logical_not()
    share = inliers.sum(-1, keepdim=True)
    deviation = _total(inliers, y) / share - y
    variation = _total(inliers, deviation.square())
    if rho is None:
        return deviation, variation.sqrt()
    # The inliers' scores have this mean, to balance the outliers'.
    tilt = -rho * _total(mass, side) / share
    room = 1 - rho.square() * (1 - share) - share * tilt.square()
    scale = (variation / room).sqrt()
    return deviation.addcmul(tilt, scale), scale


def _total(weight: Tensor, values: Tensor) -> Tensor:
    return (weight * values).sum(-1, keepdim=True)
