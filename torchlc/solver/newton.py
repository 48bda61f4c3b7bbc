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

FIRST_STEP = 1e-2
LAST_STEP = 1e-6
SHRINK = 0.1
DAMPING = 1e-3
INNER = 0.1
FLAT_ENOUGH = 0.1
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
    best: Tensor


def refine(form: Form, start: Point, ledger: Ledger, max_steps: int, first_step: float) -> None:
    """Record ever better points in `ledger`, whose open members are those of `form`."""
    size = form.balance(start)
    inner = _Inner(
        start.x, start, torch.full_like(size, first_step), size, torch.full_like(size[:, 0], torch.inf)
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
    """One Newton step, in place. Returns a candidate if any member took the whole step."""
    step, damping = inner.step / inner.size, DAMPING * inner.step * inner.size
    terms = [block.term for block in form.blocks]
    points = [
        rows.addcmul(step, dual) for rows, dual in zip(form.rows(inner.x), inner.anchor.duals, strict=True)
    ]
    duals = [term.dual(v, step) for term, v in zip(terms, points, strict=True)]
    drag = damping * (inner.x - inner.anchor.x)
    gradient = form.gradient(duals) + drag
    jacobians = [term.jacobian(v, step) for term, v in zip(terms, points, strict=True)]
    change = newton_step(form, jacobians, -gradient, damping)
    moves = [block.apply(change.x, form.n_parts) for block in form.blocks]
    line = _Line(form, points, moves, step, _dot(drag, change.x), damping * _dot(change.x, change.x))

    reached = line.duals(1.0)
    descent = -_dot(gradient, change.x)
    # The linear prediction of the duals is free of the rounding that a small step magnifies.
    predicted = tuple(dual + delta for dual, delta in zip(duals, change.duals, strict=True))
    surprise = _largest(form, reached, predicted)
    progress = _largest(form, reached, inner.anchor.duals)
    settled = surprise <= INNER * progress + 1e-14 / step
    whole = settled | (line.slope(reached, 1.0) <= FLAT_ENOUGH * descent)
    length = 1.0 if whole.all() else line.search(descent, whole)
    inner.x = inner.x + length * change.x
    if not settled.any():
        return None
    anchor = inner.anchor
    inner.anchor = Point(
        torch.where(settled, inner.x, anchor.x),
        tuple(torch.where(settled, new, old) for new, old in zip(predicted, anchor.duals, strict=True)),
    )
    inner.step = torch.where(settled, (inner.step * SHRINK).clamp_min(LAST_STEP), inner.step)
    inner.size = form.balance(inner.anchor)
    return inner.anchor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _largest(form: Form, a: list[Tensor], b: tuple[Tensor, ...]) -> Tensor:
    """The largest difference (B, 1) of two sets of duals, on rows that have weight."""
    gaps = [
        one - other if block.term.mass is None else (one - other) * (block.term.mass > 0)
        for block, one, other in zip(form.blocks, a, b, strict=True)
    ]
    return torch.cat(gaps, -1).abs().amax(-1, keepdim=True)


@dataclass
class _Line:
    """The inner objective along a Newton direction, known by its slope, which only rises."""

    form: Form
    points: list[Tensor]
    moves: list[Tensor]
    step: Tensor
    drag: Tensor
    drag_rate: Tensor

    def duals(self, length: Tensor | float) -> list[Tensor]:
        triples = zip(self.form.blocks, self.points, self.moves, strict=True)
        return [block.term.dual(v + length * move, self.step) for block, v, move in triples]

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
            past = slopes.gather(0, upper)[0] <= FLAT_ENOUGH * descent
            short = slopes.gather(0, upper - 1)[0] >= -FLAT_ENOUGH * descent
            length = torch.where(found, length, torch.where(past | ~short, high, low))
            found = found | past | short
            if found.all():
                break
            grid = low + (high - low) * ticks / _SEARCH_POINTS
        return length
