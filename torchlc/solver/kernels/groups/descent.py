"""Proximal gradient steps and Newton's steps in turn, at one level of the penalty, on the screened
variables."""

import math

from ..linalg.vectors import add_scaled, clear, copy
from ..memory.workspace import Work
from ..newton.conditions import (
    ROUNDING,
    is_polished,
    measure_radii,
    measure_screen,
    measure_support,
)
from ..newton.conjugate import MOST_STEPS, add_to_model, solve_precisely
from ..newton.line_search import begin_step, search_line
from ..newton.screening import renew_screen
from ..newton.system import freeze, leave, refactorise
from ..runtime.compiler import kernel
from ..table.design import add_constraints, constrain
from .approach import ENTRY, approach

# The Hessian gains this share of the residual, so that a step along a flat direction stays within reach.
_DAMPING = 1e-2
# So often in one step may the groups that would pass through 0 be dropped.
_MOST_DROPS = 6
# A factor that leaves conjugate gradients more steps than this is renewed.
_STALE = 6
_LOOSEST = 0.03
# A round of proximal steps lowers their error by this factor. They end at this share of the penalty's level.
_GAIN = 0.1
_CLOSE = 0.02
_MOST_ROUNDS = 8
# A move that leaves this share of a coefficient has cancelled it, as where the constraints force it to 0.
# What is left is rounding, on which a norm's curvature would drown the loss's in the next step.
_CANCELLED = 1e-12


@kernel
def _update_support(work: Work) -> None:
    """Make it what x says, after a step. A group's variables without an L1 term go with their group."""
    point = work.point
    penalty = work.penalty
    support = work.support
    step = work.step
    column_of = work.design.column_of
    old_size = support.size
    for place in range(step.size):
        variable = step.variables[place]
        if not support.is_active[variable]:
            support.variables[support.size] = variable
            support.is_active[variable] = True
            support.size += 1
    measure_radii(work)
    count = 0
    has_changed = False
    for place in range(support.size):
        variable = support.variables[place]
        j = column_of[variable]
        g = penalty.group_of[j]
        stays = point.x[variable] != 0 if penalty.has_sign[j] else g < 0 or point.radius[g] > 0
        point.sign[variable] = math.copysign(1.0, point.x[variable]) if penalty.has_sign[j] else 0.0
        support.is_active[variable] = stays
        has_changed |= stays != (place < old_size)
        if stays:
            support.variables[count] = variable
            count += 1
    support.size = count
    if has_changed:
        # The factor belongs to another support.
        work.factor.is_used = False


@kernel
def _take_proximal_steps(work: Work) -> None:
    """Until the zeros are likely to be right. The screen follows them, if there is one."""
    support = work.support
    step = work.step
    penalty = work.penalty
    breadth = 1
    for _ in range(_MOST_ROUNDS):
        count = measure_screen(work)
        copy(step.variables, support.variables, support.size)
        copy(step.variables[support.size :], work.screen.waiting, count)
        step.size = support.size + count
        error = approach(work, _GAIN)
        _update_support(work)
        is_close = error <= _CLOSE * penalty.level * penalty.mean_kink
        if work.screen.size == 0 or work.status.stop[0]:
            return
        measure_support(work)
        measure_screen(work)
        if not renew_screen(work, breadth):
            breadth *= 2
        elif is_close:
            return


@kernel
def _steps_for_a_factor(work: Work) -> float:
    """What a new factor costs, in steps of conjugate gradients."""
    size = work.support.size
    n = len(work.design.weight)
    if size > len(work.factor.root):
        return math.inf
    rows = 0 if work.design.gram >= 0 else n
    return size * (rows / 2 + size / 3) / (4 * min(n, len(work.design.unit)) + 60)


@kernel
def solve_by_the_cheaper(work: Work, with_gap: bool, precision: float) -> bool:
    """Turn the step's model into its move. Conjugate gradients go alone while they cost less than a
    factor."""
    factor = work.factor
    conjugate = work.conjugate
    step = work.step
    support = work.support
    budget = _steps_for_a_factor(work)
    is_solved = False
    is_due = conjugate.n_steps > max(_STALE, budget / 2) if factor.is_used else conjugate.hardness > budget
    for is_last_try in (False, True):
        if is_due:
            refactorise(work)
        for place in range(support.size):
            step.move[place] = -step.model[support.variables[place]]
        is_final = is_due or is_last_try or budget == math.inf
        most_steps = MOST_STEPS if is_final else int(2 * budget) + _STALE
        is_solved = solve_precisely(work, step.move, with_gap, precision, most_steps)
        if not factor.is_used:
            conjugate.hardness = max(conjugate.n_steps, 0.7 * conjugate.hardness)
        if is_solved or is_final:
            break
        is_due = True
    return is_solved


@kernel
def _mark_leaving(work: Work, only_the_first: bool) -> bool:
    """Those that the move takes past 0, alone or with their group along its direction. Whether there are
    any."""
    point = work.point
    step = work.step
    support = work.support
    along = work.hessian.along
    group_of = work.penalty.group_of
    column_of = work.design.column_of
    clear(along)
    for place in range(support.size):
        variable = support.variables[place]
        if group_of[column_of[variable]] >= 0:
            along[group_of[column_of[variable]]] += work.hessian.direction[variable] * step.move[place]
    first = 1.0
    for is_marking in (False, True):
        for place in range(support.size):
            variable = support.variables[place]
            reach = math.inf
            g = group_of[column_of[variable]]
            if step.move[place] * point.sign[variable] < 0:
                reach = -point.x[variable] / step.move[place]
            if g >= 0 and along[g] < 0:
                reach = min(reach, -point.radius[g] / along[g])
            if is_marking:
                step.is_leaving[place] = reach < 1 and (reach == first or not only_the_first)
            first = min(first, reach)
    return first < 1


@kernel
def _drop_leaving(work: Work) -> None:
    """Send the variables that are marked as leaving to 0, and update the step's model and the gap for
    that."""
    point = work.point
    step = work.step
    support = work.support
    change = work.factor.change
    for place in range(support.size):
        step.move[place] = -point.x[support.variables[place]] if step.is_leaving[place] else 0.0
    add_to_model(work, step.move)
    # A constraint that loses all its variables needs the multiplier at which they left.
    add_scaled(point.multiplier, 1.0, change, 0, len(change))
    for place in range(support.size - 1, -1, -1):
        variable = support.variables[place]
        step.model[variable] += constrain(work, variable, change)
        if step.is_leaving[place]:
            add_constraints(work, variable, step.move[place], point.gap)
            point.x[variable] = 0.0
            leave(work, place)


@kernel
def _newton_step(work: Work, precision: float, is_bold: bool) -> float:
    """`is_bold` drops all that would pass through 0, and solves again, which need not lead downhill."""
    point = work.point
    step = work.step
    support = work.support
    status = work.status
    begin_step(work, support.variables, support.size)
    freeze(work)
    work.hessian.damping = _DAMPING * status.error * status.dual_size
    for n_drops in range(_MOST_DROPS + 1):
        solve_by_the_cheaper(work, True, precision)
        if n_drops == (_MOST_DROPS if is_bold else 1) or not _mark_leaving(work, not is_bold):
            break
        _drop_leaving(work)
    for place in range(support.size):
        variable = support.variables[place]
        moved = point.x[variable] + step.move[place]
        is_out_of_bounds = moved * work.penalty.way[work.design.column_of[variable]] < 0
        is_cancelled = abs(moved) <= _CANCELLED * abs(point.x[variable])
        point.x[variable] = 0.0 if is_out_of_bounds or is_cancelled else moved
    add_scaled(point.multiplier, 1.0, work.factor.change, 0, len(point.multiplier))
    work.hessian.damping = 0.0
    _update_support(work)
    length = search_line(work, False)
    if length < 1:
        _update_support(work)
    return length


@kernel
def descend(work: Work, slack: float) -> bool:
    """Step until the conditions hold on the support and the screen: to rounding, or else within `slack`."""
    status = work.status
    support = work.support
    last_error = math.inf
    length = 1.0
    is_after_newton = False
    while not status.stop[0]:
        measure_support(work)
        error = status.error
        rounding = ROUNDING / status.dual_size
        old_size = support.size
        is_settled = error <= slack or is_polished(error, last_error, status.tol, rounding)
        # Before a step on the support, most variables only seem to want in.
        has_violators = False
        if is_settled or is_after_newton:
            measure_screen(work)
            least = max(ENTRY * status.tol, slack)
            has_violators = status.violation > (least if is_settled else max(least, error))
        if is_settled and not has_violators:
            return True
        if status.n_steps >= status.max_steps or error == math.inf:
            return False
        if has_violators or (is_after_newton and length < 0.5):
            _take_proximal_steps(work)
            is_after_newton = False
        else:
            # Conjugate gradients need only be as precise as the model is.
            precision = min(_LOOSEST, max(error, max(rounding, slack / 3) / max(error, rounding)))
            length = _newton_step(work, precision, length > 0.1)
            is_after_newton = True
        last_error = error if is_after_newton and support.size == old_size else math.inf
        status.n_steps += 1
    return False
