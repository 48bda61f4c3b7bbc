"""A form with one smooth loss and entrywise penalties, and its points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.batched import Batched, gather
from ...terms.base import Block, times
from ...terms.loss import SmoothLoss
from ...terms.penalty import Levels
from ..form import Form, Point


@dataclass
class SmoothForm(Batched):
    """A form, read as ``loss(A x - offset) + l1'|x| + ridge'x²/2 + linear'x`` under ``C'x = 0``.

    `block` has the loss, A and the offset. `l1` is (B, d), and `constraint` is C, (B or 1, d, K), where K
    may be 0. `strength` is the form's.
    """

    block: Block
    l1: Tensor
    ridge: Tensor | None
    linear: Tensor | None
    constraint: Tensor
    strength: Tensor

    @classmethod
    def of(cls, form: Form) -> "SmoothForm | None":
        """None if the form is not of this kind."""
        first, last = form.blocks[0], form.blocks[-1]
        penalties = [form.blocks[index] for index in form.penalties]
        found = [levels for b in penalties if b.operator is None and (levels := b.term.levels()) is not None]
        if first.term.smooth() is None or form.n_losses > 1 or len(found) < len(penalties):
            return None
        padding = (0, form.size - form.n_parts)
        l1, ridge, linear = (
            t if t is None else torch.constant_pad_nd(t, padding) for t in Levels.total(found)
        )
        l1 = form.strength.new_zeros(1, form.size) if l1 is None else l1
        constraint = last.matrix if last.term.is_constraint else l1.new_zeros(1, form.size, 0)
        return cls(first, l1.expand(len(form), -1), ridge, linear, constraint, form.strength)

    def __len__(self) -> int:
        return self.l1.shape[0]

    @property
    def loss(self) -> SmoothLoss:
        assert isinstance(self.block.term, SmoothLoss)
        return self.block.term

    @property
    def shape(self) -> tuple[int, int]:
        """The counts of variables and of rows."""
        return self.l1.shape[1], self.loss.mass.shape[1]

    def rows(self, x: Tensor) -> Tensor:
        return self.block.rows(x, 0)

    def gap(self, x: Tensor) -> Tensor:
        """C'x, (B, K)."""
        return times(x, self.constraint)

    def gradient(self, x: Tensor, score: Tensor, multiplier: Tensor) -> Tensor:
        """The gradient (B, d) of the Lagrangian without its L1 term."""
        gradient = self.block.pull(score, self.shape[0]) + times(multiplier, self.constraint.mT)
        if self.ridge is not None:
            gradient = gradient + self.ridge * x
        return gradient if self.linear is None else gradient + self.linear

    def penalty(self, x: Tensor) -> Tensor:
        """Its value, (B, 1)."""
        each = self.l1 * x.abs()
        if self.ridge is not None:
            each = each + self.ridge * x * x / 2
        if self.linear is not None:
            each = each + self.linear * x
        return each.sum(-1, keepdim=True)

    def ridge_on(self, columns: Tensor) -> Tensor | None:
        return None if self.ridge is None else gather(self.ridge, columns)

    def multiplier_of(self, point: Point) -> Tensor:
        return point.duals[-1] if self.constraint.shape[-1] else point.x.new_zeros(len(point.x), 0)

    def scale_of(self, point: Point) -> Tensor:
        """The free scale (B, 1) at a solution: the inliers' residuals over their scores."""
        if not self.loss.has_free_scale:
            return torch.ones_like(point.x[:, :1])
        score = point.duals[0]
        weighted = self.loss.inlier_mass(score) * score
        energy = (weighted * score).sum(-1, keepdim=True)
        return (weighted * self.rows(point.x)).sum(-1, keepdim=True) / energy.clamp_min(1e-300)

    def as_point(self, form: Form, x: Tensor, score: Tensor, multiplier: Tensor) -> Point:
        """A point of `form`: the L1 terms' duals balance the gradient as far as they can."""
        p = form.n_parts
        subgradient = (-self.gradient(x, score, multiplier) / self.l1).nan_to_num(0.0).clamp(-1, 1)
        duals = [score]
        for index in form.penalties:
            levels = form.penalty(index).levels()
            assert levels is not None
            pairs = zip(levels, (subgradient[:, :p], x[:, :p], torch.ones_like(x[:, :1])), strict=True)
            shares = [level * factor for level, factor in pairs if level is not None]
            duals.append(sum(shares[1:], shares[0]))
        return Point(x, (*duals, multiplier)[: len(form.blocks)])
