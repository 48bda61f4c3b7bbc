"""The prox of L1 and the groups on the block, under the constraints.

For a multiplier nu it is ``prox(start - length C nu)``. Half its squared norm is convex in nu, with the slope
``-length C'prox``. So Newton's method on that finds the nu at which the constraints hold, also for
constraints that no coefficient of the support is in.
"""

import math

import numpy as np

from ..linalg import semidefinite
from ..linalg.vectors import combine, copy, dot, largest, norm
from ..memory.workspace import Work
from ..newton.block import add_pull, dot_by_group, factorise_schur, measure_gap
from ..runtime.compiler import kernel

_MOST_STEPS = 50
# Just below `lambda_max` the groups are tiny, and another one can enter within as tiny a share of a step.
_MOST_HALVINGS = 50
# The constraints need only hold to this share of the step. It falls as a fit goes on, or else a small group
# could be left out again and again.
_PRECISION = 0.1
_STEPS_TO_HALVE_IT = 10
# A step must gain this share of what its slope promises. Any less lets two groups take turns without end.
_SUFFICIENT = 0.2


@kernel
def _shrink(work: Work, length: float, n_entries: int) -> float:
    """Set `trial`, `move` and the gap for the present multiplier. Returns the trial's squared norm."""
    own = work.approach
    block = work.block
    size = np.uint64(work.block.size)
    l1 = own.l1
    bound = own.bound
    shares = own.shares
    turns = own.turns
    sums = block.sums
    copy(own.kept, own.start, n_entries)
    add_pull(work, own.kept, -length, work.point.multiplier)
    for k in range(work.data.n_classes):
        kept = own.kept[k * block.size :]
        for i in range(size):
            kept[i] -= min(max(kept[i], -length * l1[i]), length * l1[i])
        for place in range(block.size if work.penalty.has_ways else 0):
            if kept[place] * work.penalty.way[block.columns[place]] < 0:
                kept[place] = 0.0
    dot_by_group(work, own.kept, own.kept)
    for i in range(size):
        shares[i] = max(0.0, 1 - length * bound[i] / (math.sqrt(sums[i]) + 1e-300))
        turns[i] = (1 - shares[i]) / sums[i] if 0 < shares[i] < 1 else 0.0
    for k in range(work.data.n_classes):
        trial = own.trial[k * block.size :]
        kept = own.kept[k * block.size :]
        for i in range(size):
            trial[i] = shares[i] * kept[i]
    combine(own.move, 1.0, own.trial, -1.0, own.ahead, n_entries)
    measure_gap(work, own.trial, work.point.gap)
    return dot(own.trial, own.trial, 0, n_entries)


@kernel
def _tolerated_share(work: Work) -> float:
    """The gap that may be left for a step of length 1. It is in the units of the constraints' entries."""
    entry = 0.0
    for c in range(len(work.block.constraint)):
        entry = max(entry, largest(work.block.constraint[c], work.block.size))
    return _PRECISION * entry / (1 + work.status.n_steps / _STEPS_TO_HALVE_IT)


@kernel
def find_prox(work: Work, length: float, least: float, n_entries: int) -> None:
    """Set `trial` and the multiplier. A trial that gradients of `least` would give is as good as 0."""
    own = work.approach
    point = work.point
    count = len(work.point.gap)
    square = _shrink(work, length, n_entries)
    precision = _tolerated_share(work)
    for _ in range(_MOST_STEPS):
        gap = norm(point.gap, 0, count)
        tolerated = precision * norm(own.move, 0, n_entries) + 1e-14 * math.sqrt(square)
        if gap <= tolerated or square <= (length * least / 2) ** 2 or work.status.stop[0]:
            return
        # The prox's derivative is a group's share across its direction, and 1 along it.
        factorise_schur(work, own.shares, own.kept, own.turns, own.kept)
        combine(own.change, 1 / length, point.gap, 0.0, point.gap, count)
        semidefinite.solve(work.factor.schur, own.change)
        copy(own.multiplier, point.multiplier, count)
        share = 1.0
        last_square = square
        slope = 2 * length * dot(point.gap, own.change, 0, count)
        for _ in range(_MOST_HALVINGS):
            combine(point.multiplier, 1.0, own.multiplier, share, own.change, count)
            square = _shrink(work, length, n_entries)
            # Near the end the norm's change is rounding, and only the gap shows progress.
            is_closer = norm(point.gap, 0, count) < (1 - _SUFFICIENT * share) * gap
            is_level = square <= last_square * (1 + 1e-14)
            gain = last_square - square
            if (is_closer and is_level) or gain > max(_SUFFICIENT * share * slope, 1e-14 * last_square):
                break
            share /= 2
        else:
            return
