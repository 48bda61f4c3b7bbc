"""The backward pass: one solve of the optimality conditions, linearised at a saved solution.

For the cotangent c of the coefficients, the *adjoint* is ``-Hessian⁻¹ c`` on the support. Every gradient is
then a product of the adjoint with the solution.
"""

import math

from .compiling import by_reference, kernel
from .design import copy_rows, correlate, load_column, predict, split
from .losses import hessian_times
from .member import begin, from_standard, load_member, to_standard, write_multiplier
from .records import Adjoint, Array, Solution, Work
from .scale import correlate_inliers
from .system import DEPENDENT, solve_precisely
from .vectors import add_scaled, clear, copy, largest

_PRECISION = 1e-12
_MOST_SHIFTS = 100


def pull_back(workspace: Work, saved: Solution, out: Adjoint, is_top: bool, first: int, stop: int) -> None:
    """Fill in `out` for the members `first` to `stop`. With `is_top`, `saved` is the empty model."""
    _pull_back(by_reference(workspace), by_reference(saved), by_reference(out), is_top, first, stop)


@kernel
def _pull_back(work: Work, solution: Solution, adjoint: Adjoint, is_top: bool, first: int, stop: int) -> None:
    state = work.state
    for member in range(first, stop):
        load_member(work, member, member == first)
        scale = solution.working_scale[member]
        state.interpolates = solution.scale[member] == 0
        clear(work.shift[0])
        add_scaled(work.shift[0], scale * state.interpolates, solution.score[member, 0], 0, len(work.weight))
        set_prescribed(work, adjoint.coef[member])
        to_standard(work, solution.coef[member])
        if begin(work, 0.0 if is_top else solution.lam[member], scale, is_top):
            adjoint.is_solved[member] = _solve_adjoint(work, adjoint, member)


@kernel
def set_prescribed(work: Work, change: Array) -> None:
    """Keep the prescribed change in `ray`, and its predictions in `origin`."""
    centre, work.state.centre, count = work.state.centre, 0.0, 0
    to_standard(work, change)
    work.state.centre = centre
    copy(work.ray, work.x, len(work.x))
    for variable in range(len(work.x)):
        if work.x[variable] != 0:
            j = split(work, variable)[1]
            if work.slot[j] < 0:
                load_column(work, j)
            work.listed[count], work.move[count] = variable, work.x[variable]
            count += 1
    predict(work, work.listed, count, work.move, work.origin)


@kernel
def _solve_adjoint(work: Work, adjoint: Adjoint, member: int) -> bool:
    """`ray` becomes the change of x, `target` that of the predictions, and `slope` that of the slopes."""
    state, size, n = work.state, work.state.size, len(work.weight)
    on_coef, shift = adjoint.on_coef[member], work.shift[0]
    for place in range(size):
        k, j = split(work, work.support[place])
        cotangent = on_coef[k, j] - work.mean[j] * on_coef[k, -1] * work.unit[-1]
        work.residual[work.support[place]] = cotangent * state.scale / work.unit[j]
    copy_rows(work.target, work.origin)
    clear(shift)
    clear(work.multiplier)
    is_solved, last_miss = True, math.inf
    # At a scale of 0 the inliers' predictions are held in place, by the method of multipliers.
    for _ in range(_MOST_SHIFTS if state.interpolates else 1):
        copy_rows(work.direction, work.origin)
        add_scaled(work.direction[0], 1.0, shift, 0, n)
        hessian_times(work, work.direction, work.slope)
        for place in range(size):
            work.move[place] = -work.residual[work.support[place]] - correlate(
                work, work.support[place], work.slope
            )
        is_solved = solve_precisely(work, work.move, False, _PRECISION)
        predict(work, work.support, size, work.move, work.target)
        for k in range(len(work.target)):
            add_scaled(work.target[k], 1.0, work.origin[k], 0, n)
        if not state.interpolates:
            break
        miss = 0.0
        for i in range(n):
            shift[i] += work.target[0, i] * (work.curvature[0, i] > 0)
            miss = max(miss, abs(work.target[0, i]) * (work.curvature[0, i] > 0))
        is_solved &= miss <= 1e-9 * largest(shift, n)
        if is_solved and (miss <= _PRECISION * largest(shift, n) or miss > last_miss / 2):
            break
        last_miss = miss
    _add_move(work, 1.0)

    copy_rows(work.origin, work.target)
    if state.interpolates:
        copy(work.origin[0], shift, n)
    elif state.has_free_scale:
        # The scale is one more unknown, whose own equation says how far it moves the solution.
        correlate_inliers(work)
        is_solved &= solve_precisely(work, work.move, False, _PRECISION)
        predict(work, work.support, size, work.move, work.direction)
        wanted, response = adjoint.on_scale[member] * state.scale**2, 0.0
        for i in range(n):
            weighted = work.curvature[0, i] * work.score[0, i]
            wanted -= weighted * work.target[0, i]
            response += weighted * (work.direction[0, i] - work.score[0, i])
        # Where the inliers can be fitted exactly, the scale is one of many.
        is_solved &= abs(response) > DEPENDENT * state.scale**2
        ratio = wanted / response
        _add_move(work, ratio)
        add_scaled(work.target[0], ratio, work.direction[0], 0, n)
        copy(work.origin[0], work.target[0], n)
        add_scaled(work.origin[0], -ratio, work.score[0], 0, n)
        adjoint.scale[member] = ratio * state.scale * state.spread

    write_adjoint(work, adjoint, member)
    return is_solved


@kernel
def write_adjoint(work: Work, adjoint: Adjoint, member: int) -> None:
    """The change of x is in `ray`, of the predictions in `target`, and of the loss's input in `origin`."""
    state, n = work.state, len(work.weight)
    hessian_times(work, work.origin, work.slope)
    from_standard(work, work.ray, 0.0, adjoint.coef[member])
    write_multiplier(work, work.multiplier, adjoint.multiplier[member])
    for k in range(len(work.slope)):
        add_scaled(adjoint.prediction[member, k], state.spread, work.target[k], 0, n)
        add_scaled(adjoint.slope[member, k], 1 / state.scale, work.slope[k], 0, n)


@kernel
def _add_move(work: Work, factor: float) -> None:
    for place in range(work.state.size):
        work.ray[work.support[place]] += factor * work.move[place]
    add_scaled(work.multiplier, factor, work.change, 0, len(work.change))
