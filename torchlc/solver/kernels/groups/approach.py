"""Accelerated proximal gradient steps on the support and the screen. They are how groups enter."""

import math

import numpy as np

from ..linalg.vectors import clear, combine, copy, copy_rows, dot, largest
from ..losses.dispatch import evaluate, freeze_curvature
from ..memory.workspace import Work
from ..newton.block import correlate_block, dot_by_group, predict_block, set_block
from ..newton.conditions import add_offset, least_excess
from ..runtime.compiler import kernel
from .prox import find_prox

# Each step first tries a curvature that is lower by this factor.
_RELAX = 0.9
_MOST_STEPS = 100
_MOST_DOUBLINGS = 60
# A group enters from this share of the tolerance. Below it, its direction would be rounding.
ENTRY = 0.2


@kernel
def _negligible_excess(work: Work) -> float:
    """What enters by less than this is left at 0, where the conditions accept it."""
    return max(least_excess(work), ENTRY / 2 * work.status.tol * work.status.dual_size)


@kernel
def _take_step(work: Work, curvature: float, n_entries: int) -> float:
    """Find `trial`, with a curvature that bounds the true one along the step. Returns that curvature."""
    own = work.approach
    point = work.point
    size = work.block.size
    copy_rows(point.prediction, own.ahead_prediction)
    evaluate(work)
    copy_rows(own.ahead_slope, point.slope)
    correlate_block(work, work.design.columns, point.slope, own.gradient)
    for k in range(len(point.slope)):
        gradient = own.gradient[k * size :]
        ahead = own.ahead[k * size :]
        ridge = own.ridge
        for i in range(np.uint64(size)):
            gradient[i] += ridge[i] * ahead[i]
    for _ in range(_MOST_DOUBLINGS):
        combine(own.start, 1.0, own.ahead, -1 / curvature, own.gradient, n_entries)
        find_prox(work, 1 / curvature, _negligible_excess(work), n_entries)
        predict_block(work, work.design.columns, own.trial, point.prediction)
        add_offset(work)
        bend = 0.0
        square = dot(own.move, own.move, 0, n_entries)
        for k in range(len(point.slope)):
            new = point.slope[k]
            old = own.ahead_slope[k]
            prediction = point.prediction[k]
            origin = own.ahead_prediction[k]
            for i in range(np.uint64(len(new))):
                bend += (prediction[i] - origin[i]) * (new[i] - old[i])
        if bend <= (curvature - own.largest_ridge) * square or square < 1e-28 or work.status.stop[0]:
            break
        curvature *= 2
    return curvature


@kernel
def _load(work: Work) -> int:
    own = work.approach
    block = work.block
    penalty = work.penalty
    step = work.step
    n_entries = set_block(work, step.variables, step.size)
    for i in range(block.size):
        own.l1[i] = penalty.level * penalty.l1[block.columns[i]]
        own.ridge[i] = penalty.level * penalty.ridge[block.columns[i]]
        own.bound[i] = penalty.level * penalty.group_level[block.group[i]] if block.group[i] >= 0 else 0.0
    own.largest_ridge = largest(own.ridge, block.size)
    clear(own.x[:n_entries])
    for place in range(step.size):
        own.x[block.entry[place]] = work.point.x[step.variables[place]]
    copy(own.ahead, own.x, n_entries)
    copy_rows(own.prediction, work.point.prediction)
    copy_rows(own.ahead_prediction, work.point.prediction)
    return n_entries


@kernel
def approach(work: Work, share: float) -> float:
    """Move the step's variables until their error has fallen to this share. Returns that error."""
    own = work.approach
    point = work.point
    block = work.block
    n_entries = _load(work)
    curvature = max(2 * freeze_curvature(work), 1e-12) + 2 * own.largest_ridge
    momentum = 1.0
    error = 0.0
    goal = 0.0
    for step in range(_MOST_STEPS):
        curvature = _take_step(work, _RELAX * curvature, n_entries)
        error = curvature * largest(own.move, n_entries)
        goal = share * error if step == 0 else goal
        if dot(own.move, own.trial, 0, n_entries) < dot(own.move, own.x, 0, n_entries):
            # The momentum has carried the point uphill.
            momentum = 1.0
        last_momentum = momentum
        momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        push = (last_momentum - 1) / momentum
        combine(own.ahead, 1 + push, own.trial, -push, own.x, n_entries)
        for k in range(len(point.slope)):
            combine(
                own.ahead_prediction[k],
                1 + push,
                point.prediction[k],
                -push,
                own.prediction[k],
                len(point.slope[k]),
            )
        copy(own.x, own.trial, n_entries)
        copy_rows(own.prediction, point.prediction)
        if not error > goal or work.status.stop[0]:
            break
    dot_by_group(work, own.x, own.x)
    least = _negligible_excess(work) / curvature
    for place in range(work.step.size):
        variable = work.step.variables[place]
        value = own.x[block.entry[place]]
        i = block.place_of[work.design.column_of[variable]]
        size = math.sqrt(block.sums[i]) if block.group[i] >= 0 else abs(value)
        is_rounding = size <= least and (work.penalty.has_sign[block.columns[i]] or block.group[i] >= 0)
        point.x[variable] = 0.0 if is_rounding else value
    return error
