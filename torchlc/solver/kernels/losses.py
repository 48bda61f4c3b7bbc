"""What a loss gives the solver, and the losses that are sums over samples.

Each works on ``scale`` times the true loss, in standard units. `score` is its slope in each prediction.
"""

import math

import numpy as np

from .compiling import body_of, by_loss, kernel
from .design import copy_rows, own
from .records import Array, ByPart, Logistic, Multinomial, Poisson, Regression, Work
from .vectors import add_scaled, clear, copy, dot, exponentiate, select


@by_loss
def load_response(work: Work, y: Array) -> bool:
    """Take in the member's y (n, columns), and set its units and `scale`. False if it cannot be served."""
    raise NotImplementedError


@by_loss
def set_score(work: Work) -> None:
    """Set `score` for the present `prediction`."""
    raise NotImplementedError


@by_loss
def freeze_hessian(work: Work) -> float:
    """Keep the Hessian in the predictions at the present point. Returns the size of its trace."""
    raise NotImplementedError


@by_loss
def hessian_times(work: Work, direction: Array, out: Array) -> None:
    """The frozen Hessian times `direction` (K, n)."""
    raise NotImplementedError


@by_loss
def total_loss(work: Work) -> float:
    """The loss at the present point."""
    raise NotImplementedError


@kernel
def evaluate(work: Work) -> None:
    """Set `score`, and `slope`, which is the gradient in the predictions."""
    set_score(work)
    weight = work.weight
    for k in range(len(work.score)):
        slope, score = work.slope[k], work.score[k]
        for i in range(np.uint64(len(weight))):
            slope[i] = weight[i] * score[i]
    work.state.is_scanned = False


@body_of(hessian_times, Regression, Logistic, Poisson)
def _diagonal_times(work: Work, direction: Array, out: Array) -> None:
    curvature, along, result = work.curvature[0], direction[0], out[0]
    for i in range(np.uint64(len(result))):
        result[i] = curvature[i] * along[i]


# Least squares and Huber: h(r + shift), with the knee at `knee`. The shift is 0 unless the fit interpolates.


@body_of(load_response, Regression)
def _load_regression(work: Work, y: Array) -> bool:
    data, state, weight, values = work.data, work.state, work.weight, work.loss.values
    state.rho, count = data.rho[own(work, data.rho)], 0
    for i in range(len(weight)):
        values[count] = y[i, 0]
        count += weight[i] > 0
    state.centre = select(values, count, (count - 1) // 2) if data.has_intercept else 0.0
    variance = 0.0
    for i in range(len(weight)):
        variance += weight[i] * (y[i, 0] - state.centre) ** 2
    state.spread = math.sqrt(variance)
    if not 0 < state.spread < math.inf:
        return False
    if state.rho < math.inf:
        # The median deviation, without the ties, which say nothing about the spread.
        n_apart = 0
        for i in range(count):
            values[n_apart] = abs(values[i] - state.centre)
            n_apart += values[n_apart] > 1e-13 * state.spread
        state.spread = select(values, n_apart, (n_apart - 1) // 2)
    for i in range(len(weight)):
        work.y[0, i] = (y[i, 0] - state.centre) / state.spread
    fixed = data.scale[own(work, data.scale)]
    state.is_quadratic, state.has_free_scale = True, fixed == 0
    state.scale = 1.0 if fixed == 0 else fixed / state.spread
    return True


@body_of(set_score, Regression)
def _regression_score(work: Work) -> None:
    score, prediction, y, shift = work.score[0], work.prediction[0], work.y[0], work.shift[0]
    knee = work.state.knee
    for i in range(np.uint64(len(y))):
        score[i] = min(max(prediction[i] - y[i] + shift[i], -knee), knee)


@body_of(freeze_hessian, Regression)
def _regression_hessian(work: Work) -> float:
    for i in range(len(work.weight)):
        work.curvature[0, i] = work.weight[i] * (abs(work.score[0, i]) < work.state.knee)
    return 1.0


@body_of(total_loss, Regression)
def _regression_loss(work: Work) -> float:
    total, state = 0.0, work.state
    for i in range(len(work.weight)):
        total += work.slope[0, i] * (work.prediction[0, i] - work.y[0, i])
    if state.has_free_scale:
        return total
    return total + (state.scale**2 - dot(work.slope[0], work.score[0], 0, len(work.weight))) / 2


# Logistic: log(1 + exp(-sign * prediction)).


@body_of(load_response, Logistic)
def _load_labels(work: Work, y: Array) -> bool:
    for i in range(len(y)):
        work.loss.signs[i] = 2 * y[i, 0] - 1
    return True


@body_of(set_score, Logistic)
def _logistic_score(work: Work) -> None:
    score, prediction, signs = work.score[0], work.prediction[0], work.loss.signs
    for i in range(np.uint64(len(score))):
        score[i] = signs[i] * prediction[i]
    exponentiate(score)
    for i in range(np.uint64(len(score))):
        score[i] = -signs[i] / (1 + score[i])


@body_of(freeze_hessian, Logistic)
def _logistic_hessian(work: Work) -> float:
    trace = 0.0
    for i in range(len(work.weight)):
        miss = abs(work.score[0, i])
        work.curvature[0, i] = work.weight[i] * miss * (1 - miss)
        trace += work.curvature[0, i]
    return trace


@body_of(total_loss, Logistic)
def _logistic_loss(work: Work) -> float:
    total = 0.0
    for i in range(len(work.weight)):
        margin, miss = work.loss.signs[i] * work.prediction[0, i], abs(work.score[0, i])
        total -= work.weight[i] * (math.log1p(-miss) if margin > 0 else margin + math.log(miss))
    return total


# Poisson, over the mean count: exp(eta) - y eta, where eta is the prediction plus the offset.


@body_of(load_response, Poisson)
def _load_counts(work: Work, y: Array) -> bool:
    state, weight, mean, exposure = work.state, work.weight, 0.0, 0.0
    for i in range(len(y)):
        mean += weight[i] * y[i, 0]
        exposure += weight[i] * math.exp(y[i, 1]) if weight[i] > 0 else 0.0
    state.centre = math.log(mean / exposure) if work.data.has_intercept else 0.0
    state.scale = 1 / mean
    for i in range(len(y)):
        work.y[0, i], work.loss.offsets[i] = y[i, 0] / mean, y[i, 1] + state.centre - math.log(mean)
    return abs(state.centre) < math.inf


@body_of(set_score, Poisson)
def _poisson_score(work: Work) -> None:
    score, prediction, offsets = work.score[0], work.prediction[0], work.loss.offsets
    for i in range(np.uint64(len(score))):
        # No solution comes near this exponent, and a trial step that does must stay finite.
        score[i] = min(prediction[i] + offsets[i], 300.0)
    exponentiate(score)
    add_scaled(score, -1.0, work.y[0], 0, len(score))


@body_of(freeze_hessian, Poisson)
def _poisson_hessian(work: Work) -> float:
    trace = 0.0
    for i in range(len(work.weight)):
        work.curvature[0, i] = work.weight[i] * (work.score[0, i] + work.y[0, i])
        trace += work.curvature[0, i]
    return trace


@body_of(total_loss, Poisson)
def _poisson_loss(work: Work) -> float:
    total, shift = 0.0, -math.log(work.state.scale)
    for i in range(len(work.weight)):
        log_mean = work.prediction[0, i] + work.loss.offsets[i] + shift
        total += work.slope[0, i] + work.weight[i] * work.y[0, i] * (1 - log_mean)
    return total


# Multinomial: logsumexp(prediction) - y'prediction. `curvature` holds the frozen probabilities.


@body_of(load_response, Multinomial, ByPart)
def _load_classes(work: Work, y: Array) -> bool:
    for k in range(len(work.y)):
        for i in range(len(y)):
            work.y[k, i] = y[i, k]
        if dot(work.y[k], work.weight, 0, len(y)) == 0:
            # A class without samples has no finite intercept.
            return False
    return True


@body_of(set_score, Multinomial, ByPart)
def _multinomial_score(work: Work) -> None:
    sums, n = work.loss.sums, np.uint64(len(work.weight))
    copy(sums, work.prediction[0], len(sums))
    for index in range(len(work.prediction)):
        prediction = work.prediction[index]
        for i in range(n):
            sums[i] = max(sums[i], prediction[i])
    copy_rows(work.score, work.prediction)
    for index in range(len(work.score)):
        score = work.score[index]
        add_scaled(score, -1.0, sums, 0, len(sums))
        exponentiate(score)
    _sum_over_classes(work.score, sums)
    for k in range(len(work.y)):
        score, y = work.score[k], work.y[k]
        for i in range(n):
            score[i] = score[i] / sums[i] - y[i]
    # The scores sum to 0. Taking off their sum undoes the rounding of a probability near 1.
    _sum_over_classes(work.score, sums)
    for k in range(len(work.y)):
        score, y = work.score[k], work.y[k]
        for i in range(n):
            score[i] -= y[i] * sums[i]


@kernel
def _sum_over_classes(rows: Array, out: Array) -> None:
    clear(out)
    for index in range(len(rows)):
        row = rows[index]
        add_scaled(out, 1.0, row, 0, len(out))


@body_of(freeze_hessian, Multinomial, ByPart)
def _multinomial_hessian(work: Work) -> float:
    trace = 0.0
    for k in range(len(work.y)):
        for i in range(len(work.weight)):
            work.curvature[k, i] = share = work.score[k, i] + work.y[k, i]
            trace += work.weight[i] * share * (1 - share)
    return trace / len(work.y)


@body_of(hessian_times, Multinomial, ByPart)
def _multinomial_times(work: Work, direction: Array, out: Array) -> None:
    means, weight, n = work.loss.sums, work.weight, np.uint64(len(work.weight))
    clear(means)
    for k in range(len(out)):
        shares, along = work.curvature[k], direction[k]
        for i in range(n):
            means[i] += shares[i] * along[i]
    for k in range(len(out)):
        shares, along, result = work.curvature[k], direction[k], out[k]
        for i in range(n):
            result[i] = weight[i] * shares[i] * (along[i] - means[i])


@body_of(total_loss, Multinomial, ByPart)
def _multinomial_loss(work: Work) -> float:
    total = 0.0
    for i in range(len(work.weight)):
        best = 0
        for k in range(len(work.y)):
            best = k if work.prediction[k, i] > work.prediction[best, i] else best
        # The likeliest class's probability gives logsumexp less its prediction.
        loss = -math.log1p(work.score[best, i] + (work.y[best, i] - 1))
        for k in range(len(work.y)):
            loss += work.y[k, i] * (work.prediction[best, i] - work.prediction[k, i])
        total += work.weight[i] * loss
    return total
