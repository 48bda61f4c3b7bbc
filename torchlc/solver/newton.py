"""The finish for any terms: semismooth Newton steps on a proximal augmented Lagrangian.

For duals u, an anchor and a step, the inner problem is smooth and strongly convex::

    minimise  sum_k envelope_k(A_k x - o_k + step u_k) + damping ‖x - anchor‖² / 2

When it is nearly solved, u and the anchor move and the step shrinks. With a small step that is Newton's
method on the pattern, and it stays well posed where the problem is a degenerate linear program.
"""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..terms.batched import Batched
from .form import Form, Point, residual, snap
from .ledger import Ledger
from .linear import newton_step

_LAST_STEP = 1e-6
_SHRINK = 0.1
# The inner problem is solved when the duals' linear prediction errs by this share of their change.
_SETTLED = 0.5
# A length is accepted where the slope is within this share of the slope at 0.
_FLAT_ENOUGH = 0.1
_SEARCH_POINTS = 8
_SEARCH_STAGES = 6
# Going on this far below the tolerance costs a step and makes the result exact to rounding.
_POLISH = 1e-3


@dataclass
class _Inner(Batched):
    x: Tensor
    anchor: Point
    step: Tensor
    size: Tensor
    tries: Tensor
    best: Tensor


def refine(form: Form, start: Point, ledger: Ledger, max_steps: int, first_step: float) -> None:
    """Record ever better points in `ledger`, whose open members are those of `form`."""
    size = form.balance(start)
    inner = _Inner(
        start.x,
        start,
        torch.full_like(size, first_step),
        size,
        torch.zeros_like(size),
        torch.full_like(size[:, 0], torch.inf),
    )
    for _ in range(max_steps):
        candidate = _advance(form, inner)
        if candidate is None:
            ledger.count(1)
            continue
        candidate = snap(form, candidate)
        error = residual(form, candidate)
        stalled = (inner.best <= ledger.tol) & (error > inner.best / 4)
        inner.best = inner.best.minimum(error)
        going = ledger.record(candidate, error, 1, done=stalled | (error <= _POLISH * ledger.tol))
        if ledger.is_closed:
            return
        if going is not None:
            form, inner = form.take(going), inner.take(going)


def _advance(form: Form, inner: _Inner) -> Point | None:
    """One Newton step, in place. Returns a candidate if any member has settled."""
    # Steps are inverse to the size of each block's dual, so that all kinks are equally wide in x.
    weak = form.strength.clamp_min(1e-4 * inner.size).minimum(inner.size)
    damping = inner.step * weak
    loss_step, penalty_step = inner.step / inner.size, inner.step / weak
    steps = [penalty_step if index in form.penalties else loss_step for index in range(len(form.blocks))]
    terms, anchor = [block.term for block in form.blocks], inner.anchor
    points = [r.addcmul(s, u) for r, s, u in zip(form.rows(inner.x), steps, anchor.duals, strict=True)]
    duals = [term.dual(v, step) for term, v, step in zip(terms, points, steps, strict=True)]
    drag = damping * (inner.x - anchor.x)
    gradient = form.gradient(duals) + drag
    jacobians = [term.jacobian(v, step) for term, v, step in zip(terms, points, steps, strict=True)]
    change = newton_step(form, jacobians, -gradient, damping)
    moves = [block.apply(change.x, form.n_parts) for block in form.blocks]
    line = _Line(form, points, moves, steps, _dot(drag, change.x), damping * _dot(change.x, change.x))

    reached = line.duals(1.0)
    descent = -_dot(gradient, change.x)
    # The linear prediction of the duals is free of the rounding that a small step magnifies.
    predicted = tuple(dual + delta for dual, delta in zip(duals, change.duals, strict=True))
    surprise = line.distance(reached, predicted)
    is_linear = surprise <= 1e-14
    whole = is_linear | (line.slope(reached, 1.0) <= _FLAT_ENOUGH * descent)
    settled = is_linear | (whole & (surprise <= _SETTLED * line.distance(reached, anchor.duals)))
    length = 1.0 if whole.all() else line.search(descent, whole)
    inner.x = inner.x + length * change.x
    inner.tries = inner.tries + 1
    if not settled.any():
        return None
    inner.anchor = Point(
        torch.where(settled, inner.x, anchor.x),
        tuple(torch.where(settled, new, old) for new, old in zip(predicted, anchor.duals, strict=True)),
    )
    # The easier the inner problem was, the further the step may shrink.
    factor = (_SHRINK * inner.tries**1.5).clamp_max(1)
    inner.step = torch.where(settled, (inner.step * factor).clamp_min(_LAST_STEP), inner.step)
    inner.tries = inner.tries * ~settled
    inner.size = form.balance(inner.anchor)
    return inner.anchor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


@dataclass
class _Line:
    """The inner objective along a Newton direction, known by its slope, which only rises."""

    form: Form
    points: list[Tensor]
    moves: list[Tensor]
    steps: list[Tensor]
    drag: Tensor
    drag_rate: Tensor

    def duals(self, length: Tensor | float) -> list[Tensor]:
        each = zip(self.form.blocks, self.points, self.moves, self.steps, strict=True)
        return [block.term.dual(v + length * move, step) for block, v, move, step in each]

    def distance(self, a: list[Tensor], b: tuple[Tensor, ...]) -> Tensor:
        """The largest difference (B, 1) of two sets of duals, in units of x, on rows that have weight."""
        gaps = [
            (one - other) * (step if block.term.mass is None else step * (block.term.mass > 0))
            for block, step, one, other in zip(self.form.blocks, self.steps, a, b, strict=True)
        ]
        return torch.cat(gaps, -1).abs().amax(-1, keepdim=True)

    def slope(self, duals: list[Tensor], length: Tensor | float) -> Tensor:
        triples = zip(self.form.blocks, duals, self.moves, strict=True)
        slopes = (
            _dot(dual, move if b.term.mass is None else move * b.term.mass) for b, dual, move in triples
        )
        return reduce(torch.add, slopes, self.drag + length * self.drag_rate)

    def search(self, descent: Tensor, whole: Tensor) -> Tensor:
        """A length (B, 1) near the minimum, from grids that are each one batched evaluation."""
        ticks = torch.arange(_SEARCH_POINTS + 1, dtype=descent.dtype, device=descent.device)[:, None, None]
        grid = (4 ** (ticks - _SEARCH_POINTS) * (ticks > 0)).expand(-1, *descent.shape)
        length, found = torch.ones_like(descent), whole
        for _ in range(_SEARCH_STAGES):
            slopes = self.slope(self.duals(grid), grid)
            upper = (slopes < 0).sum(0, keepdim=True).clamp(1, _SEARCH_POINTS)
            low, high = grid.gather(0, upper - 1)[0], grid.gather(0, upper)[0]
            past = slopes.gather(0, upper)[0] <= _FLAT_ENOUGH * descent
            short = slopes.gather(0, upper - 1)[0] >= -_FLAT_ENOUGH * descent
            length = torch.where(found, length, torch.where(past | ~short, high, low))
            found = found | past | short
            if found.all():
                break
            grid = low + (high - low) * ticks / _SEARCH_POINTS
        return length
