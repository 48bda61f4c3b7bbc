"""One step: minimise the quadratic model on the signed support, and then search along the way there."""

import math

import numpy as np

from . import secants
from .compiling import kernel
from .design import add_to_gap, constrain, copy_rows, predict, split
from .losses import evaluate
from .records import Work
from .system import factorise, leave, solve, system_times
from .vectors import add_scaled, copy

# A coefficient that passes 0 by no more than this has only been rounded.
_ROUNDING = 1e-14
# A step may end where the slope is still down by this share of the first slope, or up by the other.
_FLAT_ENOUGH = 0.1
_OVERSHOOT = 0.4
# Beyond Huber's knee, or where a likelihood saturates, the slope can stay flat for long. So after a cautious
# step, or one that moves a prediction farther than `_SHORT`, only a slope up to about 0 proves a descent.
_OVERSHOOT_IF_FLAT = 1e-3
_SHORT = 2.0


@kernel
def _first_crossing(work: Work) -> tuple[float, int]:
    """How much of `move` keeps all signs, and the place of the coefficient that then is 0, or -1."""
    length, blocking = 1.0, -1
    for place in range(work.state.n_unpenalised, work.state.size):
        variable, move = work.support[place], work.move[place]
        if (work.x[variable] + move) * work.sign[variable] < -_ROUNDING:
            reach = abs(work.x[variable] / move)
            if reach < length or (reach == length and abs(move) > abs(work.move[max(blocking, 0)])):
                length, blocking = reach, place
    return length, blocking


@kernel
def _drop_all_crossing(work: Work) -> None:
    """Send every coefficient that `move` would take past 0 to 0, and update the model for that."""
    move, image = work.move, work.search[3]
    for place in range(work.state.size):
        variable = work.support[place]
        crosses = (work.x[variable] + move[place]) * work.sign[variable] < -_ROUNDING
        move[place] = -work.x[variable] if crosses else 0.0
        work.listed[place] = crosses
    system_times(work, move, image)
    for place in range(work.state.size - 1, -1, -1):
        variable = work.support[place]
        work.model[variable] += image[place]
        if work.listed[place]:
            add_to_gap(work, variable, move[place])
            work.x[variable] = 0.0
            leave(work, place)


@kernel
def minimise_model(work: Work, precision: float, is_bold: bool, is_cautious: bool) -> None:
    """Move x to the least point of the model, whose gradient is `residual`.

    A coefficient that reaches 0 leaves the support, and the others go on from there. Where each solve is
    dear, `is_bold` drops all that would cross at once, which need not lead downhill. Where the model is not
    to be trusted far, `is_cautious` ends the step at the first that does.
    """
    state, count = work.state, work.state.size
    for place in range(count):
        variable = work.moved[place] = work.support[place]
        work.before[variable] = work.x[variable]
        work.model[variable] = work.residual_before[variable] = work.residual[variable]
    copy(work.multiplier_before, work.multiplier, len(work.multiplier))
    while not work.stop[0]:
        for place in range(state.size):
            work.move[place] = -work.model[work.support[place]]
        secants.before_solving(work)
        solve(work, work.move, True, precision)
        secants.after_solving(work)
        length, blocking = _first_crossing(work)
        if blocking >= 0 and state.n_pairs > 0:
            state.n_pairs = 0
            continue
        if blocking >= 0 and is_bold:
            _drop_all_crossing(work)
            continue
        for place in range(state.size):
            variable = work.support[place]
            value = work.x[variable] + length * work.move[place]
            work.x[variable] = 0.0 if value * work.sign[variable] < 0 or place == blocking else value
            work.model[variable] *= 1 - length
        add_scaled(work.multiplier, length, work.change, 0, len(work.change))
        for c in range(len(work.gap)):
            work.gap[c] *= 1 - length
        if blocking < 0:
            break
        leave(work, blocking)
        if is_cautious and length > 0:
            break


@kernel
def update_predictions(work: Work) -> None:
    for place in range(work.state.size):
        work.move[place] = work.x[work.support[place]]
    predict(work, work.support, work.state.size, work.move, work.prediction)
    evaluate(work)


@kernel
def search_line(work: Work, count: int, is_cautious: bool) -> float:
    """Finish the step that `minimise_model` made of `count` variables. Returns the share of it that stands.

    The objective is convex along the step, and known by its slope.
    """
    state, first_slope, bend = work.state, 0.0, 0.0
    for place in range(count):
        variable = work.moved[place]
        move = work.x[variable] - work.before[variable]
        # With the new multiplier the step leads downhill even where it has to mend the constraint.
        pull = constrain(work, variable, work.multiplier) - constrain(work, variable, work.multiplier_before)
        first_slope += (work.residual_before[variable] + pull) * move
        bend += state.level * work.ridge[split(work, variable)[1]] * move * move
    copy_rows(work.origin, work.prediction)
    copy_rows(work.origin_slope, work.slope)
    update_predictions(work)
    copy_rows(work.target, work.prediction)
    low, high, low_slope, high_slope, length = 0.0, 1.0, first_slope, math.inf, 1.0
    for _ in range(60):
        slope, n_far, n_real = first_slope + length * bend, 0, 0
        for k in range(len(work.slope)):
            new, old, target, origin = work.slope[k], work.origin_slope[k], work.target[k], work.origin[k]
            for i in range(np.uint64(len(new))):
                change = target[i] - origin[i]
                slope += change * (new[i] - old[i])
                n_far += length * abs(change) > _SHORT
                n_real += abs(change) > 1e-12
        allowed = -first_slope * (_OVERSHOOT_IF_FLAT if n_far or is_cautious else _OVERSHOOT)
        if n_real == 0 or (slope <= allowed and (length == 1 or slope >= _FLAT_ENOUGH * first_slope)):
            break
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope if slope < math.inf else math.inf
        share = low_slope / (low_slope - high_slope)
        length = low + (high - low) * min(max(share, 0.1), 0.9) if first_slope < 0 else 0.0
        for k in range(len(work.slope)):
            prediction, target, origin = work.prediction[k], work.target[k], work.origin[k]
            for i in range(len(origin)):
                prediction[i] = origin[i] + length * (target[i] - origin[i])
        evaluate(work)
        if length == 0:
            break
    if length < 1:
        _shorten(work, count, length)
    return length


@kernel
def _shorten(work: Work, count: int, length: float) -> None:
    """Go back to this share of the step. Coefficients that it had taken to 0 return to the support."""
    n_returning = 0
    for place in range(count):
        variable = work.moved[place]
        work.x[variable] = work.before[variable] + length * (work.x[variable] - work.before[variable])
        if work.x[variable] != 0 and not work.is_active[variable]:
            work.listed[n_returning] = variable
            n_returning += 1
    for c in range(len(work.multiplier)):
        work.multiplier[c] += (1 - length) * (work.multiplier_before[c] - work.multiplier[c])
    if n_returning:
        factorise(work, work.listed, 0, n_returning, n_returning)
