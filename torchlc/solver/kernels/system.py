"""The support, and Newton's system on it::

    M move + C change = rhs,    C'move = -gap,    with M = A'HA + level diag(ridge)

H is the loss's frozen Hessian. M is factorised with ``stiffness C C'`` added, which changes no solution and
makes it regular wherever the whole system is. A ridge can hold a support far wider than the data has rows.
That has no factor, and is solved by conjugate gradients.
"""

import math

from . import cholesky
from .compiling import kernel
from .design import constrain, correlate, correlate_all, load_column, predict, split
from .losses import freeze_hessian, hessian_times
from .records import BLOCK, Array, Work
from .vectors import add_scaled, clear, copy, dot, eight_dots, four_dots, largest

# A dependent column gets this pivot, relative to its diagonal entry. The step then runs far along the
# direction that costs nothing, until a coefficient reaches 0: the pivot of the simplex method.
_DAMPING = 1e-13
# Below this relative pivot a column depends on the others.
DEPENDENT = 1e-9
_DEPENDENT_CONSTRAINT = 1e-11
_MOST_CONJUGATE_STEPS = 1000


@kernel
def _set_border(work: Work, place: int, variable: int, factor: float) -> None:
    k, j = split(work, variable)
    count = len(work.constraint)
    for c in range(len(work.border)):
        work.border[c, place] = 0.0
    for c in range(count):
        work.border[k * count + c, place] = factor * work.constraint[c, j]


@kernel
def wide_diagonal(work: Work, variable: int) -> float:
    """What stands in for M in a wide support. Under the ridge alone, M is the identity plus a low rank."""
    ridge = work.state.level * work.ridge[split(work, variable)[1]]
    return ridge if ridge > 0 else work.state.stiffness


@kernel
def factorise(work: Work, variables: Array, first: int, stop: int, n_forced: int) -> None:
    """Append ``variables[first:stop]`` to the support. After `n_forced` of them, dependent ones stay out."""
    state, entries, curved = work.state, work.entries, work.curved
    state.has_schur, state.n_pairs = False, 0
    for start in range(first, stop, BLOCK):
        count, known = min(BLOCK, stop - start), state.size
        for b in range(count):
            k, j = split(work, variables[start + b])
            if work.slot[j] < 0:
                load_column(work, j)
            if not state.is_wide:
                for index in range(len(work.direction)):
                    clear(work.direction[index])
                copy(work.direction[k], work.columns[work.slot[j]], len(work.weight))
                hessian_times(work, work.direction, curved[b])
        if count > 1 and not state.is_wide:
            _correlate_block(work)
        elif not state.is_wide:
            correlate_all(work, work.support, known, curved[0], entries[0])

        for b in range(count):
            variable, size, column = variables[start + b], state.size, entries[b]
            if state.is_wide:
                work.diagonal[variable] = math.sqrt(wide_diagonal(work, variable))
                _set_border(work, size, variable, 1 / work.diagonal[variable])
            elif size == len(work.root):
                continue
            work.support[size] = variable
            if not state.is_wide:
                for place in range(known, size + 1):
                    column[place] = correlate(work, work.support[place], curved[b])
                if not _append(work, variable, column, start + b - first < n_forced):
                    continue
            work.is_active[variable] = True
            state.size += 1


@kernel
def _correlate_block(work: Work) -> None:
    """`entries` of all of `curved` with the support. Two columns at a time keep the processor fed."""
    entries, curved, place, size = work.entries, work.curved, 0, work.state.size
    while place < size:
        k, j = split(work, work.support[place])
        next_class, next_j = split(work, work.support[min(place + 1, size - 1)])
        block = (curved[0, k], curved[1, k], curved[2, k], curved[3, k])
        column, next_column = work.columns[work.slot[j]], work.columns[work.slot[next_j]]
        if next_class == k and place + 1 < size:
            found = eight_dots(block, column, next_column)
            for b in range(BLOCK):
                entries[b, place], entries[b, place + 1] = found[b], found[BLOCK + b]
            place += 2
        else:
            sums = four_dots(block[0], block[1], block[2], block[3], column, 0, len(column))
            for b in range(BLOCK):
                entries[b, place] = sums[b]
            place += 1


@kernel
def _append(work: Work, variable: int, column: Array, is_forced: bool) -> bool:
    """Give the factor a last variable, whose entries in ``A'HA`` are `column`."""
    state, size = work.state, work.state.size
    (k, j), count = split(work, variable), len(work.constraint)
    diagonal = column[size] + state.frozen_level * work.ridge[j]
    cholesky.forward_solve(work.root, size, column)
    for c in range(count):
        # The border is the solved form of C, so this adds the column of C C'.
        entry = state.stiffness * work.constraint[c, j]
        add_scaled(column, entry, work.border[k * count + c], 0, size * (entry != 0))
        diagonal += entry * work.constraint[c, j]
    damping = _DAMPING * (diagonal + 1e-3 * state.stiffness)
    pivot = diagonal - dot(column, column, 0, size)
    if not (is_forced or pivot > DEPENDENT * diagonal):
        return False
    work.diagonal[variable] = diagonal
    _set_border(work, size, variable, 1.0)
    cholesky.append(work.root, work.border, size, column, max(pivot, 0.0) + damping)
    return True


@kernel
def refactorise(work: Work) -> None:
    """Freeze the Hessian at the present point, and factorise the support afresh."""
    state, count = work.state, work.state.size
    state.stiffness = max(freeze_hessian(work), 1e-12)
    state.frozen_level, state.size, state.age = state.level, 0, 0
    factorise(work, work.support, 0, count, count)


@kernel
def leave(work: Work, place: int) -> None:
    """Take a variable out of the support. In a wide one, the last takes its place."""
    state, last = work.state, work.state.size - 1
    work.is_active[work.support[place]] = False
    if state.is_wide:
        work.support[place] = work.support[last]
        for index in range(len(work.border)):
            row = work.border[index]
            row[place] = row[last]
    else:
        cholesky.remove(work.root, work.border, state.size, place, work.total_change)
        for later in range(place, last):
            work.support[later] = work.support[later + 1]
    state.size, state.has_schur, state.n_pairs = last, False, 0


@kernel
def follow_knee(work: Work) -> bool:
    """Bring Huber's factor up to date with the samples that crossed the knee. False if a new one is due."""
    state, weight, curvature, vector = work.state, work.weight, work.curvature[0], work.entries[0]
    count = 0
    for i in range(len(weight)):
        count += curvature[i] != weight[i] * (abs(work.score[0, i]) < state.knee)
    if count == 0:
        return True
    if state.is_wide or count > 2 + state.size // 4:
        return False
    state.has_schur, state.n_pairs = False, 0
    # Gains come first, so that the matrix stays as far from singular as it can.
    for is_gain in (True, False):
        for i in range(len(weight)):
            wanted = weight[i] * (abs(work.score[0, i]) < state.knee)
            if wanted == curvature[i] or (wanted > 0) != is_gain:
                continue
            curvature[i] = wanted
            for place in range(state.size):
                vector[place] = math.sqrt(weight[i]) * work.columns[work.slot[work.support[place]], i]
            clear(work.total_change)
            if is_gain:
                cholesky.update(work.root, work.border, 0, state.size, vector, work.total_change)
            elif not cholesky.downdate(work.root, work.border, state.size, vector, work.total_change):
                return False
    return True


@kernel
def solve_factorised(work: Work, vector: Array, with_gap: bool) -> None:
    """Turn the right-hand side in `vector` into the move, and set `change`. A wide M is taken as diagonal."""
    state, border, schur, change = work.state, work.border, work.schur, work.change
    size, count = state.size, len(work.change)
    for c in range(count * (not state.has_schur)):
        for other in range(c + 1):
            change[other] = dot(border[other], border[c], 0, size)
        cholesky.forward_solve(schur, c, change)
        pivot = change[c] - dot(change, change, 0, c)
        # A constraint that adds nothing on the support leaves its multiplier where it was.
        change[c] = math.sqrt(pivot) if pivot > _DEPENDENT_CONSTRAINT * change[c] else math.inf
        for other in range(c + 1):
            schur[other, c] = change[other]
    state.has_schur = True

    for place in range(size * state.is_wide):
        vector[place] /= work.diagonal[work.support[place]]
    cholesky.forward_solve(work.root, size * (not state.is_wide), vector)
    for c in range(count):
        change[c] = dot(border[c], vector, 0, size) + work.gap[c] * with_gap
    cholesky.forward_solve(schur, count, change)
    cholesky.back_solve(schur, count, change)
    for c in range(count):
        add_scaled(vector, -change[c], border[c], 0, size)
    cholesky.back_solve(work.root, size * (not state.is_wide), vector)
    for place in range(size * state.is_wide):
        vector[place] /= work.diagonal[work.support[place]]


@kernel
def system_times(work: Work, vector: Array, out: Array) -> None:
    """``M vector``, from the columns themselves."""
    predict(work, work.support, work.state.size, vector, work.direction)
    hessian_times(work, work.direction, work.curved[0])
    correlate_all(work, work.support, work.state.size, work.curved[0], out)
    for place in range(work.state.size):
        out[place] += (
            work.state.frozen_level * work.ridge[split(work, work.support[place])[1]] * vector[place]
        )


@kernel
def solve_precisely(work: Work, vector: Array, with_gap: bool, precision: float) -> bool:
    """`solve_factorised` for M itself, by conjugate gradients. Whether the residual fell by `precision`."""
    size, count = work.state.size, len(work.change)
    residual, descent, search, image = work.search[0], work.search[1], work.search[2], work.search[3]
    copy(residual, vector, size)
    clear(work.total_change)
    for place in range(size):
        vector[place] = search[place] = 0.0
    if with_gap:
        solve_factorised(work, vector, True)
        system_times(work, vector, image)
        add_scaled(residual, -1.0, image, 0, size)
    rounding, goal, last_energy, is_solved = 1e-16 * largest(residual, size), 0.0, math.inf, False
    for step in range(_MOST_CONJUGATE_STEPS):
        copy(descent, residual, size)
        solve_factorised(work, descent, False)
        add_scaled(work.total_change, 1.0, work.change, 0, count)
        for place in range(size):
            residual[place] -= constrain(work, work.support[place], work.change)
        error = largest(residual, size)
        goal = max(precision * error, rounding) if step == 0 else goal
        energy = dot(residual, descent, 0, size)
        is_solved = error <= goal or energy <= 0
        if is_solved or work.stop[0]:
            break
        for place in range(size):
            search[place] = descent[place] + energy / last_energy * search[place]
        system_times(work, search, image)
        length, last_energy = energy / dot(search, image, 0, size), energy
        add_scaled(vector, length, search, 0, size)
        add_scaled(residual, -length, image, 0, size)
    copy(work.change, work.total_change, count)
    return is_solved


@kernel
def solve(work: Work, vector: Array, with_gap: bool, precision: float) -> None:
    """By the factor, or in a wide support to this `precision`."""
    if work.state.is_wide:
        solve_precisely(work, vector, with_gap, precision)
    else:
        solve_factorised(work, vector, with_gap)
