"""Newton's method on the support. With the radius r and the direction u of each part, its system is::

    (A'HA + D) move + C change = rhs,    C'move = -gap,    with D = (bound / r) (I - u u') for each part

Conjugate gradients solve it, preconditioned with ``stiffness I + D`` under the same constraint.
"""

import math

import numpy as np

from .. import cholesky
from ..compiling import kernel
from ..descent import is_polished
from ..losses import evaluate, freeze_hessian, hessian_times
from ..records import Array, Work
from ..vectors import add_scaled, clear, copy, dot, largest
from .columns import (
    add_pull,
    centre_classes,
    combine,
    copy_all,
    correlate,
    dot_all,
    dot_by_column,
    measure_gap,
    predict,
)

# The rounding of a gradient, and a radius that is rounding on 0, in standard units.
_ROUNDING = 3e-15
_ZERO = 1e-12
_DEPENDENT = 1e-11
_MOST_CONJUGATE_STEPS = 1000
# From a support that is right, Newton's method needs far fewer steps, and its error never grows so much.
_MOST_STEPS = 15
_DIVERGED = 30.0


@kernel
def factorise(matrix: Array, size: int, column: Array) -> None:
    """The upper triangle becomes its Cholesky factor. An infinite pivot holds a dependent unknown at 0."""
    for c in range(size):
        for other in range(c + 1):
            column[other] = matrix[other, c]
        cholesky.forward_solve(matrix, c, column)
        pivot = column[c] - dot(column, column, 0, c)
        column[c] = math.sqrt(pivot) if pivot > _DEPENDENT * column[c] else math.inf
        for other in range(c + 1):
            matrix[other, c] = column[other]


@kernel
def add_outer(matrix: Array, factor: float, vector: Array, size: int) -> None:
    """The upper triangle gains ``factor vector vector'``."""
    for row in range(size):
        if vector[row] != 0:
            add_scaled(matrix[row], factor * vector[row], vector, row, size)


@kernel
def add_constraint(work: Work, factor: float, constraint: Array, i: int, direction: Array) -> None:
    """`matrix` gains ``factor C_i C_i'`` in every class, and `entries` becomes C_i times `direction`."""
    own, count = work.loss, len(constraint)
    for k in range(len(direction)):
        for c in range(count):
            own.entries[k * count + c] = constraint[c, i] * direction[k, i]
            for other in range(c, count * (constraint[c, i] != 0)):
                own.matrix[k * count + c, k * count + other] += (
                    factor * constraint[c, i] * constraint[other, i]
                )


@kernel
def _largest(values: Array, count: int) -> float:
    found = 0.0
    for k in range(len(values)):
        found = max(found, largest(values[k], count))
    return found


@kernel
def measure(work: Work) -> None:
    """Evaluate x. Set `residual` on the support and `gap`, and their largest entry as `error`."""
    state, own, count = work.state, work.loss, work.state.size
    predict(work, own.x, count, work.prediction)
    evaluate(work)
    size = 0.0
    for k in range(len(work.slope)):
        for i in range(len(work.weight)):
            size += abs(work.slope[k, i])
    state.dual_size = min(1.0, max(size, state.level * state.mean_l1))
    correlate(work, work.slope, count, own.residual)
    add_pull(own.residual, 1.0, own.constraint, work.multiplier, count)
    dot_by_column(own.x, own.x, count, own.radius)
    for i in range(count):
        own.radius[i] = math.sqrt(own.radius[i]) * (i >= state.n_unpenalised)
        has_left = i >= state.n_unpenalised and own.radius[i] == 0
        for k in range(len(own.x)):
            own.unit[k, i] = own.x[k, i] / own.radius[i] if own.radius[i] > 0 else 0.0
            own.residual[k, i] = 0.0 if has_left else own.residual[k, i] + own.bound[i] * own.unit[k, i]
    measure_gap(own.constraint, own.x, count, work.gap)
    error = max(_largest(own.residual, count) / state.dual_size, largest(work.gap, len(work.gap)))
    state.error = error if dot_all(own.residual, own.residual, count) < math.inf else math.inf


@kernel
def freeze(work: Work) -> None:
    """Keep the Hessians at the measured point, and factorise the preconditioner's system for `change`."""
    state, own, size = work.state, work.loss, len(work.change)
    state.stiffness = max(freeze_hessian(work), 1e-12)
    for row in range(size):
        clear(own.matrix[row])
    for i in range(state.size):
        own.bend[i] = own.bound[i] / own.radius[i] if own.radius[i] > 0 else 0.0
        has_left = i >= state.n_unpenalised and own.radius[i] == 0
        own.softness[i] = 0.0 if has_left else 1 / (state.stiffness + own.bend[i])
        add_constraint(work, own.softness[i], own.constraint, i, own.unit)
        add_outer(own.matrix, 1 / state.stiffness - own.softness[i], own.entries, size)
    factorise(own.matrix, size, own.entries)


@kernel
def _add_by_part(work: Work, out: Array, across: Array, along: float, values: Array) -> None:
    """`out` gains `values`, times `along` in each part's direction and times `across` in all others."""
    own, count = work.loss, work.state.size
    radial = own.along
    dot_by_column(own.unit, values, count, radial)
    for k in range(len(out)):
        result, row, unit = out[k], values[k], own.unit[k]
        for i in range(np.uint64(count)):
            result[i] += across[i] * row[i] + (along - across[i]) * radial[i] * unit[i]


@kernel
def _soften(work: Work) -> None:
    """`descent` becomes the inverse of ``stiffness I + D`` times `residual`."""
    own = work.loss
    for k in range(len(own.descent)):
        clear(own.descent[k][: work.state.size])
    _add_by_part(work, own.descent, own.softness, 1 / work.state.stiffness, own.residual)
    centre_classes(own.descent, 0, work.state.n_unpenalised)


@kernel
def _precondition(work: Work, with_gap: bool) -> None:
    """Solve the preconditioner's system for `descent`. `residual` loses what the multiplier takes over."""
    own, count, size = work.loss, work.state.size, len(work.change)
    _soften(work)
    measure_gap(own.constraint, own.descent, count, work.change)
    add_scaled(work.change, 1.0 * with_gap, work.gap, 0, size)
    cholesky.forward_solve(own.matrix, size, work.change)
    cholesky.back_solve(own.matrix, size, work.change)
    add_pull(own.residual, -1.0, own.constraint, work.change, count)
    add_scaled(work.multiplier, 1.0, work.change, 0, size)
    _soften(work)


@kernel
def _system_times(work: Work, values: Array, out: Array) -> None:
    predict(work, values, work.state.size, work.direction)
    hessian_times(work, work.direction, work.curved[0])
    correlate(work, work.curved[0], work.state.size, out)
    _add_by_part(work, out, work.loss.bend, 0.0, values)


@kernel
def solve(work: Work, with_gap: bool, precision: float, rounding: float) -> bool:
    """`move` for the right-hand side `residual`; the multiplier gains `change`. Whether it was found."""
    own, count = work.loss, work.state.size
    for k in range(len(own.move)):
        clear(own.move[k][:count])
        clear(own.search[k][:count])
    if with_gap:
        _precondition(work, True)
        copy_all(own.move, own.descent, count)
        _system_times(work, own.move, own.image)
        combine(own.residual, 1.0, own.residual, -1.0, own.image, count)
    goal, last_energy = 0.0, math.inf
    for step in range(_MOST_CONJUGATE_STEPS):
        _precondition(work, False)
        energy = dot_all(own.residual, own.descent, count)
        error = math.sqrt(abs(energy) * work.state.stiffness)
        goal = max(precision * error, rounding) if step == 0 else goal
        if error <= goal or work.stop[0]:
            return error <= goal
        combine(own.search, 1.0, own.descent, energy / last_energy, own.search, count)
        _system_times(work, own.search, own.image)
        length, last_energy = energy / dot_all(own.search, own.image, count), energy
        if not 0 < length < math.inf:
            break
        combine(own.move, 1.0, own.move, length, own.search, count)
        combine(own.residual, 1.0, own.residual, -length, own.image, count)
    return False


@kernel
def _apply_move(work: Work) -> bool:
    """A part that would pass through 0 leaves instead. Whether all stayed."""
    own, count, have_stayed = work.loss, work.state.size, True
    dot_by_column(own.unit, own.move, count, own.along)
    combine(own.x, 1.0, own.x, 1.0, own.move, count)
    for i in range(count):
        if own.radius[i] > 0 and own.radius[i] + own.along[i] <= _ZERO:
            have_stayed = False
            for k in range(len(own.x)):
                own.x[k, i] = 0.0
    return have_stayed


@kernel
def finish(work: Work) -> bool:
    """Solve on the support to rounding. If that fails, go back to the point before."""
    state, own = work.state, work.loss
    copy_all(own.ahead, own.x, state.size)
    copy(work.multiplier_before, work.multiplier, len(work.multiplier))
    measure(work)
    first_error, last_error = state.error, math.inf
    for _ in range(_MOST_STEPS):
        error, rounding = state.error, _ROUNDING / state.dual_size
        if is_polished(error, last_error, state.tol, rounding):
            return True
        if not error <= _DIVERGED * first_error or state.n_steps >= state.max_steps:
            break
        freeze(work)
        combine(own.residual, -1.0, own.residual, 0.0, own.residual, state.size)
        if not solve(work, True, min(0.03, math.sqrt(error)), _ROUNDING / 3):
            break
        last_error = error if _apply_move(work) else math.inf
        state.n_steps += 1
        measure(work)
    copy_all(own.x, own.ahead, state.size)
    copy(work.multiplier, work.multiplier_before, len(work.multiplier))
    measure(work)
    return False
