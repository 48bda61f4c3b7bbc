"""Whether a solution is the only one, and finite."""

import math

from ..active_set.knee import follow_knee
from ..linalg.vectors import largest
from ..memory.records import MULTINOMIAL, Array
from ..memory.workspace import Work
from ..newton.conditions import entering_sign, measure_screen
from ..newton.system import enter, freeze, has_dependent_pivot, refactorise
from ..runtime.compiler import kernel
from ..table.design import slot_of

# Unpenalised variables with less curvature than this are nearly collinear, or run off to infinity.
_FLAT = 1e-6
# A span of log-odds that is wide enough for the latter.
_SATURATED = 8.0
# As in `ties.py`, so that both engines see the same ties. An import would escape the cache's digest.
_MARGIN = 10
_LOOSEST = 1e-10


@kernel
def _are_twins(work: Work, one: int, other: int) -> bool:
    """Whether two parts are the same to the loss, the penalty and the constraints."""
    design = work.design
    penalty = work.penalty
    j = design.column_of[one]
    k = design.column_of[other]
    if design.class_of[one] != design.class_of[other] or penalty.l1[j] != penalty.l1[k]:
        return False
    if penalty.ridge[j] > 0 or penalty.ridge[k] > 0:
        return False
    if design.first_constraint[j] != design.first_constraint[k] or penalty.way[j] != penalty.way[k]:
        return False
    for c in range(design.constraint.shape[1]):
        if abs(design.constraint[j, c] - design.constraint[k, c]) > 1e-14:
            return False
    first = work.design.columns[slot_of(work, one)]
    second = work.design.columns[slot_of(work, other)]
    for i in range(len(design.weight)):  # noqa: SIM110  numba takes no generators.
        if design.weight[i] > 0 and first[i] != second[i]:
            return False
    return True


@kernel
def _twin_of(work: Work, variable: int) -> int:
    """The variable in the support that it duplicates, or -1."""
    support = work.support
    for place in range(support.n_unpenalised, support.size):
        if _are_twins(work, variable, support.variables[place]):
            return support.variables[place]
    return -1


@kernel
def _has_ridge_everywhere(work: Work) -> bool:
    least = work.penalty.lam
    for j in range(work.data.X.shape[2]):
        least = min(least, work.penalty.ridge[j])
    return least > 0


@kernel
def is_unique(work: Work, twin: Array, member: int) -> bool:
    """Whether the support is independent, with all that is on the edge of entering, and stays finite.

    Duplicates do not count: they are noted in the member's `twin`, to share their coefficient.
    Groups are not searched for ties, and a ridge on every part leaves none.
    """
    screen = work.screen
    status = work.status
    design = work.design
    count = 0
    if status.is_proximal and (len(work.penalty.group_level) or _has_ridge_everywhere(work)):
        return _stays_finite(work, True)
    if work.support.size > len(work.factor.root):
        return False
    if status.is_proximal or (work.scales.knee < math.inf and not follow_knee(work)):
        freeze(work)
        refactorise(work)
    # A gradient is known only to within the certificate, which counts where lambda is small.
    margin = _MARGIN * min(status.error, _LOOSEST) * status.dual_size
    for place in range(measure_screen(work)):
        variable = screen.waiting[place]
        j = design.column_of[variable]
        if screen.excess[variable] < -1e-9 * work.penalty.level * work.penalty.l1[j] - margin:
            continue
        original = _twin_of(work, variable)
        if original >= 0:
            twin[member, design.class_of[variable], j] = design.column_of[original] + 1
        else:
            work.point.sign[variable] = entering_sign(work, variable)
            screen.waiting[count] = variable
            count += 1
    size = work.support.size
    if count:
        enter(work, screen.waiting, count, 0)
    # A variable can also lack all curvature, as where Huber's loss has no inlier.
    is_regular = work.support.size == size + count and not has_dependent_pivot(
        work, _FLAT * work.hessian.stiffness
    )
    return is_regular and _stays_finite(work, False)


@kernel
def _stays_finite(work: Work, needs_own_factor: bool) -> bool:
    """Whether the unpenalised variables, other than the intercepts, have curvature of their own."""
    support = work.support
    factor = work.factor
    prediction = work.point.prediction
    n_intercepts = work.data.n_classes - int(work.data.loss == MULTINOMIAL) if work.data.has_intercept else 0
    if support.n_unpenalised <= n_intercepts:
        return True
    span = 0.0
    size = support.size
    for k in range(len(prediction)):
        span = max(span, largest(prediction[k], prediction.shape[1]))
    if needs_own_factor or (span > _SATURATED and work.hessian.age > 0):
        freeze(work)
        support.size = support.n_unpenalised if needs_own_factor else size
        refactorise(work)
    is_curved = True
    for place in range(support.n_unpenalised):
        is_curved &= factor.root[place, place] ** 2 > _FLAT
    if needs_own_factor:
        factor.is_used = False
        support.size = size
    return is_curved
