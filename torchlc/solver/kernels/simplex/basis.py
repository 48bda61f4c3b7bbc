"""The inverse of a basis, which takes one change of rank one for each pivot."""

from ..linalg.vectors import add_four, add_scaled, clear, copy, dot, largest
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import add_constraints, constrain, slot_of

# A column whose direction is this small at all slacks depends on the basis.
_DEPENDENT = 1e-7
# In the first basis, the slacks of constraints leave first, and those of outliers last.
_PREFERENCE = 1e4
# An inverse that leaves more of the equations than this has gathered too much rounding.
_WORN = 1e-7


@kernel
def _add_column(work: Work, member: int, value: float, out: Array) -> None:
    """`out`, by equations, gains this multiple of a member's column."""
    d = len(work.design.unit)
    n = len(work.design.weight)
    if member >= d:
        out[member - d] += value
    else:
        add_scaled(out, value, work.design.columns[slot_of(work, member)], 0, n)
        add_constraints(work, member, value, out[n:])


@kernel
def _column_times(work: Work, member: int, vector: Array) -> float:
    d = len(work.design.unit)
    n = len(work.design.weight)
    if member >= d:
        return vector[member - d]
    of_samples = dot(work.design.columns[slot_of(work, member)], vector, 0, n)
    return of_samples + constrain(work, member, vector[n:])


@kernel
def _solve(work: Work) -> None:
    """The direction becomes the inverse times the right side."""
    basis = work.basis
    inverse = basis.inverse
    given = basis.right_side
    size = len(given)
    d = len(work.design.unit)
    clear(basis.direction)
    # The equations wait until they are four.
    a = b = c = n_waiting = 0
    for i in range(size):
        if basis.place_of[d + i] >= 0:
            basis.direction[basis.place_of[d + i]] += given[i]
        elif given[i] != 0:
            if n_waiting == 3:
                factors = (given[a], given[b], given[c], given[i])
                add_four(basis.direction, factors, (inverse[a], inverse[b], inverse[c], inverse[i]), 0, size)
            a, b, c = b, c, i
            n_waiting = (n_waiting + 1) % 4
    for _ in range(n_waiting):
        add_scaled(basis.direction, given[c], inverse[c], 0, size)
        b, c = a, b


@kernel
def find_direction(work: Work, member: int) -> None:
    """By how much the basis falls, where this member rises by 1."""
    clear(work.basis.right_side)
    _add_column(work, member, 1.0, work.basis.right_side)
    _solve(work)


@kernel
def exchange(work: Work, member: int, place: int) -> None:
    """The member, whose direction has been found, takes this place. It sets the new inverse's `row` there."""
    basis = work.basis
    size = len(basis.row)
    d = len(work.design.unit)
    for i in range(size):
        basis.row[i] = basis.inverse[i, place] / basis.direction[place]
    for i in range(size):
        # It is 0 for the slacks that stay in the basis.
        if basis.row[i] != 0:
            add_scaled(basis.inverse[i], -basis.row[i], basis.direction, 0, size)
            basis.inverse[i, place] = basis.row[i]
    if member >= d:
        clear(basis.inverse[member - d])
        basis.inverse[member - d, place] = 1.0
    basis.place_of[basis.members[place]] = -1
    basis.place_of[member] = place
    basis.members[place] = member


@kernel
def _preference(work: Work, place: int) -> float:
    i = work.basis.members[place] - len(work.design.unit)
    if i >= len(work.design.weight):
        return _PREFERENCE
    if i < 0 or work.design.weight[i] == 0:
        return 0.0
    return 1.0 if abs(work.point.score[0, i]) < work.scales.knee else 1 / _PREFERENCE


@kernel
def build_basis(work: Work) -> None:
    """From the support and the outliers of the present point."""
    basis = work.basis
    size = len(basis.row)
    d = len(work.design.unit)
    basis.place_of[:d] = -1
    for i in range(size):
        clear(basis.inverse[i])
        basis.inverse[i, i] = 1.0
        basis.members[i] = d + i
        basis.place_of[d + i] = i
        basis.signs[i] = 1.0
    for variable in work.support.variables[: work.support.size]:
        find_direction(work, variable)
        least = _DEPENDENT * largest(basis.direction, size)
        chosen = -1
        best = 0.0
        for place in range(size):
            pivot = abs(basis.direction[place])
            if pivot > least and pivot * _preference(work, place) > best:
                best = pivot * _preference(work, place)
                chosen = place
        if chosen >= 0 and not work.status.stop[0]:
            exchange(work, variable, chosen)


@kernel
def refresh(work: Work) -> bool:
    """The values, their signs and the prices from the data, refined once. False if the inverse is worn."""
    basis = work.basis
    size = len(basis.row)
    n = len(work.design.weight)
    clear(basis.values)
    for _ in range(2):
        clear(basis.right_side)
        copy(basis.right_side, work.response.y[0], n)
        for place in range(size):
            _add_column(work, basis.members[place], -basis.values[place], basis.right_side)
        _solve(work)
        add_scaled(basis.values, 1.0, basis.direction, 0, size)
    unit = max(largest(basis.values, size), 1.0)
    is_sound = largest(basis.direction, size) <= _WORN * unit

    for place in range(size):
        value = basis.values[place]
        if basis.members[place] >= len(work.design.unit) + n:
            basis.signs[place] = 0.0
            is_sound &= abs(value) <= _WORN * unit
        elif basis.cost[basis.members[place]] == 0:
            basis.signs[place] = 0.0
        elif value * basis.signs[place] < -1e-12 * unit:
            basis.signs[place] *= -1
    clear(basis.prices)
    for _ in range(2):
        for place in range(size):
            member = basis.members[place]
            slope = basis.cost[member] * basis.signs[place]
            basis.direction[place] = slope - _column_times(work, member, basis.prices)
        for i in range(size):
            basis.prices[i] += dot(basis.inverse[i], basis.direction, 0, size)
    return is_sound
