"""`lambda_max`: the largest ``-g'b`` over ``Psi(b) = 1`` and ``C'b = 0``, for g at the empty model.

A fit at any lower lambda leaves the empty model in a direction b whose ratio ``-g'b / Psi(b)`` is above that
lambda, and not above the top. Fitting again there ends after a few rounds (Dinkelbach's method).
"""

from ..linalg.vectors import clear, copy
from ..memory.workspace import Work
from ..newton.conditions import kinked_penalty
from ..newton.screening import renew_screen
from ..runtime.compiler import kernel
from ..scales.search import descend, set_level
from ..table.design import constrain

# A gradient this small beside the scores is rounding.
_NEGLIGIBLE = 1e-11
_ROUNDING = 1e-13
# Groups turn on their way out of 0. Fits this far and twice as far below the top show where they started.
_JUST_BELOW = 1e-6


@kernel
def has_kink(work: Work, j: int) -> bool:
    return work.penalty.l1[j] > 0 or work.penalty.group_of[j] >= 0


@kernel
def _farthest(work: Work) -> float:
    """The largest coefficient among the parts that the empty model holds at 0."""
    farthest = 0.0
    for place in range(work.support.size):
        variable = work.support.variables[place]
        if has_kink(work, work.design.column_of[variable]):
            farthest = max(farthest, abs(work.point.x[variable]))
    return farthest


@kernel
def _ratio(work: Work) -> float:
    """That of the present point, or 0 if it has not left the empty model."""
    point = work.point
    top = work.top
    gain = 0.0
    if _farthest(work) <= _ROUNDING:
        return 0.0
    for place in range(work.support.size):
        variable = work.support.variables[place]
        pull = top.empty_gradient[variable] + constrain(work, variable, point.multiplier)
        gain -= pull * (point.x[variable] - top.empty_x[variable])
    return gain / kinked_penalty(work)


@kernel
def _add_to_ray(work: Work, share: float) -> None:
    """The present point's direction from the empty model, without the parts that are rounding."""
    x = work.point.x
    top = work.top
    least = max(1e-9 * _farthest(work), _ROUNDING / 100)
    factor = share / (kinked_penalty(work) * work.response.spread)
    for variable in range(len(x)):
        if abs(x[variable]) > least or not has_kink(work, work.design.column_of[variable]):
            top.ray[variable] += factor * (x[variable] - top.empty_x[variable])


@kernel
def _fit_at(work: Work, level: float) -> bool:
    set_level(work, level / work.scales.reference)
    return descend(work, 0.0)


@kernel
def _highest_ratio(work: Work) -> float:
    screen = work.screen
    bound = 0.0
    for place in range(screen.size):
        if not work.support.is_active[screen.variables[place]]:
            bound = max(bound, screen.priority[screen.variables[place]])
    level = 0.9 * bound
    top = 0.0
    breadth = 1
    shrink = 0.8
    # Any nearer to the top, the groups' directions could be rounding.
    margin = _JUST_BELOW if len(work.penalty.group_level) else 0.0
    while level * work.penalty.mean_kink > _NEGLIGIBLE * work.status.dual_size:
        if not _fit_at(work, level):
            return 0.0
        ratio = _ratio(work)
        if ratio > top * (1 + _ROUNDING):
            top = ratio
            level = top * (1 - margin)
            clear(work.top.ray)
            _add_to_ray(work, 1.0)
        elif not renew_screen(work, breadth):
            breadth *= 2
        elif top > 0:
            break
        else:
            level = level * shrink
            shrink = shrink / 1.5
    return top


@kernel
def find_top(work: Work) -> float:
    """From the fit of the empty model, `lambda_max`, or 0 if it was not found. It sets the ray to b."""
    point = work.point
    are_free = work.scales.are_free
    renew_screen(work, 1)
    copy(work.top.empty_gradient, point.gradient, len(point.x))
    copy(work.top.empty_x, point.x, len(point.x))
    # The scales stay those of the empty model.
    work.scales.are_free = False
    top = _highest_ratio(work)
    if top > 0 and len(work.penalty.group_level):
        clear(work.top.ray)
        level = top
        for distance, share in ((2.0, -1.0), (1.0, 2.0)):
            if not (_fit_at(work, level * (1 - distance * _JUST_BELOW)) and _farthest(work) > 0):
                top = 0.0
                break
            _add_to_ray(work, share)
            top = max(top, _ratio(work))
        if top > 0 and not _fit_at(work, top):
            top = 0.0
    work.scales.are_free = are_free
    return top / work.scales.reference
