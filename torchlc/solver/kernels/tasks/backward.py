"""The backward pass: the optimality conditions, linearised at a saved solution.

For the cotangent c of the coefficients, the *adjoint* is ``-Hessian⁻¹ c`` on the support. Every gradient is
then a product of the adjoint with the solution. A free scale is one more unknown, and takes more solves.
"""

import math

from ..groups.descent import solve_by_the_cheaper
from ..linalg import semidefinite
from ..linalg.vectors import add_scaled, clear, copy, dot, largest
from ..losses.dispatch import hessian_times
from ..losses.multitask import is_smoothed
from ..memory.records import Adjoint, Array, Solution
from ..memory.workspace import Work
from ..newton.conjugate import MOST_STEPS, solve_precisely
from ..newton.system import DEPENDENT, has_dependent_pivot
from ..runtime.compiler import kernel
from ..table.design import correlate, predict
from .member import begin, from_standard, load_member, load_scales, to_standard, write_multiplier

_PRECISION = 1e-12
_MOST_SHIFTS = 100


@kernel
def pull_back(work: Work, solution: Solution, adjoint: Adjoint, member: int, is_top: bool) -> None:
    """Fill in the member's adjoint. With `is_top`, the solution is the empty model."""
    load_member(work, member)
    copy(work.scales.own, solution.working_scale[member], len(work.scales.own))
    load_scales(work, solution.scale[member], solution.score[member, 0])
    to_standard(work, solution.coef[member], work.response.centre, work.point.x)
    if not begin(work, 0.0 if is_top else solution.lam[member], is_top):
        return
    if is_smoothed(work):
        return
    _load_cotangent(work, adjoint.on_coef[member], adjoint.coef[member])
    clear(work.changes.scale)
    if work.scales.are_free and work.scales.n_interpolating < len(work.scales.own):
        is_solved = _respond_with_scales(work, adjoint.on_scale[member])
    else:
        is_solved = _respond(work, 1.0)
    if len(work.penalty.group_level) and work.factor.is_used:
        # The fit was not searched for ties.
        is_solved &= not has_dependent_pivot(work, 0.0)
    _write_adjoint(work, adjoint, member)
    for k in range(work.data.n_classes):
        slope = adjoint.slope[member, k]
        is_solved &= dot(slope, slope, 0, len(slope)) < math.inf
    adjoint.is_solved[member] = is_solved


@kernel
def _load_cotangent(work: Work, on_coef: Array, prescribed: Array) -> None:
    changes = work.changes
    design = work.design
    support = work.support
    count = 0
    for place in range(support.size):
        k = design.class_of[support.variables[place]]
        j = design.column_of[support.variables[place]]
        cotangent = on_coef[k, j] - design.mean[j] * on_coef[k, -1] * design.unit[-1]
        changes.cotangent[place] = cotangent * work.scales.reference / design.unit[j]
    to_standard(work, prescribed, 0.0, changes.x)
    for variable in range(len(changes.x)):
        if changes.x[variable] != 0:
            work.screen.waiting[count] = variable
            work.step.move[count] = changes.x[variable]
            count += 1
    predict(work, work.screen.waiting, count, work.step.move, changes.prescribed)


@kernel
def _set_rows(work: Work, moved: Array, share: float) -> None:
    """The change of the loss's input: `share` times `moved`, with the held shifts and the scales' changes."""
    changes = work.changes
    scales = work.scales
    for k in range(len(moved)):
        clear(changes.rows[k])
        add_scaled(changes.rows[k], share, moved[k], 0, moved.shape[1])
    if scales.are_free:
        for i in range(moved.shape[1]):
            by_scale = changes.scale[work.data.scale_of[i]] * work.point.score[0, i] / scales.sharpness[i]
            changes.rows[0, i] += changes.held[i] - by_scale


@kernel
def _solve_move(work: Work) -> bool:
    step = work.step
    support = work.support
    if work.status.is_proximal:
        return solve_by_the_cheaper(work, False, _PRECISION)
    for place in range(support.size):
        step.move[place] = -step.model[support.variables[place]]
    return solve_precisely(work, step.move, False, _PRECISION, MOST_STEPS)


@kernel
def _respond(work: Work, share: float) -> bool:
    """Set the move, and the changes of the predictions and the rows, that answer the scales' changes and this
    share of the cotangent. At a scale of 0, inliers are held in place by the method of multipliers."""
    changes = work.changes
    step = work.step
    support = work.support
    scales = work.scales
    n = len(changes.held)
    is_solved = True
    last_miss = math.inf
    clear(changes.held)
    for _ in range(_MOST_SHIFTS if scales.n_interpolating else 1):
        _set_rows(work, changes.prescribed, share)
        hessian_times(work, changes.rows, work.hessian.curved[0])
        correlate(work, support.variables, support.size, work.hessian.curved[0], step.move)
        for place in range(support.size):
            step.model[support.variables[place]] = share * changes.cotangent[place] + step.move[place]
        is_solved = _solve_move(work)
        predict(work, support.variables, support.size, step.move, changes.prediction)
        for k in range(len(changes.prediction)):
            add_scaled(changes.prediction[k], share, changes.prescribed[k], 0, n)
        _set_rows(work, changes.prediction, 1.0)
        miss = 0.0
        for i in range(n):
            if scales.interpolates[work.data.scale_of[i]] and work.hessian.curvature[0, i] > 0:
                changes.held[i] += changes.prediction[0, i]
                miss = max(miss, abs(changes.prediction[0, i]))
        is_solved &= miss <= 1e-9 * largest(changes.held, n)
        if is_solved and (miss <= _PRECISION * largest(changes.held, n) or miss > last_miss / 2):
            break
        last_miss = miss
    return is_solved


@kernel
def _energy_changes(work: Work, out: Array) -> None:
    """For each scale that is not held, half the change of its scores' weighted squares with the rows."""
    clear(out)
    for i in range(len(work.changes.held)):
        g = work.data.scale_of[i]
        if not work.scales.interpolates[g]:
            change = work.hessian.curvature[0, i] * work.point.score[0, i] * work.changes.rows[0, i]
            out[g] += change / work.scales.sharpness[i]


@kernel
def _keep_response(work: Work, g: int) -> None:
    changes = work.changes
    copy(changes.move_by_scale[g], work.step.move, work.support.size)
    copy(changes.multiplier_by_scale[g], work.factor.change, len(work.factor.change))
    copy(changes.prediction_by_scale[g], changes.prediction[0], len(changes.held))
    copy(changes.rows_by_scale[g], changes.rows[0], len(changes.held))


@kernel
def _add_response(work: Work, g: int, share: float) -> None:
    changes = work.changes
    add_scaled(work.step.move, share, changes.move_by_scale[g], 0, work.support.size)
    add_scaled(work.factor.change, share, changes.multiplier_by_scale[g], 0, len(work.factor.change))
    add_scaled(changes.prediction[0], share, changes.prediction_by_scale[g], 0, len(changes.held))
    add_scaled(changes.rows[0], share, changes.rows_by_scale[g], 0, len(changes.held))


@kernel
def _respond_with_scales(work: Work, on_scale: Array) -> bool:
    """`_respond` to each scale alone and to the cotangent. The scales' own equations say how these mix."""
    changes = work.changes
    scales = work.scales
    count = len(scales.own)
    is_solved = True
    for g in range(count):
        clear(changes.coupling.matrix[g])
        if not scales.interpolates[g]:
            changes.scale[g] = -1.0
            is_solved &= _respond(work, 0.0)
            _energy_changes(work, changes.coupling.matrix[g])
            _keep_response(work, g)
            changes.scale[g] = 0.0
    is_solved &= _respond(work, 1.0)
    _energy_changes(work, changes.scale)
    coupling = changes.coupling
    semidefinite.factorise(coupling, 0.0)
    is_solved &= coupling.rank == count - scales.n_interpolating
    for step in range(coupling.rank):
        place = coupling.order[step]
        g = coupling.rows[place]
        changes.scale[g] -= on_scale[g] * scales.reference * scales.own[g]
        # Where the inliers can be fitted exactly, the scale is one of many.
        is_solved &= (
            coupling.root[step, place] ** 2 > DEPENDENT * scales.share[g] * scales.reference * scales.own[g]
        )
    semidefinite.solve(coupling, changes.scale)
    for g in range(count):
        if not scales.interpolates[g]:
            _add_response(work, g, -changes.scale[g])
    return is_solved


@kernel
def _write_adjoint(work: Work, adjoint: Adjoint, member: int) -> None:
    changes = work.changes
    support = work.support
    scales = work.scales
    spread = work.response.spread
    for place in range(support.size):
        changes.x[support.variables[place]] += work.step.move[place]
    slope = work.hessian.curved[0]
    hessian_times(work, changes.rows, slope)
    for k in range(len(slope)):
        clear(adjoint.coef[member, k])
        add_scaled(adjoint.prediction[member, k], spread, changes.prediction[k], 0, slope.shape[1])
        add_scaled(adjoint.slope[member, k], 1 / scales.reference, slope[k], 0, slope.shape[1])
    from_standard(work, changes.x, 0.0, adjoint.coef[member])
    write_multiplier(work, work.factor.change, adjoint.multiplier[member])
    for g in range(len(scales.own)):
        adjoint.scale[member, g] = changes.scale[g] * scales.own[g] * spread
