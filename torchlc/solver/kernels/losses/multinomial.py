"""``logsumexp(prediction) - y'prediction``, where y has each class's probability.

The frozen curvature is the predicted probabilities.
"""

import math

import numpy as np

from ..linalg.vectors import add_scaled, clear, copy, copy_rows, dot, exponentiate
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel


@kernel
def load(work: Work, y: Array) -> bool:
    shares = work.response.y
    for k in range(len(shares)):
        for i in range(len(y)):
            shares[k, i] = y[i, k]
        if dot(shares[k], work.design.weight, 0, len(y)) == 0:
            # A class without samples has no finite intercept.
            return False
    return True


@kernel
def _sum_over_classes(rows: Array, out: Array) -> None:
    clear(out)
    for k in range(len(rows)):
        add_scaled(out, 1.0, rows[k], 0, len(out))


@kernel
def set_score(work: Work) -> None:
    point = work.point
    sums = work.response.sums
    n = np.uint64(len(work.design.weight))
    # The largest logit comes off all, so that no exponential overflows.
    copy(sums, point.prediction[0], len(sums))
    for k in range(len(point.score)):
        prediction = point.prediction[k]
        for i in range(n):
            sums[i] = max(sums[i], prediction[i])
    copy_rows(point.score, point.prediction)
    for k in range(len(point.score)):
        add_scaled(point.score[k], -1.0, sums, 0, len(sums))
        exponentiate(point.score[k])
    _sum_over_classes(point.score, sums)
    for k in range(len(point.score)):
        score = point.score[k]
        y = work.response.y[k]
        for i in range(n):
            score[i] = score[i] / sums[i] - y[i]
    # The scores sum to 0. Taking off their sum undoes the rounding of a probability near 1.
    _sum_over_classes(point.score, sums)
    for k in range(len(point.score)):
        score = point.score[k]
        y = work.response.y[k]
        for i in range(n):
            score[i] -= y[i] * sums[i]


@kernel
def freeze(work: Work) -> float:
    weight = work.design.weight
    trace = 0.0
    for k in range(len(work.point.score)):
        shares = work.hessian.curvature[k]
        score = work.point.score[k]
        y = work.response.y[k]
        for i in range(np.uint64(len(weight))):
            shares[i] = score[i] + y[i]
            trace += weight[i] * shares[i] * (1 - shares[i])
    return trace / len(work.point.score)


@kernel
def hessian_times(work: Work, moved: Array, out: Array) -> None:
    means = work.response.sums
    weight = work.design.weight
    n = np.uint64(len(work.design.weight))
    clear(means)
    for k in range(len(out)):
        shares = work.hessian.curvature[k]
        along = moved[k]
        for i in range(n):
            means[i] += shares[i] * along[i]
    for k in range(len(out)):
        shares = work.hessian.curvature[k]
        along = moved[k]
        result = out[k]
        for i in range(n):
            result[i] = weight[i] * shares[i] * (along[i] - means[i])


@kernel
def total(work: Work) -> float:
    prediction = work.point.prediction
    y = work.response.y
    weight = work.design.weight
    loss = 0.0
    for i in range(len(weight)):
        best = 0
        for k in range(len(y)):
            if prediction[k, i] > prediction[best, i]:
                best = k
        # The likeliest class's probability gives logsumexp less its prediction.
        own = -math.log1p(work.point.score[best, i] + (y[best, i] - 1))
        for k in range(len(y)):
            own += y[k, i] * (prediction[best, i] - prediction[k, i])
        loss += weight[i] * own
    return loss
