"""What a loss gives the solver.

Each works on the reference scale times the true loss, in standard units. A score is the slope of one sample's
loss in its prediction.
"""

import numpy as np

from ..records import COX, LOGISTIC, MULTINOMIAL, POISSON, REGRESSION, Array
from ..runtime.compiler import kernel
from ..workspace import Work
from . import cox, logistic, multinomial, poisson, regression


@kernel
def load_response(work: Work, y: Array) -> bool:
    """Take in the member's y (n, columns), and set its units and scales. False if it cannot be served."""
    kind = work.data.loss
    if kind == REGRESSION:
        return regression.load(work, y)
    if kind == LOGISTIC:
        return logistic.load(work, y)
    if kind == POISSON:
        return poisson.load(work, y)
    if kind == MULTINOMIAL:
        return multinomial.load(work, y)
    return cox.load(work, y)


@kernel
def evaluate(work: Work) -> None:
    """Set the scores and the slopes for the present predictions."""
    kind, point, weight = work.data.loss, work.point, work.design.weight
    if kind == REGRESSION:
        regression.set_score(work)
    elif kind == LOGISTIC:
        logistic.set_score(work)
    elif kind == POISSON:
        poisson.set_score(work)
    elif kind == MULTINOMIAL:
        multinomial.set_score(work)
    else:
        cox.set_score(work)
    for k in range(len(point.score)):
        slope, score = point.slope[k], point.score[k]
        for i in range(np.uint64(len(weight))):
            slope[i] = weight[i] * score[i]
    work.screen.is_current = work.screen.has_all = False


@kernel
def freeze_curvature(work: Work) -> float:
    """Keep the Hessian in the predictions at the present point. Returns the size of its trace."""
    kind = work.data.loss
    if kind == REGRESSION:
        return regression.freeze(work)
    if kind == LOGISTIC:
        return logistic.freeze(work)
    if kind == POISSON:
        return poisson.freeze(work)
    if kind == MULTINOMIAL:
        return multinomial.freeze(work)
    return cox.freeze(work)


@kernel
def hessian_times(work: Work, moved: Array, out: Array) -> None:
    """The frozen Hessian times a change (K, n) of the predictions."""
    if work.data.loss == MULTINOMIAL:
        multinomial.hessian_times(work, moved, out)
    elif work.data.loss == COX:
        cox.hessian_times(work, moved, out)
    else:
        curvature, along, result = work.hessian.curvature[0], moved[0], out[0]
        for i in range(np.uint64(len(result))):
            result[i] = curvature[i] * along[i]


@kernel
def total_loss(work: Work) -> float:
    """The loss at the present point."""
    kind = work.data.loss
    if kind == REGRESSION:
        return regression.total(work)
    if kind == LOGISTIC:
        return logistic.total(work)
    if kind == POISSON:
        return poisson.total(work)
    if kind == MULTINOMIAL:
        return multinomial.total(work)
    return cox.total(work)
