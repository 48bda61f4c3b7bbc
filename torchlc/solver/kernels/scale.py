"""The free scale of least squares and Huber, down to 0.

At a given scale the problem is a lasso at ``level = lam * scale``. The scale is right where the scores'
mean square, the *energy*, is 1. That falls as the scale grows. If it stays below 1 all the way down, the
scale is 0, and the fit interpolates its inliers.
"""

import math

from .compiling import body_of, by_loss, kernel
from .descent import POLISH, descend, is_nearly_linear, is_polished, list_violators, renew_screen
from .design import correlate, predict
from .losses import evaluate
from .records import Cox, Logistic, Multinomial, Poisson, Regression, Work
from .step import minimise_model, update_predictions
from .system import follow_knee, refactorise, solve
from .vectors import clear, dot, largest

# A pattern of zeros and outliers holds near the present scale only.
_LEAST_RATIO, _LARGEST_RATIO = 0.3, 3.0
# A pattern that asks for less than this share of the scale probably interpolates.
_VANISHES = 0.03
# One that asks for less than this will need parts that the screen may lack.
_NEW_SCREEN = 0.85
_FAR_OFF, _ROUGH_SCALES = 1e-3, 12
_ROUNDING = 2e-14
_MOST_SCALES = 100
_MOST_SHIFTS = 40


@kernel
def set_level(work: Work, lam: float, scale: float) -> None:
    state = work.state
    state.lam, state.scale, state.level, state.knee = lam, scale, lam * scale, state.rho * scale


@kernel
def is_certified(work: Work) -> bool:
    """Whether the point that was last measured meets the tolerance, on the screen and in its scale."""
    state = work.state
    if not state.error <= state.tol:
        return False
    list_violators(work)
    if not state.violation <= state.tol:
        return False
    if not state.has_free_scale:
        return True
    excess = _energy(work) - 1
    state.scale_error = _largest_miss(work) if state.interpolates else abs(excess)
    return max(state.scale_error, excess) <= state.tol


@by_loss
def settle(work: Work) -> bool:
    """`descend`, and find the scale if it is free."""
    raise NotImplementedError


@body_of(settle, Logistic, Poisson, Multinomial, Cox)
def _without_scale(work: Work) -> bool:
    return descend(work, 0.0)


@body_of(settle, Regression)
def _with_scale(work: Work) -> bool:
    state = work.state
    if not state.has_free_scale:
        return descend(work, 0.0)
    low, high, last_error, may_interpolate = 0.0, math.inf, math.inf, True
    for count in range(_MOST_SCALES):
        if state.interpolates:
            if _interpolate(work):
                return True
            state.interpolates = may_interpolate = False
            clear(work.shift[0])
            evaluate(work)
        # While the scale is far off, there is no use in an exact fit at it.
        is_rough = count < _ROUGH_SCALES and last_error > _FAR_OFF and not is_nearly_linear(work)
        slack = min(last_error, 0.2) / 10 if is_rough and state.knee < math.inf else 0.0
        if not descend(work, slack):
            return False
        energy, is_exact = (
            _energy(work),
            slack == 0 or max(state.error, state.violation) <= POLISH * state.tol,
        )
        state.scale_error = error = abs(energy - 1)
        if is_exact and is_polished(error, last_error, state.tol, _ROUNDING):
            return True
        if is_exact:
            low, high = (state.scale, high) if energy > 1 else (low, state.scale)
        last_error, ratio = error, _ratio_of_pattern(work)
        if ratio < _VANISHES and low == 0 and may_interpolate:
            state.interpolates = True
            _shift(work, 1.0)
            continue
        if ratio < _NEW_SCREEN and state.n_screened > 0:
            renew_screen(work, 1)
        scale = state.scale * min(max(ratio, _LEAST_RATIO), _LARGEST_RATIO)
        _change_scale(work, scale if low <= scale <= high else math.sqrt(low * high))
    return False


@kernel
def _energy(work: Work) -> float:
    return dot(work.slope[0], work.score[0], 0, len(work.weight)) / work.state.scale**2


@kernel
def _interpolate(work: Work) -> bool:
    """Fit at a scale of 0, by the method of multipliers: shifting the residuals by their scores drives them
    to 0. False if the scores show that the scale is above 0 after all."""
    state, last_miss = work.state, math.inf
    for _ in range(_MOST_SHIFTS):
        if not descend(work, 0.0) or _energy(work) > 1 + state.tol:
            break
        state.scale_error = miss = _largest_miss(work)
        if miss <= 1e-15 or last_miss / 2 < miss <= 1e-13:
            return True
        _shift(work, _LEAST_RATIO if miss > max(last_miss / 5, 1e-13) else 1.0)
        last_miss = miss
    return False


@kernel
def _largest_miss(work: Work) -> float:
    """How far the residuals are from 0 on the inliers, and from their side on the outliers."""
    miss = 0.0
    for i in range(len(work.weight)):
        if work.weight[i] > 0:
            miss = max(miss, abs(work.score[0, i] - work.shift[0, i]))
    return miss / max(1.0, largest(work.x, len(work.x)))


@kernel
def _shift(work: Work, ratio: float) -> None:
    """Take the scores as the new shift, at `ratio` times the working scale. A smaller one moves faster."""
    for i in range(len(work.weight)):
        work.shift[0, i] = ratio * work.score[0, i] * (work.weight[i] > 0)
    for c in range(len(work.multiplier)):
        work.multiplier[c] *= ratio
    set_level(work, work.state.lam, ratio * work.state.scale)
    evaluate(work)


@kernel
def correlate_inliers(work: Work) -> None:
    """Put ``A'W score``, over the inliers, into `model`: the part of the gradient that the scale divides."""
    for i in range(len(work.weight)):
        work.direction[0, i] = work.curvature[0, i] * work.score[0, i]
    for place in range(work.state.size):
        variable = work.support[place]
        work.move[place] = work.model[variable] = correlate(work, variable, work.direction)


@kernel
def _ratio_of_pattern(work: Work) -> float:
    """The factor on the scale that gives an energy of 1, if the pattern stays.

    The inliers' residuals then are ``base + ratio * drift``, which makes that a quadratic equation.
    """
    state = work.state
    if not follow_knee(work) or (state.has_ridge and state.level != state.frozen_level):
        refactorise(work)
    correlate_inliers(work)
    solve(work, work.move, False, 1e-8)
    predict(work, work.support, state.size, work.move, work.direction)
    room, cross, rest = state.scale**2, 0.0, 0.0
    for i in range(len(work.weight)):
        inlier, drift, score = work.curvature[0, i], work.direction[0, i], work.score[0, i]
        room -= inlier * drift * drift + (work.weight[i] - inlier) * score * score
        cross += inlier * drift * (score - drift)
        rest += inlier * (score - drift) ** 2
    # Without room the pattern has no scale, and a larger one sheds coefficients and outliers.
    return (cross + math.sqrt(cross * cross + room * rest)) / room if room > 0 else math.inf


@kernel
def _change_scale(work: Work, scale: float) -> None:
    """Move to this scale, with x following its pattern, so that the inliers stay within the knee."""
    state, ratio = work.state, scale / work.state.scale
    for place in range(state.size):
        variable = work.support[place]
        work.residual[variable] = ratio * work.residual[variable] + (1 - ratio) * work.model[variable]
    for c in range(len(work.multiplier)):
        work.multiplier[c] *= ratio
    state.n_pairs = 0
    minimise_model(work, 1e-4, state.is_wide, is_nearly_linear(work))
    set_level(work, state.lam, scale)
    update_predictions(work)
