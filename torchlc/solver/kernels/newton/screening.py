"""The optimality conditions on all variables, and the choice of those to watch between such checks."""

import math

from ..linalg.vectors import copy, select
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.passes import estimate_gradients, pass_over_table
from .conditions import POLISH, is_known, pull_on, rate, update_by_gram, update_gradients

# The screen holds this many variables or groups beyond the support, and half as many again as are in it.
_LEAST_SCREEN = 64
_LEAST_GROUPS = 16
# Parts are rated from this share of the priority that the last screen needed.
_SLACK = 0.85
# A column costs so many products more if it must first be gathered from the table's rows.
_GATHERING = 3
# An excess this far below 0, beside the level, may still be a tie.
_EDGE = 1e-8


@kernel
def renew_screen(work: Work, breadth: int) -> bool:
    """Check all variables, and screen those nearest to entering. Whether the old screen had missed none."""
    screen = work.screen
    n_open = work.penalty.n_open * work.data.n_classes
    if screen.size == n_open:
        return True
    n_beyond = max(_LEAST_SCREEN, _LEAST_GROUPS * work.penalty.group_size)
    wanted = (n_beyond + work.support.size // 2) * breadth
    update_by_gram(work, n_open - screen.size)
    is_estimated = False
    if screen.has_all:
        count = _list_enough(work, wanted, False)
    elif n_open <= 3 * (wanted + work.support.size):
        count = _list_candidates(work, 0.0, False)
        _update_unknown(work, count, -math.inf)
    else:
        count = _estimate(work, wanted)
        is_estimated = count >= 0
        if not is_estimated:
            pass_over_table(work, screen.products)
            _take_products(work)
            count = _list_enough(work, wanted, False)

    rate(work, count, False)
    is_complete = True
    tolerated = POLISH * work.status.tol * work.status.dual_size
    for place in range(count):
        variable = screen.waiting[place]
        screen.unordered[place] = -screen.priority[variable]
        is_complete &= screen.excess[variable] <= tolerated or is_known(work, variable)
    is_wide = 2 * wanted < n_open - work.support.size + work.support.n_unpenalised and wanted < count
    least = -select(screen.unordered, count, wanted) if is_wide else -math.inf
    if is_estimated and screen.is_current:
        _update_unknown(work, count, least)
    _choose(work, least)
    return is_complete


@kernel
def _take_products(work: Work) -> None:
    """They become the parts' gradients, but for those that are known."""
    screen = work.screen
    gradient = work.point.gradient
    d = len(work.design.unit)
    for variable in work.support.variables[: work.support.size]:
        screen.products[variable] = gradient[variable]
    for variable in screen.variables[: screen.size if screen.is_current else 0]:
        screen.products[variable] = gradient[variable]
    for k in range(work.data.n_classes):
        copy(gradient[k * d :], screen.products[k * d :], work.data.X.shape[2])


@kernel
def _list_candidates(work: Work, floor: float, has_doubts: bool) -> int:
    """The parts in the support, and those whose priority can reach `floor`. The latter are also waiting.

    Returns their count. This is the one loop over all parts that does not vectorise.
    """
    screen = work.screen
    is_active = work.support.is_active
    is_barred = work.penalty.is_barred
    l1 = work.penalty.l1
    norm = work.design.norm
    n_candidates = 0
    count = 0
    for k in range(work.data.n_classes):
        first = k * len(norm)
        doubt = work.passes.doubt[k] if has_doubts else 0.0
        for j in range(work.data.X.shape[2]):
            variable = first + j
            is_far = abs(pull_on(work, variable)) + doubt * norm[j] < floor * l1[j]
            is_waiting = not (is_far | is_active[variable] | is_barred[j])
            screen.candidates[n_candidates] = variable
            screen.waiting[count] = variable
            n_candidates += is_waiting | is_active[variable]
            count += is_waiting
    screen.n_candidates = n_candidates
    return count


@kernel
def _list_enough(work: Work, wanted: int, has_doubts: bool) -> int:
    """`_list_candidates`, with all that violate, and more than are wanted if there are as many."""
    floor = 0.0 if len(work.penalty.group_level) else _SLACK * work.screen.reach * work.penalty.level
    count = _list_candidates(work, floor, has_doubts)
    if count <= wanted and floor > 0:
        count = _list_candidates(work, 0.0, has_doubts)
    return count


@kernel
def _update_unknown(work: Work, count: int, least: float) -> None:
    """The gradients of the waiting variables that are not known, unless their priority is below `least`."""
    screen = work.screen
    n_due = 0
    for variable in screen.waiting[:count]:
        if not (is_known(work, variable) or screen.priority[variable] < least):
            screen.wanted[n_due] = variable
            n_due += 1
    update_gradients(work, screen.wanted, n_due)


@kernel
def _estimate(work: Work, wanted: int) -> int:
    """`_list_enough` by estimates. Those that may be violators are then made exact.

    -1 if a pass over the table would cost less.
    """
    screen = work.screen
    if work.passes.count == 0 or work.penalty.level == 0:
        return -1
    estimate_gradients(work, screen.products)
    _take_products(work)
    count = _list_enough(work, wanted, True)
    rate(work, count, True)
    edge = -_EDGE * work.penalty.level * work.penalty.mean_kink
    n_doubtful = 0
    cost = 0
    for variable in screen.waiting[:count]:
        if not (is_known(work, variable) or screen.excess[variable] < edge):
            screen.wanted[n_doubtful] = variable
            n_doubtful += 1
            cost += 1 if work.design.slot[work.design.column_of[variable]] >= 0 else 1 + _GATHERING
    if 3 * cost > work.data.X.shape[2] * work.data.n_classes:
        return -1
    update_gradients(work, screen.wanted, n_doubtful)
    return count


@kernel
def _choose(work: Work, least: float) -> None:
    screen = work.screen
    for variable in screen.variables[: screen.size]:
        screen.is_screened[variable] = False
    screen.size = 0
    for variable in screen.candidates[: screen.n_candidates]:
        if work.support.is_active[variable] or screen.priority[variable] >= least:
            screen.is_screened[variable] = True
            screen.variables[screen.size] = variable
            screen.size += 1
    screen.reach = min(least / work.penalty.level, 1.0) if least > 0 and work.penalty.level > 0 else 0.0
