"""From the solution at one lambda to a start for the next."""

import math

from ..linalg.vectors import multiply
from ..losses.dispatch import evaluate
from ..memory.workspace import Work
from ..newton.conditions import entering_sign
from ..newton.system import enter
from ..runtime.compiler import kernel
from ..scales.search import set_level

# A trend is followed for at most this many times its own length, and to this share of the scale.
_REACH = 2.0
_LEAST_SHARE = 0.7


@kernel
def forget_trend(work: Work) -> None:
    """Before a new path."""
    trend = work.trend
    trend.lam = trend.level = 0.0
    for variable in range(len(trend.priority)):
        trend.priority[variable] = math.inf


@kernel
def lower_lambda(work: Work, lam: float) -> None:
    scales = work.scales
    is_least_squares = work.response.is_quadratic and scales.knee == math.inf
    if scales.n_interpolating == len(scales.own):
        # An interpolating fit keeps its level, at which the same coefficients are likely to stay optimal.
        multiply(scales.own, work.penalty.lam / lam)
        set_level(work, lam)
        evaluate(work)
    elif is_least_squares and len(scales.own) == 1 and not work.status.is_proximal:
        _follow_trend(work, lam)
    else:
        set_level(work, lam)


@kernel
def _follow_trend(work: Work, lam: float) -> None:
    """The path of least squares is nearly straight. So the last two solutions foretell the scale, and which
    parts enter."""
    trend = work.trend
    scales = work.scales
    penalty = work.penalty
    scale = scales.own[0]
    level = penalty.level
    growth = 1.0
    reach = 0.0
    if lam < penalty.lam < trend.lam:
        power = min(math.log(lam / penalty.lam) / math.log(penalty.lam / trend.lam), _REACH)
        growth = min(max(scale / trend.scale, _LEAST_SHARE), 1.0) ** power
    trend.lam = penalty.lam
    trend.scale = scale
    scales.own[0] = scale * growth
    set_level(work, lam)
    if level < trend.level:
        reach = min((penalty.level - level) / (level - trend.level), _REACH)
    trend.level = level
    _admit_early(work, reach)


@kernel
def _admit_early(work: Work, reach: float) -> None:
    """The screened parts whose priority is on its way past the level. Each saves part of a step."""
    screen = work.screen
    support = work.support
    earlier = work.trend.priority
    count = 0
    for place in range(screen.size):
        variable = screen.variables[place]
        present = work.trend.level if support.is_active[variable] else screen.priority[variable]
        expected = present + reach * (present - earlier[variable])
        earlier[variable] = present
        if reach > 0 and not support.is_active[variable] and min(present, expected) > work.penalty.level:
            work.point.sign[variable] = entering_sign(work, variable)
            screen.waiting[count] = variable
            count += 1
    if 0 < count <= work.factor.hand_over - support.size:
        enter(work, screen.waiting, count, 0)
