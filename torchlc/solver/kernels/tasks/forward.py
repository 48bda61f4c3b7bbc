"""Fitting a chain of members, each from the solution before it."""

import math

from ..linalg.vectors import clear, copy, largest
from ..losses.dispatch import total_loss
from ..losses.multitask import is_smoothed
from ..memory.records import TIED, UNIQUE, Array, Request, Results
from ..memory.workspace import Work
from ..newton.conditions import kinked_penalty, measure_support, pull_on
from ..newton.conjugate import solve
from ..newton.screening import renew_screen
from ..runtime.compiler import kernel
from ..scales.search import is_certified, set_interpolates, settle
from ..table.passes import forget_passes
from .critical import find_top, has_kink
from .member import (
    begin,
    from_standard,
    load_member,
    load_moments,
    load_scales,
    to_standard,
    write_multiplier,
    write_solution,
)
from .path import forget_trend, lower_lambda
from .uniqueness import is_unique

# Coefficients below this, in standard units, are rounding noise on an exact zero.
_ZERO = 1e-12
# A start whose predictions are this far from the response, in its spreads, belongs to other data.
_FAR = 100.0
# What stands in for a start's scale of 0.
_WORKING_SCALE = 0.05


@kernel
def fit_chain(work: Work, request: Request, results: Results, chain: Array) -> None:
    """Fill in the results of these members, up to the first that fails."""
    status = work.status
    status.tol = request.tol
    status.max_steps = min(request.max_iter, 300 + 30 * len(work.factor.root))
    if not load_member(work, chain[0]):
        return
    if work.design.gram >= 0:
        load_moments(work)
    forget_passes(work)
    work.basis.n_misses = 0
    top = _fit_top(work, request, results, chain) if request.is_ratio else 1.0
    if top == 0:
        return
    if request.stops_at_top:
        results.status[chain[0]] = UNIQUE
        return
    forget_trend(work)
    for position in range(len(chain)):
        member = chain[position]
        lam = request.lam[member] * top
        status.n_steps = work.descent.n_pivots = 0
        work.basis.is_tried = False
        is_warm = len(request.start) > 0 and _start_warm(work, request, member, lam)
        if len(request.start) == 0 and lam > 0 and (position > 0 or request.is_ratio):
            lower_lambda(work, lam)
        elif not is_warm and not _start_cold(work, lam, False):
            return
        is_solved = _solve(work, is_warm)
        if not _is_within_tolerance(work, results, member) or not is_solved:
            return
        if is_unique(work, results.twin, member):
            results.status[member] = UNIQUE
        elif len(work.penalty.group_level) == 0:
            # With groups the torch engine breaks no ties, and its choice among them would follow this start.
            results.status[member] = TIED
        _write_fit(work, results, member)


@kernel
def _solve(work: Work, is_warm: bool) -> bool:
    """Settle on the screen, and widen that until it has missed nothing."""
    if work.screen.size == 0:
        measure_support(work)
        renew_screen(work, 1)
    # A solution that comes back as a start has gained rounding, which is not worth a step.
    is_solved = (is_warm and is_certified(work)) or settle(work)
    breadth = 1
    while is_solved and not renew_screen(work, breadth):
        breadth *= 2
        is_solved = settle(work)
    return is_solved


@kernel
def _is_within_tolerance(work: Work, results: Results, member: int) -> bool:
    status = work.status
    results.n_iter[member] = status.n_steps
    results.residual[member] = max(status.error, status.violation, status.scale_error)
    return results.residual[member] <= status.tol


@kernel
def _start_cold(work: Work, lam: float, holds_parts: bool) -> bool:
    scales = work.scales
    clear(work.point.x)
    for g in range(len(scales.own)):
        set_interpolates(work, g, False)
        if scales.are_free:
            scales.own[g] = 1.0
    work.status.violation = 0.0
    return begin(work, lam, holds_parts)


@kernel
def _start_warm(work: Work, request: Request, member: int, lam: float) -> bool:
    """Begin at the member's start. False if that does not suit."""
    point = work.point
    scales = work.scales
    support = work.support
    to_standard(work, request.start[member], work.response.centre, point.x)
    given = request.start_scale[member]
    if scales.are_free:
        for g in range(len(scales.own)):
            scales.own[g] = min(given[g] / work.response.spread, _FAR) if given[g] > 0 else _WORKING_SCALE
    load_scales(work, given, request.start_duals[member] if len(request.start_duals) else given[:0])
    if not begin(work, lam, False):
        return False
    measure_support(work)
    is_near = largest(point.prediction[0], point.prediction.shape[1]) < _FAR
    if not (is_near and largest(point.gap, len(point.gap)) < 1e-5 and work.status.error < math.inf):
        return False
    # A start has no multiplier. Newton's system gives the one that suits it.
    for place in range(support.size):
        work.step.move[place] = -point.residual[support.variables[place]]
    solve(work, work.step.move, 0.5)
    copy(point.multiplier, work.factor.change, len(point.multiplier))
    return True


@kernel
def _write_fit(work: Work, results: Results, member: int) -> None:
    point = work.point
    penalty = work.penalty
    d = len(work.design.unit)
    ridge = 0.0
    write_solution(work, results.fitted, member)
    for place in range(work.support.size):
        variable = work.support.variables[place]
        j = work.design.column_of[variable]
        ridge += penalty.ridge[j] * point.x[variable] ** 2 / 2
        if abs(point.x[variable]) <= _ZERO and j < work.data.X.shape[2]:
            results.fitted.coef[member, work.design.class_of[variable], j] = 0.0
    objective = total_loss(work) + penalty.level * (kinked_penalty(work) + ridge)
    results.objective[member] = objective * work.response.spread / work.scales.reference
    force = results.force[member]
    factor = -work.design.unit[0] / work.scales.reference
    for k in range(len(force)):
        own = force[k]
        for j in range(len(own)):
            own[j] = 0.0 if penalty.is_barred[j] else factor * pull_on(work, k * d + j)


@kernel
def _fit_top(work: Work, request: Request, results: Results, chain: Array) -> float:
    """Fit the empty model, and return `lambda_max`; or 0, where the torch engine must find it."""
    work.status.n_steps = 0
    # The simplex method would take the scales of the empty model for 0.
    work.basis.is_tried = True
    if not _start_cold(work, 0.0, True):
        return 0.0
    for j in range(len(work.design.unit)):
        # A ridge keeps moving such a part, so there is no one empty model. A bound needs a search for it.
        if (work.penalty.ridge[j] > 0 or work.penalty.way[j] != 0) and not has_kink(work, j):
            return 0.0
    is_solved = settle(work)
    if not (_is_within_tolerance(work, results, chain[0]) and is_solved):
        return 0.0
    if work.scales.n_interpolating or is_smoothed(work) or not is_unique(work, results.twin, chain[0]):
        return 0.0
    kept = chain if request.keeps_top else chain[:0]
    for member in kept:
        write_solution(work, results.empty, member)
    top = find_top(work)
    for member in chain:
        results.empty.lam[member] = top
    for member in kept:
        write_multiplier(work, work.point.multiplier, results.empty.multiplier[member])
        from_standard(work, work.top.ray, 0.0, results.ray[member])
    return top
