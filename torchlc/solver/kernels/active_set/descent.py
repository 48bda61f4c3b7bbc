"""The active-set method at one level of the penalty, on the screened variables."""

import math

from ..conditions import ROUNDING, is_polished, least_excess, measure_screen, measure_support, pull_on
from ..linalg.vectors import select
from ..line_search import search_line
from ..runtime.compiler import kernel
from ..system import enter, freeze, refactorise
from ..workspace import Work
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


@kernel
def _list_violators(work: Work) -> int:
    """Keep those waiting whose gradient the L1 term cannot balance. They get the sign that lowers it."""
    screen, point, status, count = work.screen, work.point, work.status, 0
    # An excess within the error on the support is likely to vanish with it, as that of a duplicate does.
    n_waiting, least = measure_screen(work), max(least_excess(work), 1.01 * status.error * status.dual_size)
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
    waiting, excess, unordered = work.screen.waiting, work.screen.excess, work.screen.unordered
    for place in range(n_violators):
        unordered[place] = -excess[waiting[place]]
    least, n_chosen = -select(unordered, n_violators, count - 1), 0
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
    step, count = work.step, 0
    for place in range(step.size):
        variable = step.variables[place]
        if work.point.x[variable] != 0 and not work.support.is_active[variable]:
            work.screen.waiting[count] = variable
            count += 1
    if count:
        enter(work, work.screen.waiting, count, count)


@kernel
def _needs_new_factor(work: Work, progress: float, length: float, is_plain: bool) -> bool:
    """`progress` is the last step's new error over its old. `is_plain` says that the support stayed."""
    penalty, hessian = work.penalty, work.hessian
    if penalty.mean_ridge > 0 and not 0.8 < penalty.level / hessian.level < 1.25:
        return True
    # A new factor costs about as much as a step for every few variables.
    age, size = hessian.age, work.support.size
    is_slow = (progress > 0.4 and 20 * age > size) or (progress > 0.01 and age > 2 + size)
    if not work.response.is_quadratic:
        return is_slow or length < 1
    return (is_slow and is_plain) or (work.scales.knee < math.inf and not follow_knee(work))


@kernel
def descend(work: Work, slack: float) -> bool:
    """Step until the conditions hold on the support and the screen: to rounding, or else within `slack`.

    False if that fails, or if the rest is left to the proximal solver.
    """
    status, support, factor = work.status, work.support, work.factor
    # The first step stays on the support. Before it, most variables only seem to want in.
    may_look, looked_at = False, math.inf
    last_error, length, n_stalls, is_plain, work.secants.count = math.inf, 1.0, 0, False, 0
    while not status.stop[0]:
        measure_support(work)
        error, n_violators, rounding = status.error, 0, ROUNDING / status.dual_size
        is_settled = error <= slack or is_polished(
            error, last_error if is_plain else math.inf, status.tol, rounding
        )
        # Between changes of the support, one look on the way down saves polishing a point that must change.
        is_due = not is_plain or looked_at == math.inf or error < _NEAR < looked_at
        if is_settled or (may_look and is_due):
            n_violators, looked_at = _list_violators(work), error
        if is_settled and (n_violators == 0 or status.violation <= slack):
            return True
        if status.n_steps >= status.max_steps or error == math.inf:
            return False

        # Nothing can move before the support has a variable for each constraint that it touches.
        wanted = _LEAST_ENTERING + support.size // 2 + len(factor.change) - factor.schur.rank
        count = min(n_violators, max(1, wanted >> n_stalls))
        if support.size + count > factor.hand_over or n_stalls > _MOST_STALLS:
            status.is_proximal, factor.is_used = True, False
            return False
        if _needs_new_factor(work, error / last_error, length, is_plain):
            freeze(work)
            refactorise(work)
        elif is_plain and count == 0 and work.scales.knee == math.inf:
            secants.remember(work)
        old_size = support.size
        if count:
            _admit(work, n_violators, count)
        new_size = support.size

        is_cautious = length < 0.5 or is_nearly_linear(work)
        minimise_model(work, is_cautious)
        last_length, length = length, search_line(work, is_cautious)
        if length < 1:
            _readmit(work)
        if length == last_length == 0:
            return False
        status.n_steps += 1
        work.hessian.age += 1

        # If all that entered have left again, fewer enter next time.
        has_stayed = False
        for place in range(old_size, new_size):
            has_stayed |= abs(work.point.x[work.step.variables[place]]) > _ZERO
        if count:
            n_stalls = 0 if has_stayed else n_stalls + 1
        is_plain = old_size == new_size == support.size
        last_error = max(error, status.violation) if count else error
        may_look = length == 1 and support.size == new_size if is_cautious else length > 0.5
    return False
