"""Cox's partial likelihood, as `terms/cox.py` defines it.

A row is at risk from its `slot` to its `last`. Those that stay to the end go through cumulative sums. The
others go through a segment tree, since a difference of cumulative sums would cancel.

y has the columns `event`, `share`, `fraction`, `slot` and `last`.
"""

import math

import numpy as np

from ..linalg.vectors import clear, copy, exponentiate
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel


@kernel
def load(work: Work, y: Array) -> bool:
    sets = work.risk_sets
    for i in range(len(y)):
        work.response.y[0, i] = y[i, 0]
        sets.share[i] = y[i, 1]
        sets.fraction[i] = y[i, 2]
        sets.slot[i] = y[i, 3]
        sets.last[i] = y[i, 4]
    return True


@kernel
def _pool(work: Work, values: Array, out: Array) -> None:
    """For each row, the sum of `values` over its risk set, less its `fraction` of the tied events'."""
    sets = work.risk_sets
    event = work.response.y[0]
    n = len(values)
    by_slot = sets.by_slot
    tied = sets.tied
    tree = sets.tree
    slot = sets.slot
    last = sets.last
    clear(by_slot)
    clear(tied)
    clear(tree)
    has_exits = False
    for i in range(np.uint64(n)):
        tied[np.uint64(slot[i])] += values[i] * event[i]
        if last[i] == n - 1:
            by_slot[np.uint64(slot[i])] += values[i]
            continue
        low = slot[i] + n
        high = last[i] + n + 1
        has_exits = True
        while low < high:
            if low & 1:
                tree[low] += values[i]
            if high & 1:
                tree[high - 1] += values[i]
            low, high = (low + 1) >> 1, high >> 1
    if has_exits:
        for node in range(2, 2 * n):
            tree[node] += tree[node >> 1]
    running = 0.0
    for place in range(np.uint64(n)):
        running += by_slot[place]
        by_slot[place] = running + tree[np.uint64(n) + place]
    fraction = sets.fraction
    for i in range(np.uint64(n)):
        out[i] = by_slot[np.uint64(slot[i])] - fraction[i] * tied[np.uint64(slot[i])]


@kernel
def _accumulate(work: Work, hazard: Array, out: Array) -> None:
    """The transpose of `_pool`: each row's cumulative hazard."""
    sets = work.risk_sets
    event = work.response.y[0]
    n = len(hazard)
    by_slot = sets.by_slot
    tied = sets.tied
    tree = sets.tree
    slot = sets.slot
    last = sets.last
    clear(tied)
    clear(tree)
    fraction = sets.fraction
    has_exits = False
    for i in range(np.uint64(n)):
        tree[np.uint64(n + slot[i])] += hazard[i]
        tied[np.uint64(slot[i])] += hazard[i] * fraction[i]
        has_exits |= last[i] < n - 1
    running = 0.0
    for place in range(n - 1, -1, -1):
        running += tree[np.uint64(n + place)]
        by_slot[np.uint64(place)] = running
    if has_exits:
        for node in range(n - 1, 0, -1):
            tree[node] = tree[2 * node] + tree[2 * node + 1]
    for i in range(np.uint64(n)):
        summed = by_slot[np.uint64(slot[i])]
        if last[i] < n - 1:
            low = slot[i] + n
            high = last[i] + n + 1
            summed = 0.0
            while low < high:
                if low & 1:
                    summed += tree[low]
                if high & 1:
                    summed += tree[high - 1]
                low, high = (low + 1) >> 1, high >> 1
        out[i] = summed - event[i] * tied[np.uint64(slot[i])]


@kernel
def _top(work: Work) -> float:
    top = -math.inf
    prediction = work.point.prediction[0]
    weight = work.design.weight
    for i in range(np.uint64(len(weight))):
        if weight[i] > 0 and prediction[i] > top:
            top = prediction[i]
    return top


@kernel
def set_score(work: Work) -> None:
    sets = work.risk_sets
    top = _top(work)
    n = np.uint64(len(work.design.weight))
    risk = sets.risk
    values = sets.summands
    pooled = sets.pooled
    share = sets.share
    score = work.point.score[0]
    prediction = work.point.prediction[0]
    event = work.response.y[0]
    weight = work.design.weight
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


@kernel
def freeze(work: Work) -> float:
    sets = work.risk_sets
    trace = 0.0
    copy(sets.frozen_pooled, sets.pooled, len(sets.pooled))
    for i in range(len(work.design.weight)):
        sets.frozen_risk[i] = work.design.weight[i] * sets.risk[i]
        work.hessian.curvature[0, i] = work.design.weight[i] * (
            work.point.score[0, i] + work.response.y[0, i]
        )
        trace += work.hessian.curvature[0, i]
    return trace


@kernel
def hessian_times(work: Work, moved: Array, out: Array) -> None:
    sets = work.risk_sets
    along = moved[0]
    result = out[0]
    n = np.uint64(len(work.design.weight))
    values = sets.summands
    risk = sets.frozen_risk
    pooled = sets.frozen_pooled
    share = sets.share
    for i in range(n):
        values[i] = risk[i] * along[i]
    _pool(work, values, result)
    for i in range(n):
        values[i] = result[i] / pooled[i] * (share[i] / pooled[i])
    _accumulate(work, values, result)
    curvature = work.hessian.curvature[0]
    for i in range(n):
        result[i] = curvature[i] * along[i] - risk[i] * result[i]


@kernel
def total(work: Work) -> float:
    sets = work.risk_sets
    top = _top(work)
    count = 0
    loss = 0.0
    for weight in work.design.weight:
        if weight > 0:
            count += 1
    for i in range(len(work.design.weight)):
        if sets.share[i] > 0:
            # Within the risk sets the weights have a mean of 1, as in the textbook's formula.
            loss += sets.share[i] * math.log(sets.pooled[i] * count)
            loss -= work.design.weight[i] * (work.point.prediction[0, i] - top)
    return loss
