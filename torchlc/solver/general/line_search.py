"""A batched line search on the inner problem of `newton.py`, which is convex and known by its slope."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..form import Form

# A length is accepted where the slope is within this share of the slope at 0.
_FLAT_ENOUGH = 0.1
_POINTS = 8
_STAGES = 7


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


@dataclass
class Line:
    """Each block's point and its move at length 1, and the damping's slope and curvature (B, 1)."""

    form: Form
    points: list[Tensor]
    moves: list[Tensor]
    steps: list[Tensor]
    drag: Tensor
    drag_rate: Tensor

    def _evaluate(self, lengths: Tensor) -> tuple[list[Tensor], Tensor]:
        """The duals and the slope at lengths (T, B or 1, 1)."""
        duals = []
        slopes = [self.drag + lengths * self.drag_rate]
        for block, v, move, step in zip(self.form.blocks, self.points, self.moves, self.steps, strict=True):
            duals.append(block.term.dual(v.addcmul(lengths, move), step))
            slopes.append(dot(duals[-1], move if block.term.mass is None else move * block.term.mass))
        return duals, reduce(torch.add, slopes)

    def try_whole(self, descent: Tensor) -> tuple[list[Tensor], Tensor]:
        """The duals at length 1, and whether that length is good. `descent` is minus the slope at 0."""
        duals, (halfway, end) = self._evaluate(descent.new_tensor([0.5, 1.0])[:, None, None])
        # The slope only rises, so these two bound the change of the objective from above.
        return [dual[1] for dual in duals], (end <= _FLAT_ENOUGH * descent) & (halfway + end <= 0)

    def search(self, descent: Tensor, whole: Tensor) -> Tensor:
        """A length (B, 1) near the minimum that lowers the objective; 1 where `whole` is set.

        It prefers to stop just past a kink, so that the next Newton step sees that kink.
        """
        ticks = torch.arange(_POINTS + 1, dtype=descent.dtype, device=descent.device)[:, None, None]
        grid = (4 ** (ticks - _POINTS) * (ticks > 0)).expand(-1, *descent.shape)
        length = torch.ones_like(descent)
        found = whole
        change = torch.zeros_like(descent)
        for _ in range(_STAGES):
            slopes = self._evaluate(grid)[1]
            bounds = change + (slopes * grid.diff(dim=0, prepend=grid[:1])).cumsum(0)
            upper = (slopes < 0).sum(0, keepdim=True).clamp(1, _POINTS)
            bracket = torch.cat([upper - 1, upper])
            (low, high), (before, after), (change, bound) = (
                t.gather(0, bracket) for t in (grid, slopes, bounds)
            )
            past = (after <= _FLAT_ENOUGH * descent) & (bound < 0)
            short = (before >= -_FLAT_ENOUGH * descent) & ~past
            length = torch.where(found, length, torch.where(short, low, high))
            found = found | past | short
            if found.all():
                break
            grid = low + (high - low) * ticks / _POINTS
        return length

    def distance(self, a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
        """The largest difference (B, 1) of two sets of duals, in units of x, on rows that have weight."""
        gaps = [
            (one - other) * (step if block.term.mass is None else step * (block.term.mass > 0))
            for block, step, one, other in zip(self.form.blocks, self.steps, a, b, strict=True)
        ]
        return torch.cat(gaps, -1).abs().amax(-1, keepdim=True)
