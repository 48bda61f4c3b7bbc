"""The support, and Newton's system on it::

    M move + C change = rhs,    C'move = -gap

M is the frozen Hessian of the loss, the ridge and the groups' norms. It is factorised with ``stiffness C C'``
added, which changes no solution and makes it regular wherever the whole system is.
"""

import numpy as np

from ..linalg import cholesky, semidefinite
from ..linalg.vectors import add_scaled, clear, copy, dot, four_dots, twelve_dots
from ..losses.dispatch import freeze_curvature, hessian_times
from ..memory.records import Array
from ..memory.sizes import TOGETHER
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import correlate, first_multiplier, slot_of

# A dependent column gets this pivot, relative to its diagonal entry. The step then runs far along the
# direction that costs nothing, until a coefficient reaches 0: the pivot of the simplex method.
_DAMPING = 1e-13
# Below this relative pivot a column depends on the others.
DEPENDENT = 1e-9
DEPENDENT_CONSTRAINT = 1e-11
# A smaller entry of the orthonormal constraints is rounding.
_LEAST_ENTRY = 1e-10


@kernel
def freeze(work: Work) -> None:
    """Take the Hessian at the present point. The groups' radii must be those of that point."""
    hessian = work.hessian
    penalty = work.penalty
    point = work.point
    hessian.stiffness = max(freeze_curvature(work), 1e-12)
    hessian.level = penalty.level
    hessian.age = 0
    if len(penalty.group_level) == 0:
        return
    for place in range(work.support.size):
        variable = work.support.variables[place]
        g = penalty.group_of[work.design.column_of[variable]]
        hessian.direction[variable] = 0.0
        if g >= 0:
            hessian.bend[g] = penalty.level * penalty.group_level[g] / point.radius[g]
            hessian.direction[variable] = point.x[variable] / point.radius[g]


@kernel
def refactorise(work: Work) -> None:
    """Factorise the support afresh, for the frozen Hessian."""
    count = work.support.size
    work.support.size = 0
    work.factor.is_used = True
    enter(work, work.support.variables, count, count)


@kernel
def enter(work: Work, variables: Array, count: int, n_forced: int) -> None:
    """Append these variables to the support. After `n_forced` of them, dependent ones stay out."""
    support = work.support
    factor = work.factor
    factor.has_schur = False
    work.secants.count = 0
    for first in range(0, count, TOGETHER):
        if work.status.stop[0]:
            return
        entering = variables[first : min(first + TOGETHER, count)]
        known = support.size
        _fill_entries(work, entering)
        for b in range(len(entering)):
            _subtract_bend(work, entering[b], factor.entries[b], 0, known)
        cholesky.forward_solve_all(factor.root, known, factor.entries[: len(entering)])
        for b in range(len(entering)):
            if support.size == len(factor.root):
                return
            variable = entering[b]
            entries = factor.entries[b]
            support.variables[support.size] = variable
            for place in range(known, support.size + 1):
                entries[place] = _entry(work, support.variables[place], variable, b)
            _subtract_bend(work, variable, entries, known, support.size + 1)
            cholesky.finish_forward_solve(factor.root, known, support.size, entries)
            if _append(work, variable, entries, first + b < n_forced):
                support.is_active[variable] = True
                support.size += 1


@kernel
def _entry(work: Work, other: int, variable: int, b: int) -> float:
    """That of the loss's Hessian, for the variable at place b of those that enter."""
    design = work.design
    if design.gram >= 0:
        return work.data.grams[design.gram, variable, other] / (design.unit[variable] * design.unit[other])
    curved = work.hessian.curved[b, design.class_of[other]]
    return dot(design.columns[slot_of(work, other)], curved, 0, len(curved))


@kernel
def _fill_entries(work: Work, entering: Array) -> None:
    """The loss's Hessian between these variables and the support."""
    hessian = work.hessian
    entries = work.factor.entries
    support = work.support
    design = work.design
    if design.gram >= 0:
        # As in `_entry`, with the look-ups that do not change taken out of the loop.
        for b in range(len(entering)):
            products = work.data.grams[design.gram, entering[b]]
            own = entries[b]
            variables = support.variables
            unit = design.unit
            own_unit = design.unit[entering[b]]
            for place in range(np.uint64(support.size)):
                other = np.uint64(variables[place])
                own[place] = products[other] / (own_unit * unit[other])
        return
    for b in range(len(entering)):
        for k in range(len(hessian.moved)):
            clear(hessian.moved[k])
        column = design.columns[slot_of(work, entering[b])]
        copy(hessian.moved[design.class_of[entering[b]]], column, len(design.weight))
        hessian_times(work, hessian.moved, hessian.curved[b])
    if len(entering) == 1:
        correlate(work, support.variables, support.size, hessian.curved[0], entries[0])
        return
    # Three columns of one class against four of the entering keep the processor fed. Where a class has
    # fewer, its last stands in for the others.
    curved = hessian.curved
    place = 0
    n = len(design.weight)
    while place < support.size:
        k = design.class_of[support.variables[place]]
        second = _next_of_its_class(work, place)
        third = _next_of_its_class(work, second)
        x = design.columns[slot_of(work, support.variables[place])]
        y = design.columns[slot_of(work, support.variables[second])]
        z = design.columns[slot_of(work, support.variables[third])]
        for b in range(0, len(entering), 4):
            rows = (curved[b, k], curved[b + 1, k], curved[b + 2, k], curved[b + 3, k])
            found = twelve_dots(rows, x, y, z, n)
            for row in range(4):
                own = entries[b + row]
                own[place] = found[row]
                own[second] = found[4 + row]
                own[third] = found[8 + row]
        place = third + 1


@kernel
def _next_of_its_class(work: Work, place: int) -> int:
    """The next place in the support if its class is the same, and else this one."""
    variables = work.support.variables
    class_of = work.design.class_of
    following = min(place + 1, work.support.size - 1)
    return following if class_of[variables[following]] == class_of[variables[place]] else place


@kernel
def _subtract_bend(work: Work, variable: int, entries: Array, start: int, stop: int) -> None:
    """A group's norm has no curvature along the group's direction."""
    hessian = work.hessian
    group_of = work.penalty.group_of
    column_of = work.design.column_of
    g = group_of[column_of[variable]]
    if g < 0:
        return
    for place in range(start, stop):
        other = work.support.variables[place]
        if group_of[column_of[other]] == g:
            entries[place] -= hessian.bend[g] * hessian.direction[variable] * hessian.direction[other]


@kernel
def own_curvature(work: Work, j: int) -> float:
    """What the ridge, the damping and a group's norm add to the diagonal, before that group's direction."""
    hessian = work.hessian
    g = work.penalty.group_of[j]
    bend = hessian.bend[g] if g >= 0 else 0.0
    return hessian.level * work.penalty.ridge[j] + hessian.damping + bend


@kernel
def _append(work: Work, variable: int, entries: Array, is_forced: bool) -> bool:
    """Give the factor a last variable, whose `entries` above the diagonal are solved by the root."""
    design = work.design
    factor = work.factor
    hessian = work.hessian
    size = work.support.size
    j = design.column_of[variable]
    count = design.constraint.shape[1]
    first = first_multiplier(work, variable)
    diagonal = entries[size] + own_curvature(work, j)
    for c in range(count):
        # The border is the solved form of C, so this adds the column of C C'.
        if design.constraint[j, c] != 0:
            add_scaled(
                entries, hessian.stiffness * design.constraint[j, c], factor.border[first + c], 0, size
            )
            diagonal += hessian.stiffness * design.constraint[j, c] ** 2
    pivot = diagonal - dot(entries, entries, 0, size)
    if not (is_forced or pivot > DEPENDENT * diagonal):
        return False
    factor.diagonal[variable] = diagonal
    for c in range(len(factor.border)):
        factor.border[c, size] = design.constraint[j, c - first] if first <= c < first + count else 0.0
    damping = _DAMPING * (diagonal + 1e-3 * hessian.stiffness)
    cholesky.append(factor.root, factor.border, size, entries, max(pivot, 0.0) + damping)
    return True


@kernel
def leave(work: Work, place: int) -> None:
    """Take a variable out of the support. Without a factor, the last takes its place."""
    support = work.support
    factor = work.factor
    last = work.support.size - 1
    support.is_active[support.variables[place]] = False
    if not factor.is_used:
        support.variables[place] = support.variables[last]
    else:
        cholesky.remove(factor.root, factor.border, support.size, place, factor.extra)
        for later in range(place, last):
            support.variables[later] = support.variables[later + 1]
    support.size = last
    factor.has_schur = False
    work.secants.count = 0


@kernel
def _list_touched(work: Work) -> int:
    """The multipliers whose constraints have a variable of the support, into the Schur complement's rows.

    The border of any other holds only the rounding of variables that have left.
    """
    design = work.design
    support = work.support
    schur = work.factor.schur
    for c in range(len(schur.matrix)):
        schur.matrix[c, c] = 0.0
    for place in range(support.size):
        variable = support.variables[place]
        first = first_multiplier(work, variable)
        for c in range(design.constraint.shape[1]):
            if abs(design.constraint[design.column_of[variable], c]) > _LEAST_ENTRY:
                schur.matrix[first + c, first + c] = 1.0
    count = 0
    for c in range(len(schur.matrix)):
        if schur.matrix[c, c] > 0:
            schur.rows[count] = c
            count += 1
    return count


@kernel
def _factorise_schur(work: Work) -> None:
    """A constraint that adds nothing on the support leaves its multiplier where it was."""
    border = work.factor.border
    schur = work.factor.schur
    size = work.support.size
    count = _list_touched(work)
    for place in range(count):
        own = border[schur.rows[place]]
        row = schur.matrix[schur.rows[place]]
        other = place
        while other + 4 <= count:
            a = schur.rows[other]
            b = schur.rows[other + 1]
            c = schur.rows[other + 2]
            d = schur.rows[other + 3]
            found = four_dots(border[a], border[b], border[c], border[d], own, 0, size)
            row[a], row[b], row[c], row[d] = found
            other += 4
        for last in schur.rows[other:count]:
            row[last] = dot(own, border[last], 0, size)
    semidefinite.factorise(schur, DEPENDENT_CONSTRAINT)


@kernel
def solve_by_factor(work: Work, vector: Array, with_gap: bool) -> None:
    """Turn the right-hand side in `vector` into the move, and set the multiplier's change."""
    factor = work.factor
    size = work.support.size
    border = factor.border
    schur = factor.schur
    change = factor.change
    if not factor.has_schur:
        _factorise_schur(work)
        factor.has_schur = True
    cholesky.forward_solve(factor.root, size, vector)
    touched = schur.rows[: schur.size]
    for c in touched:
        change[c] = dot(border[c], vector, 0, size) + (work.point.gap[c] if with_gap else 0.0)
    semidefinite.solve(schur, change)
    for c in touched:
        add_scaled(vector, -change[c], border[c], 0, size)
    cholesky.back_solve(factor.root, size, vector)


@kernel
def has_dependent_pivot(work: Work, least_diagonal: float) -> bool:
    """Whether the factor shows a variable that depends on the others, or that has next to no curvature."""
    for place in range(work.support.size):
        diagonal = max(work.factor.diagonal[work.support.variables[place]], least_diagonal)
        if not work.factor.root[place, place] ** 2 > DEPENDENT * diagonal:
            return True
    return False
