"""One Newton step on the signed support, for every member of a batch."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.batched import Batched, gather
from ..form import ZERO
from .smooth import SmoothForm
from .system import SupportSystem, support_system

# A pattern of zeros and outliers holds near the present scale only.
_LEAST_RATIO = 0.5
_LARGEST_RATIO = 2.0
# More solves than this seldom save a step.
_SOLVES = 4
# A solve of this size costs more than waiting for the device to say whether it is needed.
_WORTH_WAITING = 64
# Residuals this small beside the scale are rounding.
_INTERPOLATES = 1e-6


@dataclass
class Iterate(Batched):
    """`signs` (B, d) marks the support among the L1 terms, and may hold a coefficient that is 0.

    Where `interpolates` (B, 1), the solution is this pattern at a scale of 0. The scale is then held, since
    the scores at it are the solution's duals.
    """

    x: Tensor
    signs: Tensor
    multiplier: Tensor
    scale: Tensor
    interpolates: Tensor


@dataclass
class Evaluated(Batched):
    """An iterate with its optimality conditions. `error` and `objective` are (B, 1)."""

    iterate: Iterate
    rows: Tensor
    score: Tensor
    residual: Tensor
    error: Tensor
    objective: Tensor


def evaluate(form: SmoothForm, iterate: Iterate) -> Evaluated:
    rows = form.rows(iterate.x)
    score = form.loss.score(rows, iterate.scale)
    gradient = form.gradient(iterate.x, score, iterate.multiplier)
    # Off the support, the L1 term balances as much of the gradient as it can.
    unbalanced = gradient - gradient.clamp(-form.l1, form.l1)
    residual = torch.where(iterate.signs.bool(), gradient.addcmul(form.l1, iterate.signs), unbalanced)
    error = torch.linalg.vector_norm(residual, torch.inf, -1, keepdim=True)
    if form.loss.has_free_scale:
        energy = torch.linalg.vecdot(form.loss.mass * score, score).unsqueeze(1)
        error = torch.where(iterate.interpolates, error, error.maximum((energy - 1).abs()))
    # With the multiplier's term, a point that is slightly off the constraint gains nothing from that.
    gap = form.gap(iterate.x)
    error = error.maximum(gap.abs().sum(1, keepdim=True))
    objective = form.loss.total(rows, score, iterate.scale) + form.penalty(iterate.x)
    objective = objective + (iterate.multiplier * gap).sum(1, keepdim=True)
    return Evaluated(iterate, rows, score, residual, error, objective)


class Plan(NamedTuple):
    """A step's `columns` (B, k), of which those that are `is_free` may move.

    The step of a member that `is_cautious` stays within the signs, and is cut to `length`. Both are (B, 1),
    or None if no member is.
    """

    columns: Tensor
    is_free: Tensor
    n_entering: int
    may_interpolate: bool
    is_cautious: Tensor | None
    length: Tensor | None


def system_at(form: SmoothForm, state: Evaluated, columns: Tensor) -> tuple[SupportSystem, Tensor]:
    """Newton's system on `columns`, and the design (B, k, n) there."""
    design = form.block.on_columns(columns)
    curved = form.loss.hessian_times(design, state.rows, state.score, state.iterate.scale)
    return support_system(design, curved, form.ridge_on(columns), gather(form.constraint, columns)), design


def newton_step(form: SmoothForm, state: Evaluated, plan: Plan) -> Iterate:
    """Go to the least point of the quadratic model, among those with the signs of the plan's columns."""
    old = state.iterate
    columns = plan.columns
    size = plan.columns.shape[1]
    x, residual, signs = (values.gather(1, columns) for values in (old.x, state.residual, old.signs))
    # A part enters against its gradient.
    signs = torch.where(signs.bool() | (gather(form.l1, columns) == 0), signs, -residual.sign())
    system, design = system_at(form, state, columns)
    gradients = residual.unsqueeze(1)
    if form.loss.has_free_scale:
        # The second is the model's gradient at a scale of 0: the part that the scale divides.
        inliers = form.loss.inlier_mass(state.score)
        gradients = torch.cat([gradients, (inliers * state.score).unsqueeze(1) @ design.mT], 1)
    if plan.n_entering:
        solution, is_free = _minimise_model(system, x, signs, gradients, plan)
    else:
        solution = system.polished(x, gradients, plan.is_free)
        is_free = plan.is_free
    new = solution[:, 0, :size]
    change = solution[:, 0, size:]

    scale = old.scale
    interpolates = old.interpolates
    if form.loss.has_free_scale:
        at_zero = solution[:, 1, :size]
        images = torch.stack([new - at_zero, at_zero - x], 1) @ design
        images[:, 1] += state.rows
        ratio = _scale_ratio(form, inliers, images / scale.unsqueeze(1))
        if plan.may_interpolate:
            miss = (images[:, 1] * form.loss.mass.sign()).abs().amax(1, keepdim=True)
            keeps_signs = (at_zero * signs >= -ZERO).all(1, keepdim=True)
            interpolates = (miss < _INTERPOLATES * scale) & keeps_signs & (ratio == _LEAST_RATIO)
            ratio = ratio.masked_fill(interpolates, 1)
        if plan.is_cautious is not None:
            # A new scale could turn the entering part back, and leave a step of no length.
            turns = (x == 0) & (at_zero.lerp(new, ratio) * signs < -ZERO)
            ratio = ratio.masked_fill(plan.is_cautious & turns.any(1, keepdim=True), 1)
        new = at_zero.lerp(new, ratio)
        change = solution[:, 1, size:].lerp(change, ratio) / ratio
        scale = scale * ratio

    if plan.is_cautious is not None and plan.length is not None:
        crosses = (new * signs < -ZERO) & plan.is_cautious
        reach = torch.where(crosses, x / (x - new), torch.inf)
        length = reach.amin(1, keepdim=True).minimum(plan.length)
        new = x.lerp(new, length)
        change = change * length
        scale = old.scale.lerp(scale, length)
        is_free = is_free & (reach > length)
        interpolates = interpolates & (length == 1)
    # What still has the wrong sign leaves. The next step mends the constraint for it.
    stays = is_free & (new * signs >= -ZERO)
    x = old.x.scatter(1, columns, new * stays)
    signs = old.signs.scatter(1, columns, signs * stays)
    return Iterate(x, signs, old.multiplier + change, scale, interpolates)


def _minimise_model(
    system: SupportSystem, x: Tensor, signs: Tensor, gradients: Tensor, plan: Plan
) -> tuple[Tensor, Tensor]:
    """The new x and the multiplier's change, (B, r, k + K), for `gradients` (B, r, k); and who is free.

    After each solve, a coefficient of the wrong sign is held at 0, and a held one that the model pulls the
    right way is freed (the primal-dual active-set method). A cautious member only holds what is 0 already.
    """
    rhs = system.shifted(x, gradients)
    is_free = plan.is_free
    size = x.shape[1]
    solution = system.solve(rhs, is_free)
    # Few parts that enter change few signs.
    for _ in range(min(_SOLVES - 1, (plan.n_entering + 1) // 2)):
        pull = (solution + rhs)[:, 0, :size] - system.force(solution[:, :1])[:, 0]
        is_right = pull * signs >= -ZERO
        if plan.is_cautious is not None:
            is_right = torch.where(plan.is_cautious, is_free & (is_right | (x != 0)), is_right)
        was_free = is_free
        is_free = plan.is_free & is_right
        if size > _WORTH_WAITING and is_free.equal(was_free):
            break
        solution = system.solve(rhs, is_free)
    return solution, is_free


def _scale_ratio(form: SmoothForm, inliers: Tensor, images: Tensor) -> Tensor:
    """The new scale over the old, (B, 1). `images` (B, 2, n) has the drift and the base, over the old scale.

    On this pattern the inliers' residuals are ``base + ratio * drift``. So the scale's own equation,
    ``sum_i w_i score_i² = 1``, is ``room ratio² - 2 cross ratio - rest = 0``.
    """
    spent, cross, _, rest = ((images * inliers.unsqueeze(1)) @ images.mT).view(-1, 4, 1).unbind(1)
    if form.loss.knee is not None:
        spent = spent + form.loss.knee**2 * (form.loss.mass - inliers).sum(1, keepdim=True)
    room = 1 - spent
    ratio = (cross + (cross * cross).addcmul(room, rest).sqrt()) / room
    # Without room the pattern has no scale, and a larger one sheds coefficients and outliers.
    return torch.where(room > 0, ratio, _LARGEST_RATIO).clamp(_LEAST_RATIO, _LARGEST_RATIO)
