"""``exp(prediction) - y prediction``, over the mean count."""

import math

import numpy as np

from ..linalg.vectors import add_scaled, exponentiate
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import own


@kernel
def load(work: Work, y: Array) -> bool:
    response = work.response
    weight = work.design.weight
    offset = work.data.offset
    mean = 0.0
    exposure = 0.0
    for i in range(len(y)):
        if weight[i] > 0:
            mean += weight[i] * y[i, 0]
            exposure += weight[i] * (math.exp(offset[own(work, len(offset)), 0, i]) if len(offset) else 1.0)
    response.centre = math.log(mean / exposure) if work.data.has_intercept else 0.0
    response.log_shift = response.centre - math.log(mean)
    work.scales.own[0] = 1 / mean
    for i in range(len(y)):
        response.y[0, i] = y[i, 0] / mean
    return abs(response.centre) < math.inf


@kernel
def set_score(work: Work) -> None:
    score = work.point.score[0]
    prediction = work.point.prediction[0]
    shift = work.response.log_shift
    for i in range(np.uint64(len(score))):
        # No solution comes near this exponent, and a trial step that does must stay finite.
        score[i] = min(prediction[i] + shift, 300.0)
    exponentiate(score)
    add_scaled(score, -1.0, work.response.y[0], 0, len(score))


@kernel
def freeze(work: Work) -> float:
    curvature = work.hessian.curvature[0]
    weight = work.design.weight
    trace = 0.0
    for i in range(len(weight)):
        curvature[i] = weight[i] * (work.point.score[0, i] + work.response.y[0, i])
        trace += curvature[i]
    return trace


@kernel
def total(work: Work) -> float:
    point = work.point
    response = work.response
    weight = work.design.weight
    loss = 0.0
    log_mean_count = -math.log(work.scales.reference)
    for i in range(len(weight)):
        if weight[i] > 0:
            eta = point.prediction[0, i] + response.log_shift + log_mean_count
            loss += point.slope[0, i] + weight[i] * response.y[0, i] * (1 - eta)
    return loss
