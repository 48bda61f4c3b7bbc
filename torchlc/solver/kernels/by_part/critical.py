"""`lambda_max`: the least over the multiplier of ``max_j ‖g_j + C_j multiplier‖ / l1_j``, at the empty model.

With the heights h_j, half the squares of those ratios, it is the lowest ceiling above them all. The method
of multipliers finds it: Newton's method minimises, over the multiplier and the ceiling, ::

    ceiling + sum_j max(0, share_j + firmness (h_j - ceiling))² / (2 firmness)

and the terms under the square are the next shares. At the end they sum to 1, and give the way out of 0.
"""

import math

from .. import cholesky
from ..compiling import kernel
from ..records import Array, Work
from ..vectors import add_scaled, clear, copy, dot, largest
from .columns import add_pull, copy_all, dot_by_column, pull_all_parts
from .newton import add_constraint, add_outer, factorise

# Beyond this firmness the heights' rounding would show in the shares.
_FIRMEST = 1e3
_PRECISION = 1e-12
_MOST_STEPS = 400
# A gradient this small beside the scores is rounding.
_NEGLIGIBLE = 1e-11


@kernel
def _merit(work: Work, point: Array, firmness: float) -> float:
    """At `point`, the multiplier and the ceiling. Sets the pulls in `trial`, and the shares in `along`."""
    own, p = work.loss, work.data.X.shape[2]
    share, per_square, ceiling = own.radius, own.bend, point[-1]
    copy_all(own.trial, own.pull, p)
    add_pull(own.trial, 1.0, work.constraint, point, p)
    dot_by_column(own.trial, own.trial, p, own.along)
    for j in range(p):
        own.along[j] = max(0.0, share[j] + firmness * (per_square[j] * own.along[j] / 2 - ceiling))
    return ceiling + dot(own.along, own.along, 0, p) / (2 * firmness)


@kernel
def _newton_system(work: Work, firmness: float, gradient: Array) -> None:
    own, size = work.loss, len(gradient)
    clear(gradient)
    gradient[-1] = 1.0
    for row in range(size):
        clear(own.matrix[row])
    for j in range(work.data.X.shape[2]):
        if own.along[j] > 0:
            add_constraint(work, own.along[j] * own.bend[j], work.constraint, j, own.trial)
            for row in range(size - 1):
                own.entries[row] *= own.bend[j]
            own.entries[-1] = -1.0
            add_outer(own.matrix, firmness, own.entries, size)
            add_scaled(gradient, own.along[j], own.entries, 0, size)


@kernel
def find_top(work: Work, ray: Array) -> float:
    """From the fit of the empty model, `lambda_max`, or 0 if it was not found. `ray` receives the way out."""
    own, d, p = work.loss, len(work.unit), work.data.X.shape[2]
    point, trial, gradient, move = own.points[0], own.points[1], own.points[2], own.points[3]
    clear(work.multiplier)
    pull_all_parts(work)
    dot_by_column(own.pull, own.pull, p, own.along)
    first = 0.0
    for j in range(p):
        first = max(first, math.sqrt(own.along[j]) / work.l1[j])
    if not first * work.state.mean_l1 > _NEGLIGIBLE * work.state.dual_size:
        return 0.0
    for j in range(p):
        own.radius[j], own.bend[j] = 0.0, 1 / (first * work.l1[j]) ** 2
    # The multiplier's unit: a change of it by 1 moves a typical height by about 1.
    unit, size = first * work.state.mean_l1 * math.sqrt(p), len(point)
    clear(point)
    firmness, is_found = 1.0, False
    for _ in range(_MOST_STEPS):
        merit = _merit(work, point, firmness)
        _newton_system(work, firmness, gradient)
        error = max(abs(gradient[-1]), unit * largest(gradient, size - 1))
        moved = 0.0
        for j in range(p):
            moved = max(moved, abs(own.along[j] - own.radius[j]) / firmness)
        is_found = error <= _PRECISION and moved <= _PRECISION / 100
        if is_found or work.stop[0]:
            break
        if error <= max(_PRECISION, moved / 10):
            copy(own.radius, own.along, p)
            firmness = min(4 * firmness, _FIRMEST)
            continue
        for row in range(size):
            own.matrix[row, row] += error * (1 / unit**2 if row < size - 1 else 1.0) / 10
            move[row] = -gradient[row]
        factorise(own.matrix, size, own.entries)
        cholesky.forward_solve(own.matrix, size, move)
        cholesky.back_solve(own.matrix, size, move)
        length, slope = 1.0, dot(gradient, move, 0, size)
        for _ in range(50):
            copy(trial, point, size)
            add_scaled(trial, length, move, 0, size)
            if _merit(work, trial, firmness) <= merit + length * slope / 10 + 1e-15:
                break
            length /= 2
        copy(point, trial, size)
    if not (is_found and point[-1] > 1e-6):
        return 0.0
    top = first * math.sqrt(2 * point[-1])
    copy(work.multiplier, point, size - 1)
    clear(ray)
    for k in range(len(own.trial)):
        for j in range(p):
            ray[k * d + j] = -own.along[j] * own.trial[k, j] / (work.l1[j] ** 2 * top)
    return top
