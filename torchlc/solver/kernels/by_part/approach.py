"""Accelerated proximal gradient steps on the listed columns, under an augmented Lagrangian."""

import math

import numpy as np

from ..compiling import kernel
from ..design import copy_rows
from ..losses import evaluate, freeze_hessian
from ..records import Work
from ..vectors import add_scaled, copy, dot, largest
from .columns import add_pull, combine, copy_all, correlate, dot_all, dot_by_column, measure_gap, predict

# The multiplier moves after so many steps. More often, it and the momentum would drive each other.
_STEPS_PER_MULTIPLIER = 5
# The constraint's curvature, in the loss's typical one. More would shorten the steps.
_CONSTRAINT_WEIGHT = 4.0
# Each step first tries a curvature that is lower by this factor.
_RELAX = 0.9


@kernel
def _shrink(work: Work, curvature: float) -> None:
    """`trial` becomes the prox of a gradient step from `ahead`, and `move` the way there."""
    own, count = work.loss, work.state.n_screened
    combine(own.trial, 1.0, own.ahead, -1 / curvature, own.residual, count)
    share = own.along
    dot_by_column(own.trial, own.trial, count, share)
    for i in range(np.uint64(count)):
        share[i] = max(0.0, 1 - own.bound[i] / (curvature * math.sqrt(share[i]) + 1e-300))
    for k in range(len(own.trial)):
        row = own.trial[k]
        for i in range(np.uint64(count)):
            row[i] *= share[i]
    combine(own.move, 1.0, own.trial, -1.0, own.ahead, count)


@kernel
def _take_step(work: Work, curvature: float, stiffness: float) -> float:
    """Find `trial`, with a curvature that bounds the true one along the step. Returns that curvature."""
    own, count, n = work.loss, work.state.n_screened, len(work.weight)
    copy_rows(work.prediction, work.target)
    evaluate(work)
    copy_rows(work.origin_slope, work.slope)
    correlate(work, work.slope, count, own.residual)
    measure_gap(own.constraint, own.ahead, count, work.gap)
    copy(work.change, work.multiplier, len(work.change))
    add_scaled(work.change, stiffness, work.gap, 0, len(work.gap))
    add_pull(own.residual, 1.0, own.constraint, work.change, count)
    for _ in range(60):
        _shrink(work, curvature)
        predict(work, own.trial, count, work.prediction)
        evaluate(work)
        combine(work.direction, 1.0, work.prediction, -1.0, work.target, n)
        measure_gap(own.constraint, own.move, count, work.change)
        bend = dot_all(work.direction, work.slope, n) - dot_all(work.direction, work.origin_slope, n)
        bend += stiffness * dot(work.change, work.change, 0, len(work.change))
        if bend <= curvature * dot_all(own.move, own.move, count):
            break
        curvature *= 2
    add_scaled(work.gap, 1.0, work.change, 0, len(work.gap))
    return curvature


@kernel
def approach(work: Work, slack: float) -> None:
    """Step until the conditions hold on the listed columns within `slack`.

    The predictions of x are kept in `origin`, and those of the point `ahead` in `target`.
    """
    state, own, count, n = work.state, work.loss, work.state.n_screened, len(work.weight)
    typical, reach = max(freeze_hessian(work), 1e-12), 1e-12
    for c in range(len(own.constraint)):
        reach = max(reach, dot(own.constraint[c], own.constraint[c], 0, count))
    stiffness, curvature, momentum = _CONSTRAINT_WEIGHT * typical / reach, _CONSTRAINT_WEIGHT * typical, 1.0
    copy_all(own.ahead, own.x, count)
    copy_rows(work.origin, work.prediction)
    copy_rows(work.target, work.prediction)
    while state.n_steps < state.max_steps and not work.stop[0]:
        state.n_steps += 1
        curvature = _take_step(work, _RELAX * curvature, stiffness)
        error = stiffness * math.sqrt(reach / count) * largest(work.gap, len(work.gap))
        for k in range(len(own.move)):
            error = max(error, curvature * largest(own.move[k], count))
        is_done = not error > slack * state.dual_size
        if is_done or state.n_steps % _STEPS_PER_MULTIPLIER == 0:
            add_scaled(work.multiplier, stiffness, work.gap, 0, len(work.gap))
        if dot_all(own.move, own.trial, count) < dot_all(own.move, own.x, count):
            # The momentum has carried the point uphill.
            momentum = 1.0
        last_momentum, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        push = (last_momentum - 1) / momentum
        combine(own.ahead, 1 + push, own.trial, -push, own.x, count)
        combine(work.target, 1 + push, work.prediction, -push, work.origin, n)
        copy_all(own.x, own.trial, count)
        copy_rows(work.origin, work.prediction)
        if is_done:
            break
