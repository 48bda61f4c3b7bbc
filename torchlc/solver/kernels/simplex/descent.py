"""The simplex method on the screened columns, with Harris's Devex prices and the long steps of Barrodale and
Roberts."""

import math

from ..linalg.vectors import add_scaled, clear, largest, twelve_dots
from ..memory.workspace import Work
from ..newton.conditions import measure_screen, measure_support, update_predictions
from ..newton.screening import renew_screen
from ..runtime.compiler import kernel
from ..table.design import constrain, slot_of
from .basis import build_basis, exchange, find_direction, refresh

# A member enters if its pull is above its cost by this share. The active-set method polishes what is left.
_LEAST_GAIN = 1e-9
# A smaller share of a direction's largest entry is no safe pivot.
_LEAST_PIVOT = 1e-9
# The squared length of a slack's unit, beside a coefficient's.
_SLACK_EDGE = 0.01
# So many pivots go by between checks of all columns, and a quarter as many again as there are equations.
_LEAST_ROUND = 50


@kernel
def is_available(work: Work) -> bool:
    """Whether the problem is this linear program at a scale of 0, and has not been tried at this lambda."""
    basis = work.basis
    is_linear = len(basis.row) > 0 and work.penalty.lam > 0 and not work.penalty.has_ways
    return is_linear and not basis.is_tried and not work.status.is_proximal


@kernel
def _set_costs(work: Work) -> None:
    cost = work.basis.cost
    weight = work.design.weight
    d = len(work.design.unit)
    clear(cost)
    add_scaled(cost, work.penalty.lam, work.penalty.l1, 0, d)
    for i in range(len(weight)):
        # The scores' mean square is at most 1, so least squares may as well have a knee beyond that.
        cost[d + i] = min(weight[i] * work.response.rho, 2 * math.sqrt(weight[i])) if weight[i] > 0 else 0.0


@kernel
def _rate(work: Work, member: int, pull: float, along: float, edge: float) -> float:
    """Note a member's pull, and its product with the last pivot's row. Returns its worth as the next."""
    basis = work.basis
    basis.pull[member] = pull
    basis.edge[member] = max(basis.edge[member], along * along * edge)
    excess = abs(pull) - basis.cost[member]
    return excess * excess / basis.edge[member] if excess > _LEAST_GAIN * basis.cost[member] else 0.0


@kernel
def _choose_entering(work: Work, edge: float) -> int:
    """The member that gains most for the length of its edge, or -1. `edge` is that of the last one."""
    basis = work.basis
    waiting = work.screen.waiting
    columns = work.design.columns
    n = len(work.design.weight)
    d = len(work.design.unit)
    count = 0
    for variable in work.screen.variables[: work.screen.size]:
        if basis.place_of[variable] < 0 and basis.cost[variable] > 0:
            waiting[count] = variable
            count += 1
    chosen = -1
    best = 0.0
    for first in range(0, count, 4):
        a = columns[slot_of(work, waiting[first])]
        b = columns[slot_of(work, waiting[min(first + 1, count - 1)])]
        c = columns[slot_of(work, waiting[min(first + 2, count - 1)])]
        e = columns[slot_of(work, waiting[min(first + 3, count - 1)])]
        products = twelve_dots((a, b, c, e), basis.prices, basis.row, basis.row, n)
        for offset in range(min(4, count - first)):
            member = waiting[first + offset]
            pull = products[offset] + constrain(work, member, basis.prices[n:])
            along = products[4 + offset] + constrain(work, member, basis.row[n:])
            worth = _rate(work, member, pull, along, edge)
            if worth > best:
                best = worth
                chosen = member
    for i in range(n):
        if basis.place_of[d + i] < 0:
            worth = _rate(work, d + i, basis.prices[i], basis.row[i], edge)
            if worth > best:
                best = worth
                chosen = d + i
    return chosen


@kernel
def _first_at_zero(work: Work, sign: float) -> int:
    """The place that reaches 0 first, as the entering member grows with this sign; or -1."""
    basis = work.basis
    first_constraint = len(work.design.unit) + len(work.design.weight)
    least = _LEAST_PIVOT * largest(basis.direction, len(basis.direction))
    chosen = -1
    shortest = math.inf
    for place in range(len(basis.direction)):
        fall = sign * basis.direction[place] * basis.signs[place]
        if basis.members[place] >= first_constraint:
            fall = abs(basis.direction[place])
        # Of those that are at 0 already, this takes the largest pivot.
        distance = max(basis.values[place] * basis.signs[place], 0.0) + 1e-14
        if fall > least and distance < shortest * fall:
            shortest = distance / fall
            chosen = place
    return chosen


@kernel
def _pivot(work: Work, member: int) -> bool:
    """Let it grow while the objective falls. What passes through 0 on the way changes its sign."""
    basis = work.basis
    size = len(basis.row)
    sign = math.copysign(1.0, basis.pull[member])
    gain = abs(basis.pull[member]) - basis.cost[member]
    find_direction(work, member)
    while True:
        place = _first_at_zero(work, sign)
        if place < 0:
            return False
        cost = basis.cost[basis.members[place]]
        kink = 2 * cost * abs(basis.direction[place])
        if kink >= gain or basis.signs[place] == 0:
            break
        gain -= kink
        basis.signs[place] *= -1
        for i in range(size):
            basis.prices[i] += 2 * cost * basis.signs[place] * basis.inverse[i, place]
    value = basis.values[place] / basis.direction[place]
    add_scaled(basis.values, -value, basis.direction, 0, size)
    basis.values[place] = value
    basis.signs[place] = sign
    leaving = basis.members[place]
    basis.edge[leaving] = _first_edge(work, leaving)
    exchange(work, member, place)
    add_scaled(basis.prices, -sign * gain, basis.row, 0, size)
    return True


@kernel
def _first_edge(work: Work, member: int) -> float:
    return 1.0 if member < len(work.design.unit) else _SLACK_EDGE


@kernel
def _take_pivots(work: Work) -> int:
    """One round of them. Returns their count, or -1 if one has failed."""
    basis = work.basis
    status = work.status
    for member in range(len(basis.edge)):
        basis.edge[member] = _first_edge(work, member)
    clear(basis.row)
    edge = 0.0
    most = _LEAST_ROUND + len(basis.row) // 4
    for count in range(most):
        member = _choose_entering(work, edge)
        if member < 0:
            return count
        edge = basis.edge[member]
        status.n_steps += 1
        if status.stop[0] or status.n_steps >= status.max_steps or not _pivot(work, member):
            return -1
    return most


@kernel
def _write_point(work: Work) -> None:
    """The basis becomes the support, and the prices the shifts and the multiplier."""
    basis = work.basis
    point = work.point
    support = work.support
    weight = work.design.weight
    scales = work.scales
    n = len(weight)
    d = len(point.x)
    for variable in support.variables[support.n_unpenalised : support.size]:
        support.is_active[variable] = False
    support.size = support.n_unpenalised
    clear(point.x)
    for place in range(len(basis.members)):
        variable = basis.members[place]
        if variable >= d:
            continue
        point.x[variable] = basis.values[place] if basis.values[place] * basis.signs[place] >= 0 else 0.0
        point.sign[variable] = basis.signs[place]
        if not support.is_active[variable]:
            support.is_active[variable] = True
            support.variables[support.size] = variable
            support.size += 1
    for i in range(n):
        scales.shift[i] = -scales.reference * basis.prices[i] / weight[i] if weight[i] > 0 else 0.0
    for c in range(len(point.multiplier)):
        point.multiplier[c] = -scales.reference * basis.prices[n + c]
    update_predictions(work)


@kernel
def descend(work: Work) -> bool:
    """Solve the program on all columns. The point ends at the last sound vertex, and needs a new factor."""
    basis = work.basis
    basis.is_tried = True
    basis.is_wanted = False
    _set_costs(work)
    is_new = not basis.is_near
    if is_new:
        build_basis(work)
    basis.is_near = False
    while not work.status.stop[0]:
        if not refresh(work):
            if is_new:
                return False
            build_basis(work)
            is_new = True
            continue
        _write_point(work)
        measure_support(work)
        measure_screen(work)
        renew_screen(work, 1)
        n_pivots = _take_pivots(work)
        if n_pivots <= 0:
            basis.is_near = n_pivots == 0
            break
        is_new = False
    return basis.is_near
