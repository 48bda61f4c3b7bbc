"""Least squares and Huber. The score is ``sharpness * residual + shift``, cut off at the knee."""

import math

import numpy as np

from ..linalg.vectors import clear, dot, select
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import own


@kernel
def _set_mean_and_deviation(work: Work, y: Array) -> None:
    response = work.response
    weight = work.design.weight
    anchor = 0
    while weight[anchor] == 0:
        anchor += 1
    # Taken about a sample, the mean of a constant response is exact.
    excess = 0.0
    for i in range(np.uint64(len(weight))):
        excess += weight[i] * (y[i, 0] - y[anchor, 0])
    response.centre = y[anchor, 0] + excess if work.data.has_intercept else 0.0
    variance = 0.0
    for i in range(np.uint64(len(weight))):
        variance += weight[i] * (y[i, 0] - response.centre) ** 2
    response.spread = math.sqrt(variance)


@kernel
def _set_median_and_deviation(work: Work, y: Array) -> None:
    """The median deviation leaves out ties, which say nothing about the spread."""
    response = work.response
    values = response.unordered
    count = 0
    for i in range(len(y)):
        if work.design.weight[i] > 0:
            values[count] = y[i, 0]
            count += 1
    if work.data.has_intercept:
        response.centre = select(values, count, (count - 1) // 2)
    n_apart = 0
    for i in range(count):
        values[n_apart] = abs(values[i] - response.centre)
        if values[n_apart] > 1e-13 * response.spread:
            n_apart += 1
    response.spread = select(values, n_apart, (n_apart - 1) // 2)


@kernel
def load(work: Work, y: Array) -> bool:
    data = work.data
    response = work.response
    scales = work.scales
    weight = work.design.weight
    response.rho = data.rho[own(work, len(data.rho))]
    _set_mean_and_deviation(work, y)
    if not 0 < response.spread < math.inf:
        return False
    if response.rho < math.inf:
        _set_median_and_deviation(work, y)
    clear(scales.share)
    for i in range(len(weight)):
        response.y[0, i] = (y[i, 0] - response.centre) / response.spread
        scales.share[data.scale_of[i]] += weight[i]
    fixed = data.scale[own(work, len(data.scale))]
    response.is_quadratic = True
    scales.are_free = fixed[0] == 0
    for g in range(len(fixed)):
        if scales.are_free and scales.share[g] == 0:
            return False
        scales.own[g] = 1.0 if scales.are_free else fixed[g] / response.spread
    return True


@kernel
def set_score(work: Work) -> None:
    score = work.point.score[0]
    prediction = work.point.prediction[0]
    y = work.response.y[0]
    sharpness = work.scales.sharpness
    shift = work.scales.shift
    knee = work.scales.knee
    for i in range(np.uint64(len(y))):
        score[i] = min(max(sharpness[i] * (prediction[i] - y[i]) + shift[i], -knee), knee)


@kernel
def curvature_of(work: Work, i: int) -> float:
    is_inlier = abs(work.point.score[0, i]) < work.scales.knee
    return work.design.weight[i] * work.scales.sharpness[i] if is_inlier else 0.0


@kernel
def freeze(work: Work) -> float:
    for i in range(len(work.design.weight)):
        work.hessian.curvature[0, i] = curvature_of(work, i)
    return dot(work.design.weight, work.scales.sharpness, 0, len(work.design.weight))


@kernel
def total(work: Work) -> float:
    point = work.point
    scales = work.scales
    loss = 0.0
    for i in range(len(work.design.weight)):
        loss += point.slope[0, i] * (point.prediction[0, i] - work.response.y[0, i])
        if not scales.are_free:
            # At the best scale this sums to 0.
            slack = work.design.weight[i] * scales.reference**2 - point.slope[0, i] * point.score[0, i]
            loss += slack / (2 * scales.sharpness[i])
    return loss
