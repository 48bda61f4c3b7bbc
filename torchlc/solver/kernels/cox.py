"""Cox's partial likelihood, as `terms/cox.py` defines it.

A row is at risk from its `slot` to its `last`. Those that stay to the end go through cumulative sums. The
others go through a segment tree, since a difference of cumulative sums would cancel.
"""

import math

import numpy as np

from .compiling import body_of, kernel
from .losses import freeze_hessian, hessian_times, load_response, set_score, total_loss
from .records import Array, Cox, Work
from .vectors import clear, copy, exponentiate


@body_of(load_response, Cox)
def _load_survival(work: Work, y: Array) -> bool:
    loss = work.loss
    for i in range(len(y)):
        work.y[0, i], loss.share[i], loss.fraction[i] = y[i, 0], y[i, 1], y[i, 2]
        loss.slot[i], loss.last[i] = y[i, 3], y[i, 4]
    return True


@kernel
def _pool(work: Work, values: Array, out: Array) -> None:
    """For each row, the sum of `values` over its risk set, less its `fraction` of the tied events'."""
    loss, event, n = work.loss, work.y[0], len(values)
    by_slot, tied, tree, slot, last = loss.by_slot, loss.tied, loss.tree, loss.slot, loss.last
    clear(by_slot)
    clear(tied)
    clear(tree)
    has_exits = False
    for i in range(np.uint64(n)):
        tied[np.uint64(slot[i])] += values[i] * event[i]
        if last[i] == n - 1:
            by_slot[np.uint64(slot[i])] += values[i]
            continue
        low, high, has_exits = slot[i] + n, last[i] + n + 1, True
        while low < high:
            tree[low] += values[i] * (low & 1)
            tree[high - 1] += values[i] * (high & 1)
            low, high = (low + 1) >> 1, high >> 1
    for node in range(2, 2 * n * has_exits):
        tree[node] += tree[node >> 1]
    running = 0.0
    for place in range(np.uint64(n)):
        running += by_slot[place]
        by_slot[place] = running + tree[np.uint64(n) + place]
    fraction = loss.fraction
    for i in range(np.uint64(n)):
        out[i] = by_slot[np.uint64(slot[i])] - fraction[i] * tied[np.uint64(slot[i])]


@kernel
def _accumulate(work: Work, hazard: Array, out: Array) -> None:
    """The transpose of `_pool`: each row's cumulative hazard."""
    loss, event, n = work.loss, work.y[0], len(hazard)
    by_slot, tied, tree, slot, last = loss.by_slot, loss.tied, loss.tree, loss.slot, loss.last
    clear(tied)
    clear(tree)
    fraction, has_exits = loss.fraction, False
    for i in range(np.uint64(n)):
        tree[np.uint64(n + slot[i])] += hazard[i]
        tied[np.uint64(slot[i])] += hazard[i] * fraction[i]
        has_exits |= last[i] < n - 1
    running = 0.0
    for place in range(n - 1, -1, -1):
        running += tree[np.uint64(n + place)]
        by_slot[np.uint64(place)] = running
    for node in range((n - 1) * has_exits, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    for i in range(np.uint64(n)):
        total = by_slot[np.uint64(slot[i])]
        if last[i] < n - 1:
            low, high, total = slot[i] + n, last[i] + n + 1, 0.0
            while low < high:
                total += tree[low] * (low & 1) + tree[high - 1] * (high & 1)
                low, high = (low + 1) >> 1, high >> 1
        out[i] = total - event[i] * tied[np.uint64(slot[i])]


@kernel
def _top(work: Work) -> float:
    top, prediction, weight = -math.inf, work.prediction[0], work.weight
    for i in range(np.uint64(len(weight))):
        if weight[i] > 0 and prediction[i] > top:
            top = prediction[i]
    return top


@body_of(set_score, Cox)
def _cox_score(work: Work) -> None:
    loss, top, n = work.loss, _top(work), np.uint64(len(work.weight))
    risk, values, pooled, share = loss.risk, loss.values, loss.pooled, loss.share
    score, prediction, event, weight = work.score[0], work.prediction[0], work.y[0], work.weight
    for i in range(n):
        # A row without weight can have any risk.
        risk[i] = min(prediction[i] - top, 200.0)
    exponentiate(risk)
    for i in range(n):
        values[i] = weight[i] * risk[i]
    _pool(work, values, pooled)
    for i in range(n):
        # Risks this far below the top have been cut off. NaN then hands the member to the torch engine.
        pooled[i] = 1.0 if share[i] == 0 else pooled[i] if pooled[i] > 1e-200 else math.nan
        values[i] = share[i] / pooled[i]
    _accumulate(work, values, score)
    for i in range(n):
        score[i] = risk[i] * score[i] - event[i]


@body_of(freeze_hessian, Cox)
def _cox_hessian(work: Work) -> float:
    loss, trace = work.loss, 0.0
    copy(loss.frozen_pooled, loss.pooled, len(loss.pooled))
    for i in range(len(work.weight)):
        loss.frozen_risk[i] = work.weight[i] * loss.risk[i]
        work.curvature[0, i] = work.weight[i] * (work.score[0, i] + work.y[0, i])
        trace += work.curvature[0, i]
    return trace


@body_of(hessian_times, Cox)
def _cox_times(work: Work, direction: Array, out: Array) -> None:
    loss, along, result, n = work.loss, direction[0], out[0], np.uint64(len(work.weight))
    values, risk, pooled, share = loss.values, loss.frozen_risk, loss.frozen_pooled, loss.share
    for i in range(n):
        values[i] = risk[i] * along[i]
    _pool(work, values, result)
    for i in range(n):
        values[i] = result[i] / pooled[i] * (share[i] / pooled[i])
    _accumulate(work, values, result)
    curvature = work.curvature[0]
    for i in range(n):
        result[i] = curvature[i] * along[i] - risk[i] * result[i]


@body_of(total_loss, Cox)
def _cox_loss(work: Work) -> float:
    loss, top, count, total = work.loss, _top(work), 0, 0.0
    for weight in work.weight:
        count += weight > 0
    for i in range(len(work.weight)):
        if loss.share[i] > 0:
            # Within the risk sets the weights have a mean of 1, as in the textbook's formula.
            total += loss.share[i] * math.log(loss.pooled[i] * count)
            total -= work.weight[i] * (work.prediction[0, i] - top)
    return total
