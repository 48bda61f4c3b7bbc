"""Least squares for K outcomes. y has their centred values, and then 1 for each that is known.

With its free scale minimised out, an outcome's loss is the weighted norm of its residuals. That is smooth
except at 0, so below a width it is replaced by its Moreau envelope. `shift_residuals` then moves the
envelope's centre until it has the norm's own solution, which is the method of multipliers.
"""

import math

import numpy as np

from ..linalg.vectors import clear, dot
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import own

# As a share of the outcome's deviation. A lower one needs fewer rounds, and has more curvature.
_LEAST_WIDTH = 0.02


@kernel
def _load_outcome(work: Work, y: Array, k: int) -> float:
    """Its values, its emphasis, and its deviation as `least`. Returns its mean square."""
    weight = work.design.weight
    values = work.response.y[k]
    emphasis = work.outcomes.emphasis[k]
    for i in range(len(weight)):
        values[i] = y[i, k]
        emphasis[i] = y[i, work.data.n_classes + k]
    coverage = max(dot(emphasis, weight, 0, len(weight)), 1e-300)
    anchor = 0.0
    for i in range(len(weight)):
        emphasis[i] /= coverage
        if work.data.has_intercept and weight[i] * emphasis[i] > 0:
            anchor = values[i]
    # Taken about a sample, the variance of a constant outcome is exactly 0.
    excess = 0.0
    square = 0.0
    total = 0.0
    for i in range(len(weight)):
        share = weight[i] * emphasis[i]
        excess += share * (values[i] - anchor)
        square += share * (values[i] - anchor) ** 2
        total += share * values[i] ** 2
    work.outcomes.least[k] = math.sqrt(max(square - excess**2, 0.0) if work.data.has_intercept else square)
    return total


@kernel
def load(work: Work, y: Array) -> bool:
    outcomes = work.outcomes
    response = work.response
    count = work.data.n_classes
    total = 0.0
    for k in range(count):
        total += _load_outcome(work, y, k)
    response.spread = math.sqrt(total / count)
    if not 0 < response.spread < math.inf:
        return False
    fixed = work.data.scale[own(work, len(work.data.scale)), 0] / response.spread
    work.scales.own[0] = fixed if fixed > 0 else 1.0
    for k in range(count):
        # A constant outcome is fitted exactly at any scale, so it keeps that of 1.
        outcomes.is_free[k] = fixed == 0 and outcomes.least[k] > 0
        outcomes.least[k] = _LEAST_WIDTH * outcomes.least[k] / response.spread if outcomes.is_free[k] else 1.0
        clear(outcomes.shift[k])
        for i in range(len(y)):
            response.y[k, i] /= response.spread
    return True


@kernel
def set_score(work: Work) -> None:
    outcomes = work.outcomes
    weight = work.design.weight
    n = np.uint64(len(weight))
    for k in range(work.data.n_classes):
        score = work.point.score[k]
        prediction = work.point.prediction[k]
        y = work.response.y[k]
        shift = outcomes.shift[k]
        emphasis = outcomes.emphasis[k]
        square = 0.0
        for i in range(n):
            residual = prediction[i] - y[i] + shift[i]
            score[i] = emphasis[i] * residual
            square += weight[i] * score[i] * residual
        outcomes.width[k] = max(math.sqrt(square), outcomes.least[k]) if outcomes.is_free[k] else 1.0
        inverse = 1 / outcomes.width[k]
        for i in range(n):
            score[i] *= inverse


@kernel
def freeze(work: Work) -> float:
    outcomes = work.outcomes
    weight = work.design.weight
    # A geometric mean, since a few outcomes near a scale of 0 would set any other.
    logs = 0.0
    for k in range(work.data.n_classes):
        curvature = work.hessian.curvature[k]
        radial = outcomes.radial[k]
        emphasis = outcomes.emphasis[k]
        score = work.point.score[k]
        inverse = 1 / outcomes.width[k]
        root = math.sqrt(inverse) if outcomes.width[k] > outcomes.least[k] else 0.0
        for i in range(np.uint64(len(weight))):
            curvature[i] = weight[i] * emphasis[i] * inverse
            radial[i] = weight[i] * score[i] * root
        logs += math.log(inverse)
    return math.exp(logs / work.data.n_classes)


@kernel
def hessian_times(work: Work, moved: Array, out: Array) -> None:
    n = len(work.design.weight)
    for k in range(len(out)):
        curvature = work.hessian.curvature[k]
        radial = work.outcomes.radial[k]
        along = moved[k]
        result = out[k]
        reach = dot(radial, along, 0, n)
        for i in range(np.uint64(n)):
            result[i] = curvature[i] * along[i] - reach * radial[i]


@kernel
def total(work: Work) -> float:
    point = work.point
    n = len(work.design.weight)
    fixed = work.data.scale[own(work, len(work.data.scale)), 0] / work.response.spread
    loss = 0.0
    for k in range(work.data.n_classes):
        product = 0.0
        for i in range(n):
            product += point.slope[k, i] * (point.prediction[k, i] - work.response.y[k, i])
        loss += product if work.outcomes.is_free[k] else (product + fixed**2) / 2
    return loss


@kernel
def is_smoothed(work: Work) -> bool:
    """Whether some outcome's norm is replaced by its envelope at the present point."""
    outcomes = work.outcomes
    found = False
    for k in range(len(outcomes.width)):
        found |= outcomes.is_free[k] and outcomes.width[k] <= outcomes.least[k]
    return found


@kernel
def shift_residuals(work: Work) -> float:
    """One round of the method of multipliers. Returns the largest change of a multiplier."""
    outcomes = work.outcomes
    weight = work.design.weight
    change = 0.0
    for k in range(work.data.n_classes):
        shift = outcomes.shift[k]
        least = outcomes.least[k]
        if not outcomes.is_free[k] or (outcomes.width[k] > least and dot(shift, shift, 0, len(shift)) == 0):
            continue
        for i in range(len(shift)):
            if weight[i] * outcomes.emphasis[k, i] > 0:
                new = least * work.point.score[k, i] / outcomes.emphasis[k, i]
                change = max(change, abs(new - shift[i]) / least)
                shift[i] = new
    return change
