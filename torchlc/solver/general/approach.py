"""A start for a wide problem whose loss has no prox, by accelerated proximal gradient steps.

They stand in for Douglas-Rachford's iterations: products alone find the zeros. Newton's method then takes a
few steps on the support, where from 0 it would take a hundred.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.batched import Batched
from ...terms.base import times
from ..form import Form, Point, snap
from .line_search import dot

_MOST_STEPS = 400
_CHECK_EVERY = 20
# Errors, as shares of the penalty's strength. At the first the zeros are known. Above the second the support
# can be far too large, and 0 is the cheaper start.
_NEAR = 1e-3
_USEFUL = 0.1
# Each step tries a curvature that is lower by this factor, and one that fails doubles it.
_RELAX = 0.9


@dataclass
class _Place(Batched):
    """x (B, d), and the loss's rows there."""

    x: Tensor
    rows: Tensor


def can_approach(form: Form) -> bool:
    """Whether the form is a loss without a prox, and one penalty without an operator."""
    return not form.has_proxes and len(form.penalties) == 1 and form.blocks[1].operator is None


def approach(form: Form) -> Point:
    """A point near the solution, with exact zeros; or 0, for a member that the steps did not bring near."""
    loss = form.blocks[0]
    origin = form.origin()
    assert loss.term.mass is not None
    is_constrained = form.blocks[-1].term.is_constraint
    constraint = form.blocks[-1].matrix if is_constrained else origin.x.new_zeros(1, form.size, 0)
    multiplier = times(origin.x, constraint)
    squares = constraint.square()
    curvature = torch.ones_like(form.strength)
    momentum = torch.zeros_like(form.strength)
    place = ahead = _Place(origin.x, loss.rows(origin.x, form.n_parts))
    for count in range(1, _MOST_STEPS + 1):
        score = loss.term.dual(ahead.rows, curvature)
        target = ahead.x - loss.pull(score, form.size) / curvature
        # One Newton step on the multiplier keeps up with the prox under the constraint.
        x = _shrink(form, target - times(multiplier, constraint.mT) / curvature, curvature)
        reach = times((x != 0).to(x.dtype), squares)
        multiplier = multiplier + curvature * (times(x, constraint) / reach).nan_to_num(0.0, 0.0, 0.0)
        x = _shrink(form, target - times(multiplier, constraint.mT) / curvature, curvature)

        new = _Place(x, loss.rows(x, form.n_parts))
        move = x - ahead.x
        error = curvature * move.abs().amax(1, keepdim=True) / form.strength
        bend = dot(loss.term.mass * (loss.term.dual(new.rows, curvature) - score), new.rows - ahead.rows)
        stands = bend <= curvature * dot(move, move)
        curvature = curvature * torch.where(stands, _RELAX, 2.0)
        # The momentum starts anew where it has carried the point uphill.
        momentum = (momentum + 1) * (dot(move, x - place.x) >= 0)
        push = momentum / (momentum + 3)
        beyond = _Place(x.lerp(place.x, -push), new.rows.lerp(place.rows, -push))
        place = new.where(stands, place)
        ahead = beyond.where(stands, ahead)
        if count % _CHECK_EVERY == 0 and not (error > _NEAR).any():
            break

    x, multiplier = (torch.where(error <= _USEFUL, values, 0.0) for values in (place.x, multiplier))
    score = loss.term.dual(loss.rows(x, form.n_parts), curvature)
    force = -(loss.pull(score, form.size) + times(multiplier, constraint.mT))[:, : form.n_parts]
    return Point(x, (score, force * (x[:, : form.n_parts] != 0), multiplier)[: len(form.blocks)])


def _shrink(form: Form, v: Tensor, curvature: Tensor) -> Tensor:
    """The penalty's prox."""
    dual = form.blocks[1].term.dual(v[:, : form.n_parts], 1 / curvature)
    return snap(v - torch.constant_pad_nd(dual, (0, form.size - form.n_parts)) / curvature)
