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
    step = work.step
    point = work.point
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
    step = work.step
    point = work.point
    penalty = work.penalty
    slope = 0.0
    bend = 0.0
    for k in range(3):
        clear(step.norms[k])
    for place in range(step.size):
        variable = step.variables[place]
        j = work.design.column_of[variable]
        before = step.x_before[variable]
        move = point.x[variable] - before
        ridge = penalty.level * penalty.ridge[j]
        g = penalty.group_of[j]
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
    step = work.step
    penalty = work.penalty
    slope = 0.0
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
        start = step.norms[0, g]
        cross = step.norms[1, g]
        square = step.norms[2, g]
        norm_square = start + length * (2 * cross + length * square)
        if norm_square > 1e-14 * start:
            slope += penalty.group_level[g] * (cross + length * square) / math.sqrt(norm_square)
        else:
            slope += penalty.group_level[g] * math.sqrt(square) * (1 if length == 0 else -1)
    return penalty.level * slope


@kernel
def _change_of_slope(work: Work, length: float) -> tuple[float, int, int]:
    """The loss's, since the start. Also how many predictions the step moves, and this share of it far."""
    step = work.step
    slope = 0.0
    n_moved = 0
    n_far = 0
    for k in range(len(step.origin)):
        new = work.point.slope[k]
        old = step.origin_slope[k]
        target = step.target[k]
        origin = step.origin[k]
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
    step = work.step
    point = work.point
    smooth_slope, bend = _first_slope(work)
    first_slope = smooth_slope + _slope_of_kinks(work, 0.0)
    copy_rows(step.origin, point.prediction)
    copy_rows(step.origin_slope, point.slope)
    update_predictions(work)
    copy_rows(step.target, point.prediction)
    low = 0.0
    high = 1.0
    low_slope = first_slope
    high_slope = math.inf
    length = 1.0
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
            low = length
            low_slope = slope
        else:
            high = length
            high_slope = slope if slope < math.inf else math.inf
        share = low_slope / (low_slope - high_slope)
        length = low + (high - low) * min(max(share, 0.1), 0.9) if first_slope < 0 else 0.0
        for k in range(len(point.slope)):
            prediction = point.prediction[k]
            target = step.target[k]
            origin = step.origin[k]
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
