"""Taking up a member of the batch: its data, a point in the data's units, and the way back to those."""

import math

import numpy as np

from . import cox  # noqa: F401  It registers its functions.
from .compiling import kernel
from .design import load_column, measure_columns, own, split
from .losses import load_response
from .records import Array, Solution, Work
from .scale import set_level
from .step import update_predictions
from .system import refactorise
from .vectors import clear, copy, dot


@kernel
def load_member(work: Work, member: int, is_first: bool) -> bool:
    """Standardise a member's data. The design is kept if all members share it. False if y does not suit."""
    data, state = work.data, work.state
    state.member = member
    copy(work.weight, data.weight[own(work, data.weight)], len(work.weight))
    if is_first or max(len(data.X), len(data.covariates), len(data.weight)) > 1:
        measure_columns(work, data.is_centred)
    state.centre, state.spread, state.scale, state.rho = 0.0, 1.0, 1.0, math.inf
    state.is_quadratic = state.has_free_scale = False
    if not load_response(work, data.y[own(work, data.y)]):
        return False
    l1, ridge = data.l1[own(work, data.l1)], data.ridge[own(work, data.ridge)]
    constraints, unit = data.constraints[own(work, data.constraints)], work.unit[0]
    state.mean_l1 = state.mean_ridge = 0.0
    for j in range(len(l1)):
        work.l1[j], work.ridge[j] = l1[j] / unit, ridge[j] * state.spread / unit**2
        state.mean_l1 += work.l1[j] / len(l1)
        state.mean_ridge += work.ridge[j] / len(l1)
        for c in range(len(work.constraint)):
            work.constraint[c, j] = constraints[j, c]
    state.has_ridge = state.mean_ridge > 0
    return True


@kernel
def to_standard(work: Work, coef: Array) -> None:
    """Set x from `coef` (K, d). Free variables are taken relative to the first class, which has none."""
    state, d, p = work.state, len(work.unit), work.data.X.shape[2]
    for k in range(len(coef)):
        for j in range(d):
            work.x[k * d + j] = coef[k, j] * work.unit[j] / state.spread
        offset = dot(coef[k], work.mean, 0, d - 1) - state.centre
        work.x[k * d + d - 1] += offset * work.unit[-1] / state.spread
    for k in range(len(coef) - 1, -1 if len(coef) > 1 else 0, -1):
        for j in range(p, d):
            work.x[k * d + j] -= work.x[j]


@kernel
def from_standard(work: Work, x: Array, centre: float, coef: Array) -> None:
    """The inverse, where each free variable sums to 0 over the classes. A change of x has the `centre` 0."""
    d, p = len(work.unit), work.data.X.shape[2]
    for k in range(len(coef)):
        for j in range(d):
            value = x[k * d + j]
            coef[k, j] = value * work.state.spread / work.unit[j] if value != 0 else 0.0
        coef[k, -1] += (centre - dot(coef[k], work.mean, 0, d - 1)) * work.unit[-1]
    for j in range(p, d * (len(coef) > 1)):
        mean = 0.0
        for k in range(len(coef)):
            mean += coef[k, j] / len(coef)
        for k in range(len(coef)):
            coef[k, j] -= mean


@kernel
def begin(work: Work, lam: float, scale: float, holds_parts: bool) -> bool:
    """Start from x: its support is what is not 0, after what has no L1 term. False if that is too large.

    With `holds_parts`, the parts under an L1 term are held at 0 even though `lam` is 0.
    """
    state, d, p = work.state, len(work.unit), work.data.X.shape[2]
    set_level(work, lam, scale)
    state.size = state.n_screened = 0
    for turn in range(3):
        for variable in range(len(work.x)):
            k, j = split(work, variable)
            has_l1 = work.l1[j] > 0 and (lam > 0 or holds_parts)
            rank = 2 if has_l1 else 1 if work.ridge[j] * lam > 0 else 0
            if rank != turn:
                continue
            # Adding a constant to all classes changes nothing, so the first has no free variables.
            is_barred = work.unit[j] == 0 or (j >= p and k == 0 and len(work.x) > d)
            work.is_screened[variable] = work.is_active[variable] = False
            work.sign[variable] = math.copysign(1.0, work.x[variable]) if has_l1 else 0.0
            if is_barred or (has_l1 and work.x[variable] == 0):
                continue
            if work.slot[j] < 0:
                load_column(work, j)
            work.support[state.size] = variable
            state.size += 1
        if turn == 0:
            state.n_unpenalised = state.size
    state.is_wide = state.size > len(work.root)
    if state.is_wide and not (state.may_be_wide and state.n_unpenalised <= len(work.root)):
        return False
    clear(work.multiplier)
    update_predictions(work)
    refactorise(work)
    return True


@kernel
def write_solution(work: Work, out: Solution, member: int) -> None:
    state = work.state
    from_standard(work, work.x, state.centre, out.coef[member])
    centre, spread, scale, knee, rho = state.centre, state.spread, state.scale, state.knee, state.rho
    for k in range(len(work.score)):
        score, prediction = out.score[member, k], out.prediction[member, k]
        own_score, own_prediction = work.score[k], work.prediction[k]
        for i in range(np.uint64(len(score))):
            value = own_score[i]
            score[i] = rho if value == knee else -rho if value == -knee else value / scale
            prediction[i] = centre + spread * own_prediction[i]
    for i in range(len(work.weight) * state.interpolates):
        if work.weight[i] == 0:
            # At a scale of 0, a sample that is left out lies beyond any knee.
            out.score[member, 0, i] = math.copysign(rho, work.score[0, i]) if rho < math.inf else 0.0
    write_multiplier(work, work.multiplier, out.multiplier[member])
    out.scale[member] = 0.0 if state.interpolates else state.scale * state.spread
    out.working_scale[member], out.lam[member] = state.scale, state.lam


@kernel
def write_multiplier(work: Work, multiplier: Array, out: Array) -> None:
    count = len(work.constraint)
    for k in range(len(out)):
        for c in range(count):
            out[k, c] = multiplier[k * count + c] * work.unit[0] / work.state.scale
