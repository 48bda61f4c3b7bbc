"""The active-set method at one level of the penalty, on the screened variables."""

import math

from ..linalg.vectors import select
from ..memory.workspace import Work
from ..newton.conditions import ROUNDING, is_polished, least_excess, measure_screen, measure_support, pull_on
from ..newton.line_search import search_line
from ..newton.system import enter, freeze, refactorise
from ..runtime.compiler import kernel
from ..simplex import descent as simplex
from . import secants
from .knee import follow_knee, is_nearly_linear
from .step import minimise_model

# An error at which the gradients show which variables want in.
_NEAR = 1e-4
# So many variables may enter in one step, and half as many again as are in the support.
_LEAST_ENTERING = 4
_ZERO = 1e-14
# At 0 under many constraints, pivots can go nowhere for thousands of steps. A proximal step gets away.
_MOST_STALLS = 8
_LEAST_PIVOTS = 40


@kernel
def _list_violators(work: Work) -> int:
    """Keep those waiting whose gradient the L1 term cannot balance. They get the sign that lowers it."""
    screen = work.screen
    point = work.point
    status = work.status
    count = 0
    # An excess within the error on the support is likely to vanish with it, as that of a duplicate does.
    n_waiting = measure_screen(work)
    least = max(least_excess(work), 1.01 * status.error * status.dual_size)
    for place in range(n_waiting):
        variable = screen.waiting[place]
        if screen.excess[variable] > least:
            point.residual[variable] = math.copysign(screen.excess[variable], pull_on(work, variable))
            point.sign[variable] = -math.copysign(1.0, point.residual[variable])
            screen.waiting[count] = variable
            count += 1
    return count


@kernel
def _admit(work: Work, n_violators: int, count: int) -> None:
    """Let the `count` worst violators into the support. Only the very worst may depend on it."""
    waiting = work.screen.waiting
    excess = work.screen.excess
    unordered = work.screen.unordered
    for place in range(n_violators):
        unordered[place] = -excess[waiting[place]]
    least = -select(unordered, n_violators, count - 1)
    n_chosen = 0
    for place in range(n_violators):
        variable = waiting[place]
        if excess[variable] >= least:
            waiting[n_chosen] = variable
            if excess[variable] > excess[waiting[0]]:
                waiting[0], waiting[n_chosen] = variable, waiting[0]
            n_chosen += 1
    enter(work, waiting, min(count, n_chosen), 1)


@kernel
def _readmit(work: Work) -> None:
    """After a step was cut short: the coefficients that it had taken to 0 return to the support."""
    step = work.step
    count = 0
    for place in range(step.size):
        variable = step.variables[place]
        if work.point.x[variable] != 0 and not work.support.is_active[variable]:
            work.screen.waiting[count] = variable
            count += 1
    if count:
        enter(work, work.screen.waiting, count, count)


@kernel
def _needs_new_factor(work: Work) -> bool:
    penalty = work.penalty
    hessian = work.hessian
    progress = work.status.error / work.descent.last_error
    if penalty.mean_ridge > 0 and not 0.8 < penalty.level / hessian.level < 1.25:
        return True
    # A new factor costs about as much as a step for every few variables.
    age = hessian.age
    size = work.support.size
    is_slow = (progress > 0.4 and 20 * age > size) or (progress > 0.01 and age > 2 + size)
    if not work.response.is_quadratic:
        return is_slow or work.descent.length < 1
    return (is_slow and work.descent.is_plain) or (work.scales.knee < math.inf and not follow_knee(work))


@kernel
def _start(work: Work) -> None:
    state = work.descent
    state.length = 1.0
    state.last_error = math.inf
    state.is_plain = False
    # The first step stays on the support. Before it, most variables only seem to want in.
    state.may_look = False
    state.looked_at = math.inf
    state.n_stalls = 0
    work.secants.count = 0


@kernel
def _is_settled(work: Work, slack: float) -> bool:
    """Whether the conditions hold on the support."""
    status = work.status
    last_error = work.descent.last_error if work.descent.is_plain else math.inf
    return status.error <= slack or is_polished(
        status.error, last_error, status.tol, ROUNDING / status.dual_size
    )


@kernel
def _is_time_to_look(work: Work) -> bool:
    """Between changes of the support, one look on the way down saves polishing a point that must change."""
    state = work.descent
    is_due = not state.is_plain or state.looked_at == math.inf or work.status.error < _NEAR < state.looked_at
    return state.may_look and is_due


@kernel
def _count_entering(work: Work, n_violators: int) -> int:
    # Nothing can move before the support has a variable for each constraint that it touches.
    for_constraints = len(work.factor.change) - work.factor.schur.rank
    wanted = _LEAST_ENTERING + work.support.size // 2 + for_constraints
    return min(n_violators, max(1, wanted >> work.descent.n_stalls))


@kernel
def _has_any_stayed(work: Work, first: int, stop: int) -> bool:
    """Of the variables at these places of the last step."""
    has_stayed = False
    for place in range(first, stop):
        has_stayed |= abs(work.point.x[work.step.variables[place]]) > _ZERO
    return has_stayed


@kernel
def _step(work: Work, n_violators: int, n_entering: int) -> bool:
    """False if neither this step nor the last could move."""
    state = work.descent
    support = work.support
    status = work.status
    if _needs_new_factor(work):
        freeze(work)
        refactorise(work)
    elif state.is_plain and n_entering == 0 and work.scales.knee == math.inf:
        secants.remember(work)
    old_size = support.size
    if n_entering:
        _admit(work, n_violators, n_entering)
    new_size = support.size

    is_linear = is_nearly_linear(work)
    state.n_pivots += int(is_linear)
    is_cautious = state.length < 0.5 or is_linear
    minimise_model(work, is_cautious)
    length = search_line(work, is_cautious)
    if length < 1:
        _readmit(work)
    if length == state.length == 0:
        return False
    status.n_steps += 1
    work.hessian.age += 1

    state.length = length
    state.last_error = max(status.error, status.violation) if n_entering else status.error
    state.is_plain = old_size == new_size == support.size
    state.may_look = length == 1 and support.size == new_size if is_cautious else length > 0.5
    if n_entering:
        # If all that entered have left again, fewer enter next time.
        state.n_stalls = 0 if _has_any_stayed(work, old_size, new_size) else state.n_stalls + 1
    return True


@kernel
def _is_slow_on_a_linear_program(work: Work) -> bool:
    """Near one, each step changes one sample or part, as a pivot of the simplex method does for less."""
    patience = (_LEAST_PIVOTS + work.support.size // 4) * (1 + work.basis.n_misses**2)
    return work.descent.n_pivots > patience and simplex.is_available(work)


@kernel
def descend(work: Work, slack: float) -> bool:
    """Step until the conditions hold on the support and the screen: to rounding, or else within `slack`.

    False if that fails, or if the rest is left to the proximal solver or the simplex method.
    """
    status = work.status
    _start(work)
    while not status.stop[0]:
        measure_support(work)
        is_settled = _is_settled(work, slack)
        n_violators = 0
        if is_settled or _is_time_to_look(work):
            n_violators = _list_violators(work)
            work.descent.looked_at = status.error
        if is_settled and (n_violators == 0 or status.violation <= slack):
            return True
        if status.n_steps >= status.max_steps or status.error == math.inf:
            return False
        if _is_slow_on_a_linear_program(work):
            work.basis.is_wanted = True
            return False
        n_entering = _count_entering(work, n_violators)
        if work.support.size + n_entering > work.factor.hand_over or work.descent.n_stalls > _MOST_STALLS:
            status.is_proximal = True
            work.factor.is_used = False
            return False
        if not _step(work, n_violators, n_entering):
            return False
    return False
