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
    dual_size: Tensor
    level: Tensor
    tilt: Tensor
    # The steps taken since the anchor last moved.
    tries: Tensor
    may_tilt: Tensor
    n_tilts: Tensor

    @classmethod
    def at(cls, form: Form, start: Point, first_step: float) -> "_Inner":
        dual_size = form.dual_size(start)
        zero = torch.zeros_like(dual_size)
        return cls(
            x=start.x,
            anchor=start,
            dual_size=dual_size,
            level=zero + first_step,
            tilt=zero + 1,
            tries=zero,
            may_tilt=zero.bool(),
            n_tilts=zero,
        )


@dataclass
class _Progress(Batched):
    """Of each member (B,): its least error, and its steps since that last halved within the tolerance."""

    best: Tensor
    idle: Tensor
    # Whether its best point so far has coefficients that are likely zeros.
    was_dusty: Tensor

    @classmethod
    def none(cls, form: Form) -> "_Progress":
        zero = torch.zeros_like(form.strength[:, 0])
        return cls(best=zero + torch.inf, idle=zero, was_dusty=zero.bool())

    def judge(self, x: Tensor, error: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """Note a candidate. Returns whether it is polished, and whether it is the first without dust."""
        self.idle = (self.idle + 1) * ((self.best <= tol) & (error > self.best / 2))
        self.best = self.best.minimum(error)
        is_dusty = ((x.abs() < _DUST) & (x != 0)).any(-1)
        is_polished = (self.idle >= _PATIENCE) | (error <= _POLISH * tol)
        is_done = torch.where(is_dusty, self.idle >= 4 * _PATIENCE, is_polished)
        is_certified = error <= tol
        is_cleaner = self.was_dusty & ~is_dusty & is_certified
        self.was_dusty = (self.was_dusty | is_dusty & is_certified) & ~is_cleaner
        return is_done, is_cleaner


def refine(
    form: Form, start: Point, ledger: Ledger, max_steps: int, first_step: float, spare_steps: int
) -> Tensor:
    """Record ever better points in `ledger`, whose open members are those of `form`.

    It takes up to `spare_steps` beyond `max_steps`, while a member is certified but not yet polished.
    Returns the positions of those that are still not certified.
    """
    members = ledger.members
    inner = _Inner.at(form, start, first_step)
    progress = _Progress.none(form)
    for taken in range(max_steps + spare_steps):
        if taken >= max_steps and not (progress.best <= ledger.tol).any():
            break
        if not _advance(form, inner):
            ledger.count(1)
            continue
        candidate = Point(snap(inner.anchor.x), inner.anchor.duals)
        error = residual(form, candidate)
        is_done, is_cleaner = progress.judge(candidate.x, error, ledger.tol)
        going = ledger.record(candidate, error, 1, is_done, is_cleaner)
        if ledger.is_closed:
            break
        if going is not None:
            form = form.take(going)
            inner = inner.take(going)
            progress = progress.take(going)
    return ledger.reopen(members)


def _advance(form: Form, inner: _Inner) -> bool:
    """One Newton step, in place. Returns whether any member's anchor moved."""
    # Steps are inverse to the size of each block's dual, so that all kinks are equally wide in x.
    weak = form.strength.clamp_min(1e-4 * inner.dual_size).minimum(inner.dual_size)
    reach = extent(inner.anchor)
    step = inner.level * inner.tilt * reach
    damping = inner.level / (inner.tilt * reach) * weak
    loss_step = step / inner.dual_size
    penalty_step = step / weak
    steps = [penalty_step if index in form.penalties else loss_step for index in range(len(form.blocks))]
    terms = [block.term for block in form.blocks]
    anchor = inner.anchor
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
    surprise = line.distance(reached, predicted)
    progress = line.distance(reached, anchor.duals)
    is_linear = surprise <= 1e-14 * reach
    settled = is_linear | (whole & (surprise <= _SETTLED * progress))
    whole = whole | is_linear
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
    inner.dual_size = form.dual_size(inner.anchor)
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
        damping_error = gradient().abs().amax(-1, keepdim=True) / inner.dual_size
        wish = ((damping_error + 1e-14) / (step_error + 1e-14)).sqrt().clamp(1 / 3, 3)
        inner.n_tilts = inner.n_tilts + tilting
        wish = wish ** (_FREE_TILTS / inner.n_tilts).clamp_max(1).square()
        inner.tilt = torch.where(tilting, inner.tilt * wish, inner.tilt).clamp(
            1 / _LARGEST_TILT, _LARGEST_TILT
        )
    inner.level = torch.where(settled, (inner.level * factor).clamp(_LAST_STEP, 1), inner.level)
    inner.tries = inner.tries * ~settled
