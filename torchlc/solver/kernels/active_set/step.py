"""The least point of the quadratic model, among those with the signs of the support."""

from ..linalg.vectors import add_scaled, multiply
from ..memory.workspace import Work
from ..newton.line_search import begin_step
from ..newton.system import leave, solve_by_factor
from ..runtime.compiler import kernel
from . import secants

# A coefficient that passes 0 by no more than this, or this share of its move, has only been rounded.
_ROUNDING = 1e-14
_ROUNDING_OF_A_MOVE = 1e-10


@kernel
def _first_crossing(work: Work) -> tuple[float, int]:
    """How much of the move keeps all signs, and the place of the coefficient that then is 0, or -1."""
    point = work.point
    step = work.step
    support = work.support
    length = 1.0
    blocking = -1
    for place in range(support.size):
        variable = support.variables[place]
        move = step.move[place]
        if (point.x[variable] + move) * point.sign[variable] < -_ROUNDING - _ROUNDING_OF_A_MOVE * abs(move):
            reach = abs(point.x[variable] / move)
            if reach < length or (reach == length and abs(move) > abs(step.move[max(blocking, 0)])):
                length = reach
                blocking = place
    return length, blocking


@kernel
def minimise_model(work: Work, is_cautious: bool) -> None:
    """Move x to the least point of the model, whose gradient is the residual.

    A coefficient that reaches 0 leaves the support, and the others go on from there. Where the model is
    not to be trusted far, `is_cautious` ends the step at the first that does.
    """
    point = work.point
    step = work.step
    support = work.support
    begin_step(work, support.variables, support.size)
    while not work.status.stop[0]:
        for place in range(support.size):
            step.move[place] = -step.model[support.variables[place]]
        secants.before_solving(work)
        solve_by_factor(work, step.move, True)
        secants.after_solving(work)
        length, blocking = _first_crossing(work)
        if blocking >= 0 and work.secants.count > 0:
            work.secants.count = 0
            continue
        for place in range(support.size):
            variable = support.variables[place]
            value = point.x[variable] + length * step.move[place]
            point.x[variable] = 0.0 if value * point.sign[variable] < 0 or place == blocking else value
            step.model[variable] *= 1 - length
        add_scaled(point.multiplier, length, work.factor.change, 0, len(point.multiplier))
        multiply(point.gap, 1 - length)
        if blocking < 0:
            break
        leave(work, blocking)
        if is_cautious and length > 0:
            break
