"""A first pattern for least squares and Huber: a few Douglas-Rachford iterations, stripped for speed.

This repeats `splitting.py` on one vector, with the scale lagging by one iteration. That takes a third of the
operations, and the result only has to be near.
"""

import torch
from torch import Tensor
from torch import constant_pad_nd as pad

from ..terms.batched import join
from .splitting import CONSTRAINT_METRIC, FREE_METRIC, PENALTY_STEP
from .support import SmoothForm

_RELAXATION = 1.7
_LEAST_SCALE = 1e-3


def warm_up(form: SmoothForm, n_parts: int, count: int) -> tuple[Tensor, Tensor]:
    """x (B, d) with exact zeros and the multiplier (B, K), after `count` iterations."""
    loss, (width, n), members = form.loss, form.design.shape[1:], len(form)
    operator = form.design if form.constraint is None else join([form.design, form.constraint], 2)
    n_designs = len(operator)
    extra, loss_step = (0, operator.shape[2] - n), float(loss.splitting_step(form.strength))
    # One step for all members, so that those with one design share its factorisation.
    step = form.strength.clamp(1e-4, 0.5).mean().reciprocal_().mul_(PENALTY_STEP)
    metric = pad(step.div(loss_step * n).expand(1, n), extra, CONSTRAINT_METRIC)
    inertia = pad(metric.new_ones(n_parts, 1), (0, 0, 0, width - n_parts), FREE_METRIC)
    is_tall = width <= operator.shape[2]
    outer = operator * metric if is_tall else operator / inertia
    gram = outer.bmm(operator.mT) if is_tall else operator.mT.bmm(outer)
    gram.diagonal(dim1=1, dim2=2).add_(inertia.T if is_tall else metric.reciprocal())
    inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram.mT)[0].nan_to_num_(1.0))
    first, second = (outer.mT, inverse) if is_tall else (inverse, outer.mT)

    # The weights sit in the loss's prox, whose push is `steps` times the score.
    steps, knee, scale = loss.mass * (loss_step * n), loss.knee, loss.first_scale(form.strength)
    limit = torch.full_like(steps, torch.inf) if knee is None else steps * knee
    assert form.offset is not None
    upper, offset = pad(join([form.l1 * step, limit], 1), extra, torch.inf), pad(form.offset, extra)

    def by_design(tensor: Tensor) -> Tensor:
        """Members that share a design are the rows of one matrix."""
        return tensor.unsqueeze(int(n_designs > 1))

    mass, steps, scale, upper, offset = map(by_design, (loss.mass, steps, scale, upper, offset))
    v = pad(offset.neg(), (width, 0)).expand(n_designs, members // n_designs, -1).clone()
    lower, gain, push, reflection = upper.neg(), torch.ones_like(v), torch.empty_like(v), torch.empty_like(v)
    x, rows = reflection.split_with_sizes([width, operator.shape[2]], 2)
    loss_push, loss_gain = push.narrow(2, width, n), gain.narrow(2, width, n)
    typical, score_unit = (mass * steps).sum(2, True), mass.sqrt() / steps.clamp_min(1e-300)
    for done in range(count + 1):
        if done % 2 == 0:
            if done and loss.has_free_scale:
                size = torch.linalg.vector_norm(loss_push * score_unit, dim=2, keepdim=True)
                scale = size.mul_(scale + typical).sub_(typical).clamp_min_(_LEAST_SCALE)
            loss_gain.copy_(steps / (steps + scale))
        torch.mul(v, gain, out=push).clamp_(lower, upper)
        if done == count:
            break
        torch.sub(v, push, alpha=2, out=reflection)
        x.add_(torch.baddbmm(rows + offset, x, operator, alpha=-1).bmm(first).bmm(second))
        torch.sub(x.bmm(operator), offset, out=rows)
        v.lerp_(push, _RELAXATION).add_(reflection, alpha=_RELAXATION)
    push, x = push.view(members, -1), v.sub_(push).view(members, -1)[:, :width]
    return x, push[:, width + n :] * (CONSTRAINT_METRIC / step)
