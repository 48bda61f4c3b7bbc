"""The scales of least squares and Huber, free ones down to 0.

At given scales the problem is an ordinary one at ``level = lam * reference``. A free scale is right where its
scores' mean square, the *energy*, is 1. That falls as the scale grows. If it stays below 1 all the way down,
the scale is 0, and the fit interpolates its inliers. The scale is then held, and shifting the residuals by
their scores drives them to 0 (the method of multipliers). Under L1 alone, that is a linear program, and the
simplex method finds the shifts.
"""

import math

from ..active_set import descent as active_set
from ..active_set.knee import follow_knee, is_nearly_linear
from ..active_set.step import minimise_model
from ..groups import descent as groups
from ..linalg.vectors import add_scaled, clear, copy, largest, multiply
from ..losses import multitask
from ..losses.dispatch import evaluate
from ..memory.records import MULTITASK
from ..memory.workspace import Work
from ..newton.conditions import (
    POLISH,
    is_polished,
    measure_screen,
    measure_support,
    update_predictions,
)
from ..newton.conjugate import solve
from ..newton.screening import renew_screen
from ..newton.system import freeze, refactorise
from ..runtime.compiler import kernel
from ..simplex import descent as simplex
from ..table.design import correlate, predict

# A pattern of zeros and outliers holds near the present scale only.
_LARGEST_RATIO = 3.3
# A pattern that asks for less than this share of the scale, or a falling scale this small, probably
# interpolates.
_VANISHES = 0.03
_NEAR_ZERO = 3e-3
# One that asks for less than this will need parts that the screen may lack.
_NEW_SCREEN = 0.85
_FAR_OFF = 1e-3
_ROUGH_SCALES = 12
_ROUNDING = 2e-14
_SLIGHT_MISS = 1e-12
_MOST_SCALES = 140
_MOST_SWEEPS = 200


@kernel
def set_level(work: Work, lam: float) -> None:
    """For this lambda, and the scales as they stand."""
    scales = work.scales
    scale_of = work.data.scale_of
    scales.reference = largest(scales.own, len(scales.own))
    scales.knee = work.response.rho * scales.reference
    work.penalty.lam = lam
    work.penalty.level = lam * scales.reference
    if len(scales.own) > 1:
        for i in range(len(scale_of)):
            scales.sharpness[i] = scales.reference / scales.own[scale_of[i]]


@kernel
def set_interpolates(work: Work, g: int, interpolates: bool) -> None:
    scales = work.scales
    scales.n_interpolating += int(interpolates) - int(scales.interpolates[g])
    scales.interpolates[g] = interpolates
    if not interpolates:
        for i in range(len(scales.shift)):
            if work.data.scale_of[i] == g:
                scales.shift[i] = 0.0


@kernel
def _solve_linear_program(work: Work) -> None:
    """Take all scales for 0. Those that are not are released again, with a start that is near."""
    scales = work.scales
    for g in range(len(scales.own)):
        set_interpolates(work, g, True)
    is_solved = simplex.descend(work)
    _measure_scales(work)
    for g in range(len(scales.own)):
        if not (is_solved and scales.are_free and scales.energy[g] <= 1 + work.status.tol):
            set_interpolates(work, g, False)
            work.scale_search.tries[g] -= 1
    work.basis.n_misses += int(scales.n_interpolating < len(scales.own))
    work.status.scale_error = 0.0
    evaluate(work)
    freeze(work)
    refactorise(work)


@kernel
def descend(work: Work, slack: float) -> bool:
    """At the present scales, by the solver that suits the penalty."""
    if work.scales.n_interpolating == len(work.scales.own) and simplex.is_available(work):
        _solve_linear_program(work)
    while not work.status.is_proximal:
        if active_set.descend(work, slack):
            return True
        if not work.basis.is_wanted:
            break
        _solve_linear_program(work)
    is_solved = work.status.is_proximal and groups.descend(work, slack)
    fits_factor = work.support.size < min(work.factor.hand_over, len(work.factor.root)) // 2
    if is_solved and fits_factor and len(work.penalty.group_level) == 0:
        work.status.is_proximal = False
        freeze(work)
        refactorise(work)
    return is_solved


@kernel
def _measure_scales(work: Work) -> tuple[float, float]:
    """Set the energies. Returns their error, and how far the samples that are to be interpolated are
    missed."""
    scales = work.scales
    point = work.point
    error = 0.0
    miss = 0.0
    clear(scales.energy)
    for i in range(len(scales.shift)):
        g = work.data.scale_of[i]
        scales.energy[g] += point.slope[0, i] * point.score[0, i]
        if scales.interpolates[g] and work.design.weight[i] > 0:
            miss = max(miss, abs(point.score[0, i] - scales.shift[i]) / scales.sharpness[i])
    for g in range(len(scales.own)):
        scales.energy[g] /= scales.share[g] * scales.reference**2
        error = max(error, scales.energy[g] - 1 if scales.interpolates[g] else abs(scales.energy[g] - 1))
    if miss > 0:
        miss /= max(1.0, largest(point.x, len(point.x)))
    work.status.scale_error = max(error, miss)
    return error, miss


@kernel
def is_certified(work: Work) -> bool:
    """Whether the point that was last measured meets the tolerance, on the screen and in its scales."""
    status = work.status
    if not status.error <= status.tol:
        return False
    if multitask.is_smoothed(work):
        return False
    measure_screen(work)
    if work.scales.are_free:
        _measure_scales(work)
    return status.violation <= status.tol and status.scale_error <= status.tol


@kernel
def _settle_outcomes(work: Work) -> bool:
    """Each of several outcomes has its scale inside the loss. Only one near 0 takes more than a round."""
    status = work.status
    last_error = math.inf
    slack = 0.0
    for _ in range(_MOST_SCALES):
        if not descend(work, slack):
            return False
        status.scale_error = multitask.shift_residuals(work)
        if slack == 0 and is_polished(status.scale_error, last_error, status.tol, _ROUNDING):
            return True
        evaluate(work)
        last_error = status.scale_error
        # While the multipliers are far off, there is no use in an exact fit at them.
        slack = min(last_error, 1.0) / 1000 if last_error > 1000 * status.tol else 0.0
    return False


@kernel
def settle(work: Work) -> bool:
    """`descend`, and find the scales if they are free."""
    scales = work.scales
    search = work.scale_search
    status = work.status
    if work.data.loss == MULTITASK:
        return _settle_outcomes(work)
    if not scales.are_free:
        return descend(work, 0.0)
    for g in range(len(scales.own)):
        search.radius[g] = math.log(_LARGEST_RATIO)
        search.last_ratio[g] = 1.0
        search.tries[g] = 1 if len(scales.own) == 1 else 4
    last_error = math.inf
    last_miss = math.inf
    for count in range(_MOST_SCALES):
        # While the scales are far off, there is no use in an exact fit at them.
        is_rough = count < _ROUGH_SCALES and last_error > _FAR_OFF and scales.n_interpolating == 0
        is_rough &= work.status.is_proximal or (scales.knee < math.inf and not is_nearly_linear(work))
        slack = min(last_error, 0.2) / 10 if is_rough else 0.0
        is_solved = descend(work, slack)
        error, miss = _measure_scales(work)
        if _release(work, not is_solved):
            last_error = math.inf
            last_miss = math.inf
            continue
        if not is_solved:
            return False
        is_exact = slack == 0 or max(status.error, status.violation) <= POLISH * status.tol
        is_reached = miss <= 1e-15 or last_miss / 2 < miss <= 1e-13
        if is_exact and is_reached and is_polished(error, last_error, status.tol, _ROUNDING):
            return True
        _change_scales(work, miss > max(last_miss / 5, 1e-13))
        if 0 < miss < _SLIGHT_MISS and error <= status.tol and not status.is_proximal:
            # So slight a shift can pass for rounding, on which `descend` takes no step.
            measure_support(work)
            work.secants.count = 0
            minimise_model(work, False)
            update_predictions(work)
        last_error = error
        last_miss = miss if miss > 0 else math.inf
    return False


@kernel
def _release(work: Work, has_failed: bool) -> bool:
    """Free the held scales whose scores show that they are above 0 after all. Whether there were any."""
    scales = work.scales
    n_before = work.scales.n_interpolating
    for g in range(len(scales.own)):
        if scales.interpolates[g] and (has_failed or scales.energy[g] > 1 + work.status.tol):
            set_interpolates(work, g, False)
            work.scale_search.tries[g] -= 1
    if scales.n_interpolating < n_before:
        evaluate(work)
    return scales.n_interpolating < n_before


@kernel
def divided_force(work: Work, g: int) -> None:
    """Put the part of the gradient that this scale divides into the step's move: that of its inliers."""
    rows = work.hessian.moved
    point = work.point
    for i in range(rows.shape[1]):
        is_divided = work.data.scale_of[i] == g and work.hessian.curvature[0, i] > 0
        rows[0, i] = point.slope[0, i] if is_divided else 0.0
    correlate(work, work.support.variables, work.support.size, rows, work.step.move)


@kernel
def _set_base(work: Work, g: int) -> None:
    """How the scores change with the inverse of this scale's ratio, while the pattern stays."""
    search = work.scale_search
    support = work.support
    move = work.step.move
    moved = work.hessian.moved
    divided_force(work, g)
    for place in range(support.size):
        search.force[support.variables[place]] = move[place]
    solve(work, move, 1e-5)
    predict(work, support.variables, support.size, move, moved)
    for i in range(moved.shape[1]):
        own = work.point.score[0, i] if work.data.scale_of[i] == g else 0.0
        is_inlier = work.hessian.curvature[0, i] > 0
        search.base[g, i] = own - work.scales.sharpness[i] * moved[0, i] if is_inlier else 0.0


@kernel
def _best_ratio(work: Work, g: int) -> float:
    """The one that gives this scale an energy of 1, at the others' ratios.

    Its scores are then ``drift + base / ratio``, which makes that a quadratic equation.
    """
    search = work.scale_search
    weight = work.design.weight
    room = work.scales.share[g] * work.scales.reference**2
    cross = 0.0
    rest = 0.0
    for i in range(len(weight)):
        if work.data.scale_of[i] == g:
            base = search.base[g, i]
            drift = search.expected[i] - base / search.ratio[g]
            room -= weight[i] * drift * drift
            cross += weight[i] * drift * base
            rest += weight[i] * base * base
    # Without room the pattern has no scale, and a larger one sheds coefficients and outliers.
    return (cross + math.sqrt(cross * cross + room * rest)) / room if room > 0 else math.inf


@kernel
def _find_ratios(work: Work) -> None:
    """Those of the scales that are not held, one after the other until they agree. Some may come to be
    held."""
    scales = work.scales
    search = work.scale_search
    n = len(work.design.weight)
    if work.status.is_proximal:
        freeze(work)
    elif not follow_knee(work) or (work.penalty.mean_ridge > 0 and work.penalty.level != work.hessian.level):
        freeze(work)
        refactorise(work)
    for g in range(len(scales.own)):
        if not scales.interpolates[g]:
            _set_base(work, g)
    copy(search.expected, work.point.score[0], n)
    for _ in range(1 if len(scales.own) == 1 else _MOST_SWEEPS):
        is_settled = True
        for g in range(len(scales.own)):
            if scales.interpolates[g]:
                continue
            best = _best_ratio(work, g)
            bound = math.exp(search.radius[g])
            ratio = min(max(best, 1 / bound), bound)
            if (best < _VANISHES or (best < ratio and scales.own[g] < _NEAR_ZERO)) and search.tries[g] > 0:
                set_interpolates(work, g, True)
                search.ratio[g] = 1.0
                continue
            add_scaled(search.expected, 1 / ratio - 1 / search.ratio[g], search.base[g], 0, n)
            is_settled &= abs(ratio - search.ratio[g]) <= 1e-4 * abs(ratio - 1)
            search.ratio[g] = ratio
        if is_settled:
            break


@kernel
def _change_scales(work: Work, is_slow: bool) -> None:
    """The next scales and shifts. A held scale falls if the shifts are slow, which makes them faster."""
    scales = work.scales
    search = work.scale_search
    point = work.point
    before = work.scales.reference
    for g in range(len(scales.own)):
        search.ratio[g] = 1 / _LARGEST_RATIO if scales.interpolates[g] and is_slow else 1.0
    if scales.n_interpolating < len(scales.own):
        _find_ratios(work)
    needs_screen = False
    for g in range(len(scales.own)):
        if not scales.interpolates[g]:
            # A scale that turns back has overshot, so its next steps are shorter.
            has_turned = (search.ratio[g] - 1) * (search.last_ratio[g] - 1) < 0
            radius = search.radius[g] * (0.4 if has_turned else 1.2)
            search.radius[g] = min(radius, math.log(_LARGEST_RATIO))
            search.last_ratio[g] = search.ratio[g]
            needs_screen |= search.ratio[g] < _NEW_SCREEN
    if needs_screen and work.screen.size > 0:
        renew_screen(work, 1)
    if len(scales.own) == 1 and scales.n_interpolating == 0 and not work.status.is_proximal:
        _follow_pattern(work, search.ratio[0])
        return
    for g in range(len(scales.own)):
        scales.own[g] *= search.ratio[g]
    set_level(work, work.penalty.lam)
    for i in range(len(scales.shift)):
        if scales.interpolates[work.data.scale_of[i]] and work.design.weight[i] > 0:
            scales.shift[i] = point.score[0, i] * scales.reference / before
    multiply(point.multiplier, scales.reference / before)
    evaluate(work)
    if len(scales.own) > 1 and not work.status.is_proximal:
        freeze(work)
        refactorise(work)


@kernel
def _follow_pattern(work: Work, ratio: float) -> None:
    """Change the one scale, with x following its pattern, so that the inliers stay within the knee."""
    point = work.point
    support = work.support
    for place in range(support.size):
        variable = support.variables[place]
        point.residual[variable] = (
            ratio * point.residual[variable] + (1 - ratio) * work.scale_search.force[variable]
        )
    multiply(point.multiplier, ratio)
    work.secants.count = 0
    minimise_model(work, is_nearly_linear(work))
    work.scales.own[0] *= ratio
    set_level(work, work.penalty.lam)
    update_predictions(work)
