"""Newton's system by conjugate gradients, which keep the constraints.

The factor is their preconditioner, however stale. Without one it is M with a diagonal for the loss's Hessian.
"""

import math

import numpy as np

from ..linalg import semidefinite
from ..linalg.vectors import add_scaled, clear, combine, copy, copy_rows, dot, largest, norm
from ..losses.dispatch import hessian_times
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import energy_of, gram_times
from .block import (
    add_pull,
    correlate_block,
    dot_by_group,
    factorise_schur,
    measure_gap,
    predict_block,
    set_block,
)
from .system import own_curvature, solve_by_factor

MOST_STEPS = 1000
# Most of a column's energy is shared with the others, and does not resist a move of it alone.
_OWN_SHARE = 0.25
# Products with more entries than this wait for memory. A Newton step that need not be more precise than that
# then takes them in float32, which is over twice as fast. The gradients always have float64.
_CACHED = 50_000
_ROUGH = 1e-9


@kernel
def _prepare(work: Work) -> int:
    """Make the support the block, with the penalty's part of M. Returns the count of its entries."""
    block = work.block
    conjugate = work.conjugate
    support = work.support
    n_entries = set_block(work, support.variables, support.size)
    for i in range(block.size):
        conjugate.diagonal[i] = own_curvature(work, block.columns[i])
        conjugate.unbend[i] = -work.hessian.bend[block.group[i]] if block.group[i] >= 0 else 0.0
    clear(conjugate.direction[:n_entries])
    for place in range(support.size):
        conjugate.direction[block.entry[place]] = work.hessian.direction[support.variables[place]]
    if not work.factor.is_used:
        _prepare_inverse(work)
        factorise_schur(work, conjugate.inverse, block.mask, conjugate.stretch, conjugate.softened)
    return n_entries


@kernel
def _prepare_inverse(work: Work) -> None:
    """That of a diagonal less a matrix of rank one in each group, by Sherman and Morrison's formula."""
    block = work.block
    conjugate = work.conjugate
    # Under a ridge, M on more variables than rows is that ridge plus a low rank.
    is_low_rank = len(work.penalty.group_level) == 0 and work.support.size > work.point.score.size
    for i in range(block.size):
        bend = -conjugate.unbend[i]
        rest = work.hessian.level * work.penalty.ridge[block.columns[i]]
        if rest == 0 or not is_low_rank:
            energy = max(energy_of(work, block.columns[i]), 1e-6)
            rest += work.hessian.damping + _OWN_SHARE * work.hessian.stiffness * energy
        conjugate.inverse[i] = 1 / (rest + bend)
        for entry in range(i, block.size * work.data.n_classes, block.size):
            conjugate.softened[entry] = conjugate.direction[entry] * conjugate.inverse[i]
            conjugate.image[entry] = conjugate.direction[entry] * rest
    dot_by_group(work, conjugate.softened, conjugate.image)
    for i in range(block.size):
        conjugate.stretch[i] = -conjugate.unbend[i] / block.sums[i] if block.sums[i] > 0 else 0.0


@kernel
def _add_product(
    work: Work, out: Array, diagonal: Array, factor: Array, direction: Array, values: Array
) -> None:
    """`out` gains ``(diagonal + factor direction direction') values``, group by group."""
    block = work.block
    sums = work.block.sums
    if len(work.penalty.group_level):
        dot_by_group(work, direction, values)
    for k in range(work.data.n_classes):
        result = out[k * block.size :]
        own = values[k * block.size :]
        along = direction[k * block.size :]
        for i in range(np.uint64(block.size)):
            result[i] += diagonal[i] * own[i] + factor[i] * sums[i] * along[i]


@kernel
def _roughly_times(work: Work, values: Array, out: Array) -> None:
    """The loss's Hessian, with the two long products in float32."""
    conjugate = work.conjugate
    hessian = work.hessian
    copy(conjugate.rough_values, values, work.block.size * work.data.n_classes)
    predict_block(work, work.design.rough_columns, conjugate.rough_values, conjugate.rough_rows)
    copy_rows(hessian.moved, conjugate.rough_rows)
    hessian_times(work, hessian.moved, hessian.curved[0])
    copy_rows(conjugate.rough_rows, hessian.curved[0])
    correlate_block(work, work.design.rough_columns, conjugate.rough_rows, out)


@kernel
def _system_times(work: Work, values: Array, out: Array) -> None:
    hessian = work.hessian
    block = work.block
    conjugate = work.conjugate
    if work.design.gram >= 0 and len(work.design.unit) < 2 * len(work.design.weight):
        gram_times(work, block.columns, block.size, values, work.screen.products)
        for i in range(block.size):
            out[i] = work.screen.products[block.columns[i]]
    elif conjugate.is_rough:
        _roughly_times(work, values, out)
    else:
        predict_block(work, work.design.columns, values, hessian.moved)
        hessian_times(work, hessian.moved, hessian.curved[0])
        correlate_block(work, work.design.columns, hessian.curved[0], out)
    _add_product(work, out, conjugate.diagonal, conjugate.unbend, conjugate.direction, values)


@kernel
def _soften(work: Work, n_entries: int) -> None:
    conjugate = work.conjugate
    clear(conjugate.descent[:n_entries])
    _add_product(
        work, conjugate.descent, conjugate.inverse, conjugate.stretch, conjugate.softened, conjugate.residual
    )


@kernel
def _precondition(work: Work, n_entries: int, with_gap: bool) -> None:
    """Set the descent for the residual, which loses what the multiplier takes over."""
    conjugate = work.conjugate
    factor = work.factor
    entry = work.block.entry
    count = len(work.factor.change)
    if factor.is_used:
        for place in range(work.support.size):
            conjugate.by_place[place] = conjugate.residual[entry[place]]
        solve_by_factor(work, conjugate.by_place, with_gap)
        clear(conjugate.descent[:n_entries])
        for place in range(work.support.size):
            conjugate.descent[entry[place]] = conjugate.by_place[place]
    else:
        _soften(work, n_entries)
        measure_gap(work, conjugate.descent, factor.change)
        if with_gap:
            add_scaled(factor.change, 1.0, work.point.gap, 0, count)
        semidefinite.solve(factor.schur, factor.change)
    add_pull(work, conjugate.residual, -1.0, factor.change)
    add_scaled(conjugate.change, 1.0, factor.change, 0, count)
    if count and not factor.is_used:
        _soften(work, n_entries)


@kernel
def solve_precisely(work: Work, vector: Array, with_gap: bool, precision: float, most_steps: int) -> bool:
    """`solve_by_factor` for M itself. Whether the residual fell by `precision`."""
    conjugate = work.conjugate
    entry = work.block.entry
    n_entries = _prepare(work)
    is_large = work.block.size * len(work.design.weight) > _CACHED
    conjugate.is_rough = is_large and precision > _ROUGH and len(work.design.rough_columns) > 0
    residual = conjugate.residual
    descent = conjugate.descent
    search = conjugate.search
    image = conjugate.image
    move = conjugate.move[:n_entries]
    clear(move)
    clear(conjugate.change)
    clear(search[:n_entries])
    clear(residual[:n_entries])
    if with_gap and largest(work.point.gap, len(work.point.gap)) > 0:
        _precondition(work, n_entries, True)
        copy(move, descent, n_entries)
        _system_times(work, move, image)
        add_scaled(residual, -1.0, image, 0, n_entries)
    for place in range(work.support.size):
        residual[entry[place]] += vector[place]
    rounding = 1e-16 * norm(residual, 0, n_entries)
    goal = 0.0
    last_energy = math.inf
    is_solved = False
    for step in range(most_steps):
        _precondition(work, n_entries, False)
        error = norm(residual, 0, n_entries)
        energy = dot(residual, descent, 0, n_entries)
        goal = max(precision * error, rounding) if step == 0 else goal
        conjugate.n_steps = step
        is_solved = error <= goal or energy <= 0
        if is_solved or work.status.stop[0]:
            break
        combine(search, 1.0, descent, energy / last_energy, search, n_entries)
        _system_times(work, search, image)
        length = energy / dot(search, image, 0, n_entries)
        last_energy = energy
        add_scaled(move, length, search, 0, n_entries)
        add_scaled(residual, -length, image, 0, n_entries)
    for place in range(work.support.size):
        vector[place] = move[entry[place]]
    copy(work.factor.change, conjugate.change, len(conjugate.change))
    return is_solved


@kernel
def solve(work: Work, vector: Array, precision: float) -> None:
    """By the active-set method's own factor, or else to this `precision`."""
    if work.status.is_proximal:
        solve_precisely(work, vector, False, precision, MOST_STEPS)
    else:
        solve_by_factor(work, vector, False)


@kernel
def add_to_model(work: Work, move: Array) -> None:
    """After `solve_precisely`: the step's model gains M times this move of the support."""
    conjugate = work.conjugate
    entry = work.block.entry
    for place in range(work.support.size):
        conjugate.move[entry[place]] = move[place]
    _system_times(work, conjugate.move, conjugate.image)
    for place in range(work.support.size):
        work.step.model[work.support.variables[place]] += conjugate.image[entry[place]]
