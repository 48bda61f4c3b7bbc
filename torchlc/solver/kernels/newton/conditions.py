"""The optimality conditions: on the support, and on a screen of likely variables."""

import math

import numpy as np

from ..linalg.vectors import add_scaled, clear, largest
from ..losses.dispatch import evaluate
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import add_constraints, constrain, correlate, gram_times, own, predict

# A variable enters from this share of the tolerance. One more step from there is exact to rounding.
POLISH = 1e-2
# The rounding of a gradient, in standard units.
ROUNDING = 3e-15


@kernel
def _gather_values(work: Work) -> None:
    support = work.support
    for place in range(support.size):
        support.values[place] = work.point.x[support.variables[place]]


@kernel
def update_predictions(work: Work) -> None:
    _gather_values(work)
    predict(work, work.support.variables, work.support.size, work.support.values, work.point.prediction)
    add_offset(work)


@kernel
def add_offset(work: Work) -> None:
    """Complete new predictions, and evaluate the loss there."""
    prediction = work.point.prediction
    offset = work.data.offset
    if len(offset):
        for k in range(len(prediction)):
            add_scaled(prediction[k], 1.0, offset[own(work, len(offset)), k], 0, prediction.shape[1])
    evaluate(work)


@kernel
def update_by_gram(work: Work, n_wanted: int) -> None:
    """All gradients, if the Gram matrix gives them for less than the columns give that many."""
    support = work.support
    screen = work.screen
    design = work.design
    gradient = work.point.gradient
    is_cheaper = support.size * len(design.unit) < n_wanted * len(design.weight)
    if design.gram >= 0 and is_cheaper and not screen.has_all and work.scales.n_interpolating == 0:
        _gather_values(work)
        gram_times(work, support.variables, support.size, support.values, gradient)
        add_scaled(gradient, -1.0, work.response.moments, 0, len(gradient))
        screen.has_all = True


@kernel
def update_gradients(work: Work, variables: Array, count: int) -> None:
    update_by_gram(work, count)
    if not work.screen.has_all:
        correlate(work, variables, count, work.point.slope, work.screen.products)
        for place in range(count):
            work.point.gradient[variables[place]] = work.screen.products[place]


@kernel
def measure_radii(work: Work) -> None:
    point = work.point
    support = work.support
    clear(point.radius)
    for place in range(support.size):
        variable = support.variables[place]
        g = work.penalty.group_of[work.design.column_of[variable]]
        if g >= 0:
            point.radius[g] += point.x[variable] ** 2
    for g in range(len(point.radius)):
        point.radius[g] = math.sqrt(point.radius[g])


@kernel
def kinked_penalty(work: Work) -> float:
    """The L1 term and the groups' norms at a level of 1."""
    penalty = work.penalty
    total = 0.0
    for place in range(work.support.size):
        variable = work.support.variables[place]
        total += penalty.l1[work.design.column_of[variable]] * abs(work.point.x[variable])
    measure_radii(work)
    for g in range(len(penalty.group_level)):
        total += penalty.group_level[g] * work.point.radius[g]
    return total


@kernel
def measure_support(work: Work) -> None:
    """Set `residual` on the support and `gap`, and their largest entry as `error`, free of units."""
    point = work.point
    penalty = work.penalty
    support = work.support
    status = work.status
    size = 0.0
    for k in range(len(point.slope)):
        slope = point.slope[k]
        for i in range(np.uint64(len(slope))):
            size += abs(slope[i])
    strength = penalty.level * (penalty.mean_kink + penalty.mean_ridge)
    unit = work.scales.reference if work.scales.are_free else min(1.0, work.scales.knee)
    status.dual_size = min(unit, max(size, strength)) if strength > 0 else unit
    if not work.screen.is_current:
        update_gradients(work, support.variables, support.size)
    if len(penalty.group_level):
        measure_radii(work)
    clear(point.gap)
    worst = 0.0
    total = size
    for place in range(support.size):
        variable = support.variables[place]
        j = work.design.column_of[variable]
        value = point.x[variable]
        force = penalty.l1[j] * point.sign[variable] + penalty.ridge[j] * value
        if penalty.group_of[j] >= 0:
            force += penalty.group_level[penalty.group_of[j]] * value / point.radius[penalty.group_of[j]]
        residual = pull_on(work, variable) + penalty.level * force
        point.residual[variable] = residual
        add_constraints(work, variable, value, point.gap)
        worst = max(worst, abs(residual))
        total = total + residual
    error = max(worst / status.dual_size, largest(point.gap, len(point.gap)))
    status.error = error if abs(total) < math.inf else math.inf


@kernel
def pull_on(work: Work, variable: int) -> float:
    """The gradient of the loss and the constraints, which the penalty must balance."""
    return work.point.gradient[variable] + constrain(work, variable, work.point.multiplier)


@kernel
def entering_sign(work: Work, variable: int) -> float:
    """The one that lowers the loss, or the one that its bound allows."""
    way = work.penalty.way[work.design.column_of[variable]]
    return way if way != 0 else -math.copysign(1.0, pull_on(work, variable))


@kernel
def is_known(work: Work, variable: int) -> bool:
    """Whether the screen has the gradient of a variable outside the support."""
    return work.screen.is_current and work.screen.is_screened[variable]


@kernel
def rate(work: Work, count: int, has_doubts: bool) -> float:
    """Set the excess and the priority of the first `count` waiting variables. Returns the largest excess.

    Those of a group that is 0 are rated together. With `has_doubts`, estimated gradients are taken at their
    worst.
    """
    screen = work.screen
    penalty = work.penalty
    column_of = work.design.column_of
    worst = 0.0
    clear(screen.squares)
    for place in range(count):
        variable = screen.waiting[place]
        j = column_of[variable]
        pull = pull_on(work, variable)
        pull = abs(pull) if penalty.way[j] == 0 else -penalty.way[j] * pull
        if has_doubts and not is_known(work, variable):
            pull += work.passes.doubt[work.design.class_of[variable]] * work.design.norm[j]
        excess = pull - penalty.level * penalty.l1[j]
        screen.excess[variable] = excess
        screen.priority[variable] = (
            pull / penalty.l1[j] if penalty.l1[j] > 0 and pull < math.inf else math.inf
        )
        if penalty.group_of[j] >= 0:
            screen.squares[penalty.group_of[j]] += max(excess, 0.0) ** 2
        else:
            worst = max(worst, excess)
    if len(screen.squares) == 0:
        return worst
    for place in range(count):
        variable = screen.waiting[place]
        g = penalty.group_of[column_of[variable]]
        if g >= 0 and work.point.radius[g] == 0:
            norm = math.sqrt(screen.squares[g])
            screen.excess[variable] = norm - penalty.level * penalty.group_level[g]
            screen.priority[variable] = norm / penalty.group_level[g]
        worst = max(worst, screen.excess[variable])
    return worst


@kernel
def measure_screen(work: Work) -> int:
    """List and rate the screened variables outside the support, and set `violation`. Returns their count."""
    screen = work.screen
    count = 0
    for place in range(screen.size):
        if not work.support.is_active[screen.variables[place]]:
            screen.waiting[count] = screen.variables[place]
            count += 1
    if not screen.is_current:
        update_gradients(work, screen.waiting, count)
    screen.is_current = True
    work.status.violation = rate(work, count, False) / work.status.dual_size
    return count


@kernel
def least_excess(work: Work) -> float:
    """That from which a variable enters."""
    status = work.status
    return max(POLISH * status.tol, min(status.error, status.tol)) * status.dual_size


@kernel
def is_polished(error: float, last_error: float, tol: float, rounding: float) -> bool:
    """Whether an error is as small as it will get. `last_error` is a step older, on the same support."""
    has_stalled = error > last_error / 2 and error <= max(tol, 10 * rounding)
    return error <= min(rounding, POLISH * tol) or max(error, last_error) <= POLISH * tol or has_stalled
