"""The finish for any terms: semismooth Newton steps on a proximal augmented Lagrangian.

For duals u, an anchor and a step, the inner problem is smooth and strongly convex::

    minimise  sum_k envelope_k(A_k x - o_k + step u_k) + damping ‖x - anchor‖² / 2

When it is nearly solved, u and the anchor move and the step shrinks. With a small step that is Newton's
method on the pattern, and it stays well posed where the problem is a degenerate linear program.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.batched import Batched
from ..form import Form, Point, extent, residual, snap
from ..ledger import Ledger
from .line_search import Line, dot
from .linear import newton_step

# The Newton matrix has a condition near 1 / (step * damping), which bounds how small both can be.
_LAST_STEP = 1e-7
_TILT_BELOW = 1e-5
_LARGEST_TILT = 1e8
# Later changes of the tilt fade: one that keeps swinging feeds an oscillation between primal and dual.
_FREE_TILTS = 40
_SHRINK = 0.1
# The inner problem is solved when the duals' linear prediction errs by this share of their change.
_SETTLED = 0.5
# Going on this far below the tolerance costs a step and makes the result exact to rounding.
_POLISH = 1e-3
_PATIENCE = 4
# Coefficients below this are likely zeros that a degenerate problem reaches slowly, and get more patience.
_DUST = 1e-8
# After this many steps on one inner problem, a larger step and damping make it easier.
_STUCK = 10


@dataclass
class _Inner(Batched):
    """The step is ``level * tilt`` and the damping ``level / tilt``, both relative to the duals' size."""

    x: Tensor
    anchor: Point
    size: Tensor
    level: Tensor
    tilt: Tensor
    tries: Tensor
    may_tilt: Tensor
    n_tilts: Tensor
    best: Tensor
    idle: Tensor
    was_dusty: Tensor


def refine(
    form: Form, start: Point, ledger: Ledger, max_steps: int, first_step: float, spare_steps: int
) -> Tensor:
    """Record ever better points in `ledger`, whose open members are those of `form`.

    It takes up to `spare_steps` beyond `max_steps`, while a member is certified but not yet polished.
    Returns the positions of those that are still not certified.
    """
    members, size = ledger.members, form.dual_size(start)
    zero = torch.zeros_like(size)
    inner = _Inner(
        start.x,
        start,
        size,
        zero + first_step,
        zero + 1,
        zero,
        zero.bool(),
        zero,
        zero[:, 0] + torch.inf,
        zero[:, 0],
        zero[:, 0].bool(),
    )
    for taken in range(max_steps + spare_steps):
        if taken >= max_steps and not (inner.best <= ledger.tol).any():
            break
        if not _advance(form, inner):
            ledger.count(1)
            continue
        candidate = Point(snap(inner.anchor.x), inner.anchor.duals)
        error = residual(form, candidate)
        inner.idle = (inner.idle + 1) * ((inner.best <= ledger.tol) & (error > inner.best / 2))
        inner.best = inner.best.minimum(error)
        dusty = ((candidate.x.abs() < _DUST) & (candidate.x != 0)).any(-1)
        done = torch.where(
            dusty, inner.idle >= 4 * _PATIENCE, (inner.idle >= _PATIENCE) | (error <= _POLISH * ledger.tol)
        )
        cleaner = inner.was_dusty & ~dusty & (error <= ledger.tol)
        inner.was_dusty = (inner.was_dusty | dusty & (error <= ledger.tol)) & ~cleaner
        going = ledger.record(candidate, error, 1, done, cleaner)
        if ledger.is_closed:
            break
        if going is not None:
            form, inner = form.take(going), inner.take(going)
    return ledger.reopen(members)


def _advance(form: Form, inner: _Inner) -> bool:
    """One Newton step, in place. Returns whether any member's anchor moved."""
    # Steps are inverse to the size of each block's dual, so that all kinks are equally wide in x.
    weak = form.strength.clamp_min(1e-4 * inner.size).minimum(inner.size)
    reach = extent(inner.anchor)
    step, damping = inner.level * inner.tilt * reach, inner.level / (inner.tilt * reach) * weak
    loss_step, penalty_step = step / inner.size, step / weak
    steps = [penalty_step if index in form.penalties else loss_step for index in range(len(form.blocks))]
    terms, anchor = [block.term for block in form.blocks], inner.anchor
    each = zip(terms, form.rows(inner.x), steps, anchor.duals, strict=True)
    points = [term.pushed(rows, step, dual) for term, rows, step, dual in each]
    duals = [term.dual(v, step) for term, v, step in zip(terms, points, steps, strict=True)]
    drag = damping * (inner.x - anchor.x)
    gradient = form.gradient(duals) + drag
    jacobians = [term.jacobian(v, step) for term, v, step in zip(terms, points, steps, strict=True)]
    change = newton_step(form, jacobians, -gradient, damping)
    moves = [block.apply(change.x, form.n_parts) for block in form.blocks]
    line = Line(form, points, moves, steps, dot(drag, change.x), damping * dot(change.x, change.x))

    descent = -dot(gradient, change.x)
    reached, whole = line.try_whole(descent)
    # The linear prediction of the duals is free of the rounding that a small step magnifies.
    predicted = tuple(dual + delta for dual, delta in zip(duals, change.duals, strict=True))
    surprise, progress = line.distance(reached, predicted), line.distance(reached, anchor.duals)
    is_linear = surprise <= 1e-14 * reach
    settled, whole = is_linear | (whole & (surprise <= _SETTLED * progress)), whole | is_linear
    length = 1.0 if whole.all() else line.search(descent, whole)
    inner.x = inner.x + length * change.x
    inner.tries = inner.tries + 1
    inner.level = torch.where(inner.tries % _STUCK == 0, (inner.level * 10).clamp_max(1), inner.level)
    if not settled.any():
        return False
    _retune(inner, settled, progress / reach, lambda: form.gradient(predicted))
    inner.anchor = Point(
        torch.where(settled, inner.x, anchor.x),
        tuple(torch.where(settled, new, old) for new, old in zip(predicted, anchor.duals, strict=True)),
    )
    inner.size = form.dual_size(inner.anchor)
    return True


def _retune(inner: _Inner, settled: Tensor, step_error: Tensor, gradient: Callable[[], Tensor]) -> None:
    """Shrink the step and the damping, the further the easier the inner problem was.

    Near their floor, one shrinks as the other grows. The one that causes more of the residual does: the
    step where residuals are tiny but not 0, and the damping where columns are nearly equal. What is left
    of the gradient counts against the damping, since it also shows the rounding that a small step magnifies.
    """
    factor = (_SHRINK * inner.tries**1.5).clamp_max(3)
    inner.may_tilt = inner.may_tilt | (inner.level <= _TILT_BELOW)
    if (tilting := settled & inner.may_tilt).any():
        damping_error = gradient().abs().amax(-1, keepdim=True) / inner.size
        wish = ((damping_error + 1e-14) / (step_error + 1e-14)).sqrt().clamp(1 / 3, 3)
        inner.n_tilts = inner.n_tilts + tilting
        wish = wish ** (_FREE_TILTS / inner.n_tilts).clamp_max(1).square()
        inner.tilt = torch.where(tilting, inner.tilt * wish, inner.tilt).clamp(
            1 / _LARGEST_TILT, _LARGEST_TILT
        )
    inner.level = torch.where(settled, (inner.level * factor).clamp(_LAST_STEP, 1), inner.level)
    inner.tries = inner.tries * ~settled
