"""Huber's loss or a free scale near a linear program, by Mehrotra's interior-point method.

There the support is about as large as the count of inliers, and methods that change a pattern take a step
for each change. This one takes about twelve in all. The optimality conditions are

    A'W u + v + ridge x + C nu = 0        C'x = 0

and pair each bounded dual with what it pushes:

    |v| <= l1                     pushes x
    |sum_i w_i u_i² / 2| <= 1/2   pushes the scale, which is thus one more coefficient
    |u| <= knee                   pushes the mean shift, rows - scale u

Each bound's push times its slack is held at a barrier, which falls towards 0.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...prox._scalar import nonzero_or_one
from ...terms.base import times
from ..dense import with_zero_row
from .smooth import SmoothForm
from .system import Solve, support_system

_MOST_STEPS = 40
# The host looks whether all are done from this step on.
_LEAST_STEPS = 8
# At this mean of push times slack the pattern is clear. Far below it, the system is too ill conditioned.
_LAST_BARRIER = 1e-13
_TO_THE_BOUND = 0.999
# Noise gives a standard column a gradient of 1/sqrt(n). Below this share of that, most samples get a part.
_BELOW_NOISE = 0.7
# Every step here takes all columns. With more of them for each row than this, a support is the cheaper way.
_WIDEST = 30


class _Move(NamedTuple):
    """Of x with the scale and the multiplier, of the duals, and of the slacks and pushes."""

    unknowns: Tensor
    duals: Tensor
    pairs: Tensor


class _Interior:
    """`duals` (B, m) are v, the scale's and u. `pairs` (B, 4, m) are the slacks of their upper and lower
    bounds, and then those bounds' pushes. `unknowns` are x, the scale and the multiplier."""

    def __init__(self, smooth: SmoothForm) -> None:
        width, n = smooth.shape
        loss = smooth.loss
        count = len(smooth)
        self.size = width + 1
        self.mass = loss.mass
        self.has_free_scale = loss.has_free_scale
        # The scores' mean square is at most 1, so least squares may as well have this knee.
        knee = 2 * nonzero_or_one(loss.mass).rsqrt() if loss.knee is None else loss.knee
        # The last column is minus the scores, along which the scale moves the rows.
        self.columns = torch.constant_pad_nd(smooth.block.dense().matrix.expand(count, -1, -1), (0, 0, 0, 1))
        self.border = with_zero_row(smooth.constraint).expand(count, -1, -1)
        self.smooth = smooth
        l1 = torch.constant_pad_nd(smooth.l1, (0, 1), 0.5)
        self.ridge = None if smooth.ridge is None else torch.constant_pad_nd(smooth.ridge, (0, 1))
        self.is_free = torch.constant_pad_nd(
            torch.ones_like(smooth.l1, dtype=torch.bool), (0, 1), self.has_free_scale
        )
        # A variable without an L1 term gets a bound that nothing uses.
        self.bounds = torch.cat([nonzero_or_one(l1), knee.expand(count, n)], 1)
        self.is_bounded = torch.constant_pad_nd((l1 > 0) & self.is_free, (0, n), True).to(l1.dtype)
        self.is_row = torch.constant_pad_nd(torch.ones_like(loss.mass[:1]), (self.size, 0))
        # A row counts for 1/n.
        self.shares = (1 + (n - 1) * self.is_row).unsqueeze(1)
        self.averaging = (0.5 / self.shares.numel() / self.shares).repeat(1, 1, 2).mT
        self.halves = torch.constant_pad_nd(torch.ones_like(smooth.l1[:1]), (0, 1), 0.5)
        assert smooth.block.offset is not None
        self.response = smooth.block.offset
        self.sides = torch.arange(-1, 2, 2, device=l1.device).view(2, 1)
        slacks = self.bounds.unsqueeze(1).expand(-1, 2, -1)
        pushes = smooth.strength.clamp(1e-3, 1 / n).unsqueeze(1) * self.shares / slacks
        self.pairs = torch.cat([slacks, pushes], 1)
        self.duals = torch.zeros_like(self.bounds)
        scale = torch.full_like(smooth.strength, float(self.has_free_scale))
        # Fixed scales may differ by row, and leave the free one at 0.
        self.fixed = torch.constant_pad_nd(
            loss.first_scale(loss.mass).expand(-1, n) * (not self.has_free_scale), (self.size, 0)
        )
        self.unknowns = torch.constant_pad_nd(scale, (width, self.border.shape[2]))

    def barrier(self, pairs: Tensor) -> Tensor:
        """(B, 1, 1)."""
        return (pairs[:, :2] * pairs[:, 2:]).flatten(1).unsqueeze(1) @ self.averaging

    def step(self, barrier: Tensor, is_going: Tensor) -> None:
        """A first move aims at a barrier of 0. How far it gets sets the barrier of the second."""
        size = self.size
        slacks, pushes = self.pairs.chunk(2, 1)
        x = self.unknowns[:, :size]
        scores = self.duals[:, size:]
        stiffness = pushes / slacks
        torch.neg(scores, out=self.columns[:, -1])
        # Eliminating the duals leaves Newton's system of a smooth problem.
        softness = self.is_bounded / (stiffness.sum(1) + self.fixed).addcmul(self.is_row, x[:, -1:].abs())
        ridge = softness[:, :size] if self.ridge is None else softness[:, :size] + self.ridge
        curved = self.columns * (self.mass * softness[:, size:]).unsqueeze(1)
        solve = support_system(self.columns, curved, ridge, self.border).factorised(self.is_free)
        move = partial(self._move, solve, stiffness, softness, self._left_over())

        pushed = torch.cat([x, times(x, self.columns) - self.response], 1).addcmul(
            self.fixed, self.duals, value=-1
        )
        first = move(pushed, -pushes)
        reached = self.barrier(self.pairs.addcdiv(first.pairs, self._overshoot(first), value=-1))
        target = reached * (reached / barrier).square() * self.shares
        aims = target.addcmul(first.pairs[:, :2], first.pairs[:, 2:], value=-1) / slacks
        second = move(pushed - (aims[:, 0] - aims[:, 1]), aims - pushes)

        # A member whose system has broken down stays where it is.
        length = (is_going / self._overshoot(second) * -_TO_THE_BOUND).nan_to_num(0.0)
        second = _Move(*(part.nan_to_num(0.0, 0.0, 0.0) for part in second))
        self.pairs = self.pairs.addcmul(length, second.pairs)
        self.unknowns = self.unknowns.addcmul(length[:, 0], second.unknowns)
        self.duals = self.duals.addcmul(length[:, 0], second.duals)

    def _left_over(self) -> Tensor:
        """What is left of the equations (B, size + K), apart from the pushes."""
        (x, multiplier), (v, scores) = (t.tensor_split([self.size], 1) for t in (self.unknowns, self.duals))
        force = times(self.mass * scores, self.columns.mT)
        force = v.addcmul(self.halves, force) + times(multiplier, self.border.mT)
        force = force if self.ridge is None else force.addcmul(self.ridge, x)
        if self.smooth.linear is not None:
            force[:, :-1] += self.smooth.linear
        return torch.cat([force, times(x, self.border)], 1)

    def _move(
        self,
        solve: Solve,
        stiffness: Tensor,
        softness: Tensor,
        left_over: Tensor,
        miss: Tensor,
        wish: Tensor,
    ) -> _Move:
        """`miss` is what is pushed less the pushes that are aimed at, and `wish` those less the present
        ones."""
        size = self.size
        miss = softness * miss
        force = miss[:, :size] + times(self.mass * miss[:, size:], self.columns.mT)
        rhs = left_over + torch.constant_pad_nd(force, (0, self.border.shape[2]))
        unknowns = -solve(rhs.unsqueeze(1))[:, 0]
        duals = miss.addcmul(
            softness, torch.cat([unknowns[:, :size], times(unknowns[:, :size], self.columns)], 1)
        )
        slacks = self.sides * duals.unsqueeze(1)
        return _Move(unknowns, duals, torch.cat([slacks, wish.addcmul(stiffness, slacks, value=-1)], 1))

    def _overshoot(self, move: _Move) -> Tensor:
        """Minus the divisor (B, 1, 1) of the move that keeps all slacks and pushes above 0."""
        return (move.pairs / self.pairs).amin((1, 2), keepdim=True).clamp_max(-1)


def is_nearly_linear(smooth: SmoothForm) -> bool:
    """Whether all members will all but interpolate: the table is wide, and the penalty below a gradient's
    noise."""
    width, n = smooth.shape
    if not smooth.loss.has_free_scale or smooth.ridge is not None or not n < width <= _WIDEST * n:
        return False
    return bool(((smooth.strength > 0) & (smooth.strength < _BELOW_NOISE / n**0.5)).all())


def interior_point(smooth: SmoothForm) -> tuple[Tensor, ...]:
    """x near the solution, with exact zeros; the scores; and the multiplier."""
    method = _Interior(smooth)
    for step in range(_MOST_STEPS):
        barrier = method.barrier(method.pairs)
        is_going = barrier > _LAST_BARRIER
        if step >= _LEAST_STEPS and not is_going.any():
            break
        method.step(barrier, is_going)
    width = method.size - 1
    x = method.unknowns[:, :width]
    multiplier = method.unknowns[:, width + 1 :]
    # A coefficient is 0 where its dual is farther from its bound than it is from 0.
    is_zero = (smooth.l1 > 0) & (x.abs() * smooth.l1 < smooth.l1 - method.duals[:, :width].abs())
    found = (x.masked_fill(is_zero, 0), method.duals[:, width + 1 :], multiplier)
    return tuple(values.nan_to_num(0.0, 0.0, 0.0) for values in found)
