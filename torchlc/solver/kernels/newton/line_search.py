"""How much of a step stands. The objective is convex along it, and known by its slope."""

import math

import numpy as np

from ..linalg.vectors import clear, copy, copy_rows
from ..losses.dispatch import evaluate
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import constrain
from .conditions import pull_on, update_predictions

# A step may end where the slope is still down by this share of the first slope, or up by the other.
_FLAT_ENOUGH = 0.1
_OVERSHOOT = 0.4
# Beyond Huber's knee, or where a likelihood saturates, the slope can stay flat for long. So after a cautious
# step, or one that moves a prediction farther than `_SHORT`, only a slope up to about 0 proves a descent.
_OVERSHOOT_IF_FLAT = 1e-3
_SHORT = 2.0
# A move of this size is rounding.
_STILL = 1e-12
_MOST_TRIALS = 60


@kernel
def begin_step(work: Work, variables: Array, count: int) -> None:
    """Remember the present point, for a step that may move these variables."""
    step, point = work.step, work.point
    for place in range(count):
        variable = step.variables[place] = variables[place]
        step.x_before[variable] = point.x[variable]
        step.model[variable] = step.residual_before[variable] = point.residual[variable]
    step.size = count
    copy(step.multiplier_before, point.multiplier, len(point.multiplier))


@kernel
def _first_slope(work: Work) -> tuple[float, float]:
    """The slope at the start, but for `_slope_of_kinks`; and the ridge's curvature along the step.

    With the new multiplier the step leads downhill even where it has to mend the constraints.
    """
    step, point, penalty, slope, bend = work.step, work.point, work.penalty, 0.0, 0.0
    for k in range(3):
        clear(step.norms[k])
    for place in range(step.size):
        variable = step.variables[place]
        j, before = work.design.column_of[variable], step.x_before[variable]
        move, ridge, g = point.x[variable] - before, penalty.level * penalty.ridge[j], penalty.group_of[j]
        bend += ridge * move * move
        if not work.status.is_proximal:
            # The step keeps its signs, so the residual holds the L1 term's slope all the way.
            change = constrain(work, variable, point.multiplier) - constrain(
                work, variable, step.multiplier_before
            )
            slope += (step.residual_before[variable] + change) * move
            continue
        slope += (pull_on(work, variable) + ridge * before) * move
        if g >= 0:
            step.norms[0, g] += before * before
            step.norms[1, g] += before * move
            step.norms[2, g] += move * move
    return slope, bend


@kernel
def _slope_of_kinks(work: Work, length: float) -> float:
    """That of the L1 term and the groups, where a step may cross 0. At its ends it is taken from inside."""
    step, penalty, slope = work.step, work.penalty, 0.0
    if not work.status.is_proximal:
        return 0.0
    for place in range(step.size):
        variable = step.variables[place]
        before = step.x_before[variable]
        move = work.point.x[variable] - before
        value = before + length * move
        side = value if value != 0 else move if length == 0 else -move
        slope += penalty.l1[work.design.column_of[variable]] * math.copysign(1.0, side) * move
    for g in range(len(penalty.group_level)):
        start, cross, square = step.norms[0, g], step.norms[1, g], step.norms[2, g]
        norm_square = start + length * (2 * cross + length * square)
        if norm_square > 1e-14 * start:
            slope += penalty.group_level[g] * (cross + length * square) / math.sqrt(norm_square)
        else:
            slope += penalty.group_level[g] * math.sqrt(square) * (1 if length == 0 else -1)
    return penalty.level * slope


@kernel
def _change_of_slope(work: Work, length: float) -> tuple[float, int, int]:
    """The loss's, since the start. Also how many predictions the step moves, and this share of it far."""
    step, slope, n_moved, n_far = work.step, 0.0, 0, 0
    for k in range(len(step.origin)):
        new, old, target, origin = work.point.slope[k], step.origin_slope[k], step.target[k], step.origin[k]
        # Counts vectorise, where a maximum would not.
        for i in range(np.uint64(len(new))):
            move = target[i] - origin[i]
            slope += move * (new[i] - old[i])
            n_moved += not abs(move) <= _STILL
            n_far += length * abs(move) > _SHORT
    return slope, n_moved, n_far


@kernel
def search_line(work: Work, is_cautious: bool) -> float:
    """x is at the end of a step since `begin_step`. Take it back to the share that stands, which is
    returned."""
    step, point = work.step, work.point
    smooth_slope, bend = _first_slope(work)
    first_slope = smooth_slope + _slope_of_kinks(work, 0.0)
    copy_rows(step.origin, point.prediction)
    copy_rows(step.origin_slope, point.slope)
    update_predictions(work)
    copy_rows(step.target, point.prediction)
    low, high, low_slope, high_slope, length = 0.0, 1.0, first_slope, math.inf, 1.0
    for _ in range(_MOST_TRIALS):
        rise, n_moved, n_far = _change_of_slope(work, length)
        rise += length * bend
        slope = smooth_slope + rise + _slope_of_kinks(work, length)
        allowed = -first_slope * (_OVERSHOOT_IF_FLAT if n_far > 0 or is_cautious else _OVERSHOOT)
        if work.status.is_proximal and 0 < slope <= allowed:
            # A norm's slope can jump early. Those halfway and at the end bound the objective's change.
            allowed = -(smooth_slope + rise / 2 + _slope_of_kinks(work, length / 2))
        is_flat = length == 1 or slope >= _FLAT_ENOUGH * first_slope
        is_at_kink = work.status.is_proximal and slope < 0 and high - length < 1e-2 * length
        if n_moved == 0 or (slope <= allowed and is_flat) or is_at_kink:
            break
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope if slope < math.inf else math.inf
        share = low_slope / (low_slope - high_slope)
        length = low + (high - low) * min(max(share, 0.1), 0.9) if first_slope < 0 else 0.0
        for k in range(len(point.slope)):
            prediction, target, origin = point.prediction[k], step.target[k], step.origin[k]
            for i in range(np.uint64(len(origin))):
                prediction[i] = origin[i] + length * (target[i] - origin[i])
        evaluate(work)
        if length == 0:
            break
    if length < 1:
        for place in range(step.size):
            variable = step.variables[place]
            point.x[variable] = step.x_before[variable] + length * (
                point.x[variable] - step.x_before[variable]
            )
        for c in range(len(point.multiplier)):
            point.multiplier[c] += (1 - length) * (step.multiplier_before[c] - point.multiplier[c])
    return length
