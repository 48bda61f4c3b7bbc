"""``exp(eta) - y eta`` over the mean count, where eta is the prediction plus the log of the exposure.

y has the counts and those logs.
"""

import math

import numpy as np

from ..linalg.vectors import add_scaled, exponentiate
from ..records import Array
from ..runtime.compiler import kernel
from ..workspace import Work


@kernel
def load(work: Work, y: Array) -> bool:
    response, weight, mean, exposure = work.response, work.design.weight, 0.0, 0.0
    for i in range(len(y)):
        if weight[i] > 0:
            mean += weight[i] * y[i, 0]
            exposure += weight[i] * math.exp(y[i, 1])
    response.centre = math.log(mean / exposure) if work.data.has_intercept else 0.0
    work.scales.own[0] = 1 / mean
    for i in range(len(y)):
        response.y[0, i] = y[i, 0] / mean
        response.offset[0, i] = y[i, 1] + response.centre - math.log(mean)
    return abs(response.centre) < math.inf


@kernel
def set_score(work: Work) -> None:
    score, prediction, offset = work.point.score[0], work.point.prediction[0], work.response.offset[0]
    for i in range(np.uint64(len(score))):
        # No solution comes near this exponent, and a trial step that does must stay finite.
        score[i] = min(prediction[i] + offset[i], 300.0)
    exponentiate(score)
    add_scaled(score, -1.0, work.response.y[0], 0, len(score))


@kernel
def freeze(work: Work) -> float:
    curvature, weight, trace = work.hessian.curvature[0], work.design.weight, 0.0
    for i in range(len(weight)):
        curvature[i] = weight[i] * (work.point.score[0, i] + work.response.y[0, i])
        trace += curvature[i]
    return trace


@kernel
def total(work: Work) -> float:
    point, response, weight = work.point, work.response, work.design.weight
    loss, log_mean_count = 0.0, -math.log(work.scales.reference)
    for i in range(len(weight)):
        if weight[i] > 0:
            eta = point.prediction[0, i] + response.offset[0, i] + log_mean_count
            loss += point.slope[0, i] + weight[i] * response.y[0, i] * (1 - eta)
    return loss
