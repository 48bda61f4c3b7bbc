"""`lambda_max`: the largest ``-g'b`` over ``l1'|b| = 1`` and ``C'b = 0``, for g at the empty model.

A fit at any lower lambda leaves the empty model in a direction b whose ratio ``-g'b / l1'|b|`` is above that
lambda, and not above the top. Fitting again there ends after a few rounds (Dinkelbach's method).
"""

from .compiling import kernel
from .descent import descend, renew_screen
from .design import constrain, split
from .records import Array, Work
from .scale import set_level
from .vectors import copy

# A gradient this small beside the scores is rounding.
_NEGLIGIBLE = 1e-11
_ROUNDING = 1e-13


@kernel
def find_top(work: Work, ray: Array) -> float:
    """From the fit of the empty model, `lambda_max`, or 0 if it was not found. `ray` receives b."""
    state, has_free_scale = work.state, work.state.has_free_scale
    renew_screen(work, 1)
    copy(work.empty_gradient, work.gradient, len(work.x))
    copy(work.empty_x, work.x, len(work.x))
    bound = 0.0
    for place in range(state.n_screened):
        if not work.is_active[work.screened[place]]:
            bound = max(bound, work.priority[work.screened[place]])
    # The scale stays that of the empty model.
    state.has_free_scale = False
    level, top, breadth, shrink = 0.9 * bound, 0.0, 1, 0.8
    while level * state.mean_l1 > _NEGLIGIBLE * state.dual_size:
        set_level(work, level / state.scale, state.scale)
        if not descend(work, 0.0):
            top = 0.0
            break
        gain = norm = farthest = 0.0
        for place in range(state.size):
            variable = work.support[place]
            pull = work.empty_gradient[variable] + constrain(work, variable, work.multiplier)
            gain -= pull * (work.x[variable] - work.empty_x[variable])
            l1 = work.l1[split(work, variable)[1]]
            norm, farthest = (
                norm + l1 * abs(work.x[variable]),
                max(farthest, abs(work.x[variable]) * (l1 > 0)),
            )
        if farthest > _ROUNDING and gain > top * norm * (1 + _ROUNDING):
            level = top = gain / norm
            for variable in range(len(ray)):
                has_l1 = work.l1[split(work, variable)[1]] > 0
                is_real = abs(work.x[variable]) > max(1e-9 * farthest, _ROUNDING / 100)
                ray[variable] = (work.x[variable] - work.empty_x[variable]) / (norm * state.spread)
                ray[variable] *= is_real or not has_l1
        elif not renew_screen(work, breadth):
            breadth *= 2
        elif top > 0:
            break
        else:
            level, shrink = level * shrink, shrink / 1.5
    state.has_free_scale = has_free_scale
    return top / state.scale
