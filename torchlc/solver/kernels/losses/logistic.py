"""``log(1 + exp(-y * prediction))``, with y as -1 and 1."""

import math

import numpy as np

from ..linalg.vectors import exponentiate
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel


@kernel
def load(work: Work, y: Array) -> bool:
    for i in range(len(y)):
        work.response.y[0, i] = 2 * y[i, 0] - 1
    return True


@kernel
def set_score(work: Work) -> None:
    score = work.point.score[0]
    prediction = work.point.prediction[0]
    signs = work.response.y[0]
    for i in range(np.uint64(len(score))):
        score[i] = signs[i] * prediction[i]
    exponentiate(score)
    for i in range(np.uint64(len(score))):
        score[i] = -signs[i] / (1 + score[i])


@kernel
def freeze(work: Work) -> float:
    curvature = work.hessian.curvature[0]
    score = work.point.score[0]
    weight = work.design.weight
    trace = 0.0
    for i in range(np.uint64(len(weight))):
        curvature[i] = weight[i] * abs(score[i]) * (1 - abs(score[i]))
        trace += curvature[i]
    return trace


@kernel
def total(work: Work) -> float:
    point = work.point
    weight = work.design.weight
    loss = 0.0
    for i in range(len(weight)):
        margin = work.response.y[0, i] * point.prediction[0, i]
        miss = abs(point.score[0, i])
        loss -= weight[i] * (math.log1p(-miss) if margin > 0 else margin + math.log(miss))
    return loss
