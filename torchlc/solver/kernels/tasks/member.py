"""Taking up a member of the batch: its data, a point in the data's units, and the way back to those."""

import math

import numpy as np

from ..linalg.vectors import clear, copy, dot
from ..losses.dispatch import load_response
from ..memory.records import MULTINOMIAL, Array, Solution
from ..memory.workspace import Work
from ..newton.conditions import measure_radii, update_predictions
from ..newton.system import freeze, refactorise
from ..runtime.compiler import kernel
from ..scales.search import set_interpolates, set_level
from ..table.design import correlate_parts, measure_columns, own, slot_of


@kernel
def load_member(work: Work, member: int) -> bool:
    """Standardise a member's data. The design is kept if the last one had the same. False if y does not
    suit."""
    data = work.data
    design = work.design
    response = work.response
    scales = work.scales
    is_new = design.member < 0 or max(len(data.X), len(data.covariates)) > 1
    design.member = member
    weight = data.weight[own(work, len(data.weight))]
    for i in range(len(weight)):
        is_new |= design.weight[i] != weight[i]
        design.weight[i] = weight[i]
        scales.sharpness[i] = 1.0
        scales.shift[i] = 0.0
    for g in range(len(scales.own)):
        scales.interpolates[g] = False
    scales.n_interpolating = 0
    if is_new:
        measure_columns(work)
    response.centre = 0.0
    response.spread = 1.0
    response.rho = math.inf
    response.is_quadratic = False
    scales.are_free = False
    scales.own[0] = 1.0
    work.status.scale_error = work.conjugate.hardness = 0.0
    if not load_response(work, data.y[own(work, len(data.y))]):
        return False
    _load_penalty(work)
    _load_bounds(work)
    design.gram = data.gram_of[own(work, len(data.gram_of))] if len(data.grams) else -1
    return True


@kernel
def _load_penalty(work: Work) -> None:
    data = work.data
    penalty = work.penalty
    unit = work.design.unit[0]
    l1 = data.l1[own(work, len(data.l1))]
    ridge = data.ridge[own(work, len(data.ridge))]
    levels = data.group_level[own(work, len(data.group_level))]
    constraints = data.constraints[own(work, len(data.constraints))]
    penalty.mean_kink = penalty.mean_ridge = 0.0
    for g in range(len(levels)):
        penalty.group_level[g] = levels[g] / unit
        penalty.mean_kink += penalty.group_level[g] / len(levels)
    for j in range(len(l1)):
        penalty.l1[j] = l1[j] / unit
        penalty.ridge[j] = ridge[j] * work.response.spread / unit**2
        penalty.mean_kink += penalty.l1[j] / len(l1)
        penalty.mean_ridge += penalty.ridge[j] / len(l1)
        for c in range(constraints.shape[1]):
            work.design.constraint[j, c] = constraints[j, c]
    copy(work.design.first_constraint, data.first_constraint, len(data.first_constraint))
    penalty.group_size = data.n_classes * len(l1) // len(levels) if len(levels) else 1


@kernel
def _load_bounds(work: Work) -> None:
    data = work.data
    penalty = work.penalty
    penalty.n_open = data.X.shape[2]
    penalty.has_ways = False
    if len(data.may_rise) == 0:
        return
    may_rise = data.may_rise[own(work, len(data.may_rise))]
    may_fall = data.may_fall[own(work, len(data.may_fall))]
    for j in range(len(may_rise)):
        penalty.way[j] = int(may_rise[j]) - int(may_fall[j])
        penalty.is_barred[j] = not (may_rise[j] or may_fall[j])
        penalty.n_open -= int(penalty.is_barred[j])
        penalty.has_ways |= penalty.way[j] != 0


@kernel
def load_moments(work: Work) -> None:
    """With these, a Gram matrix gives gradients."""
    design = work.design
    response = work.response
    weighted = work.hessian.moved
    for i in range(len(design.weight)):
        weighted[0, i] = design.weight[i] * response.y[0, i]
    correlate_parts(work, weighted, response.moments)
    for j in range(work.data.X.shape[2], len(design.unit)):
        response.moments[j] = 0.0
        if design.unit[j] > 0:
            response.moments[j] = dot(
                work.design.columns[slot_of(work, j)], weighted[0], 0, len(design.weight)
            )


@kernel
def load_scales(work: Work, true_scales: Array, scores: Array) -> None:
    """Hold the free scales that are truly 0, at the working scales, with these scores in the data's units."""
    scales = work.scales
    for g in range(len(scales.own)):
        set_interpolates(work, g, scales.are_free and len(scores) > 0 and true_scales[g] == 0)
    if scales.n_interpolating:
        set_level(work, work.penalty.lam)
        for i in range(len(scales.shift)):
            if scales.interpolates[work.data.scale_of[i]]:
                scales.shift[i] = scales.reference * scores[i] if work.design.weight[i] > 0 else 0.0


@kernel
def to_standard(work: Work, coef: Array, centre: float, x: Array) -> None:
    """From `coef` (K, d). Free variables are taken relative to the first class, which has none.

    `centre` is that of the response, or 0 for a change of the coefficients.
    """
    design = work.design
    spread = work.response.spread
    d = len(work.design.unit)
    for k in range(len(coef)):
        for j in range(d):
            x[k * d + j] = coef[k, j] * design.unit[j] / spread
        x[k * d + d - 1] += (dot(coef[k], design.mean, 0, d - 1) - centre) * design.unit[-1] / spread
    if work.data.loss == MULTINOMIAL:
        for k in range(len(coef) - 1, -1, -1):
            for j in range(work.data.X.shape[2], d):
                x[k * d + j] -= x[j]


@kernel
def from_standard(work: Work, x: Array, centre: float, coef: Array) -> None:
    """The inverse, where each free variable sums to 0 over the classes. `coef` comes in as 0."""
    design = work.design
    d = len(work.design.unit)
    for k in range(len(coef)):
        for j in range(d):
            if x[k * d + j] != 0:
                coef[k, j] = x[k * d + j] * work.response.spread / design.unit[j]
        coef[k, -1] += (centre - dot(coef[k], design.mean, 0, d - 1)) * design.unit[-1]
    if work.data.loss == MULTINOMIAL:
        for j in range(work.data.X.shape[2], d):
            mean = 0.0
            for k in range(len(coef)):
                mean += coef[k, j] / len(coef)
            for k in range(len(coef)):
                coef[k, j] -= mean


@kernel
def _list_support(work: Work, holds_parts: bool) -> None:
    """What has no penalty comes first, then what has a ridge alone, and then what else is not 0."""
    point = work.point
    penalty = work.penalty
    support = work.support
    design = work.design
    has_kinks = penalty.lam > 0 or holds_parts
    p = work.data.X.shape[2]
    for j in range(len(work.data.group_of)):
        g = work.data.group_of[j]
        penalty.group_of[j] = g if has_kinks and penalty.group_level[g] > 0 else -1
    clear(point.radius)
    for variable in range(len(point.x)):
        j = design.column_of[variable]
        work.screen.is_screened[variable] = support.is_active[variable] = False
        penalty.has_sign[j] = (has_kinks and penalty.l1[j] > 0) or penalty.way[j] != 0
        if penalty.is_barred[j] or point.x[variable] * penalty.way[j] < 0:
            point.x[variable] = 0.0
        if penalty.group_of[j] >= 0:
            point.radius[penalty.group_of[j]] += abs(point.x[variable])
    support.size = work.screen.size = 0
    work.screen.reach = 0.0
    for turn in range(3):
        for variable in range(len(point.x)):
            j = design.column_of[variable]
            has_sign = penalty.has_sign[j]
            g = penalty.group_of[j]
            if turn != (2 if has_sign or g >= 0 else 1 if penalty.ridge[j] * penalty.lam > 0 else 0):
                continue
            point.sign[variable] = math.copysign(1.0, point.x[variable]) if has_sign else 0.0
            # Adding a constant to all classes changes nothing, so the first has no free variables.
            is_idle = design.unit[j] == 0 or (j >= p and variable == j and work.data.loss == MULTINOMIAL)
            is_zero = point.x[variable] == 0 if has_sign else g >= 0 and point.radius[g] == 0
            if not (is_idle or is_zero or penalty.is_barred[j]):
                support.variables[support.size] = variable
                support.is_active[variable] = True
                support.size += 1
        if turn == 0:
            support.n_unpenalised = support.size


@kernel
def begin(work: Work, lam: float, holds_parts: bool) -> bool:
    """Start from x. False if its support is too large.

    With `holds_parts`, the parts that a kink can hold at 0 are held there, even though `lam` is 0.
    """
    support = work.support
    factor = work.factor
    set_level(work, lam)
    work.basis.is_near = False
    _list_support(work, holds_parts)
    has_groups = len(work.penalty.group_level) > 0 and (lam > 0 or holds_parts)
    work.status.is_proximal = has_groups or support.size > factor.hand_over
    if (support.n_unpenalised if work.status.is_proximal else support.size) > len(factor.root):
        return False
    clear(work.point.multiplier)
    update_predictions(work)
    measure_radii(work)
    freeze(work)
    factor.is_used = False
    if not work.status.is_proximal:
        refactorise(work)
    return True


@kernel
def write_solution(work: Work, out: Solution, member: int) -> None:
    point = work.point
    scales = work.scales
    response = work.response
    centre = response.centre
    spread = response.spread
    rho = response.rho
    knee = scales.knee
    inverse = 1 / scales.reference
    from_standard(work, point.x, centre, out.coef[member])
    for k in range(len(point.score)):
        score = out.score[member, k]
        prediction = out.prediction[member, k]
        own_score = point.score[k]
        own_prediction = point.prediction[k]
        for i in range(np.uint64(len(score))):
            value = own_score[i]
            score[i] = rho if value == knee else -rho if value == -knee else value * inverse
            prediction[i] = centre + spread * own_prediction[i]
    if scales.n_interpolating:
        for i in range(len(scales.shift)):
            if work.design.weight[i] == 0 and scales.interpolates[work.data.scale_of[i]]:
                # At a scale of 0, a sample that is left out lies beyond any knee.
                out.score[member, 0, i] = math.copysign(rho, point.score[0, i]) if rho < math.inf else 0.0
    write_multiplier(work, point.multiplier, out.multiplier[member])
    copy(out.working_scale[member], scales.own, len(scales.own))
    for g in range(len(scales.own)):
        out.scale[member, g] = 0.0 if scales.interpolates[g] else scales.own[g] * spread
    out.lam[member] = work.penalty.lam


@kernel
def write_multiplier(work: Work, multiplier: Array, out: Array) -> None:
    count = work.data.n_constraints
    for k in range(len(out)):
        for c in range(count):
            out[k, c] = multiplier[k * count + c] * work.design.unit[0] / work.scales.reference
