"""The standard form ``minimise sum_k f_k(A_k x - o_k)``, its points, and their certificate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._support.batched import Batched
from ..terms.base import Block
from ..terms.loss import LossTerm
from ..terms.penalty import PenaltyTerm

# Coefficients below this, in standard units, are rounding noise on an exact zero.
ZERO = 1e-12
# A span of log-odds or log-hazards.
_RUN_OFF = 500.0


@dataclass
class Point(Batched):
    """A primal vector (B, d) and one dual (B, m_k) for each block."""

    x: Tensor
    duals: tuple[Tensor, ...]

    def with_batch(self, count: int) -> "Point":
        return self.map(lambda tensor: tensor if len(tensor) == count else tensor.expand(count, -1))


@dataclass
class Form(Batched):
    """A batch of dimensionless problems.

    The blocks are the `n_losses` losses, then the penalties, then the constraint if there is one.
    x holds `n_parts` coefficients and then the free variables. `strength` (B, 1) is the size of the
    penalties' duals, 0 without a penalty; it alone is never shared, and so gives the batch size.
    """

    blocks: tuple[Block[Any], ...]
    n_losses: int
    n_parts: int
    size: int
    strength: Tensor

    def __len__(self) -> int:
        return self.strength.shape[0]

    def with_batch(self, count: int) -> "Form":
        return self if len(self) == count else replace(self, strength=self.strength.expand(count, 1))

    def dense(self) -> "Form":
        return replace(self, blocks=tuple(block.dense() for block in self.blocks))

    def scaled(self, factor: Tensor) -> "Form":
        """The form at `factor` (B or 1, 1) times its lambda."""
        blocks = list(self.blocks)
        for index in self.penalties:
            blocks[index] = replace(blocks[index], term=blocks[index].term.scaled(factor))
        return replace(self, blocks=tuple(blocks), strength=self.strength * factor)

    @property
    def device(self) -> torch.device:
        return self.strength.device

    @property
    def penalties(self) -> range:
        """The positions of the penalties among the blocks."""
        return range(self.n_losses, len(self.blocks) - self.blocks[-1].term.is_constraint)

    @property
    def loss(self) -> LossTerm:
        """The first, which is the only one unless the samples are in blocks."""
        return self.blocks[0].term

    def penalty(self, index: int) -> PenaltyTerm:
        return self.blocks[index].term

    @property
    def has_proxes(self) -> bool:
        """Whether Douglas-Rachford applies."""
        return all(block.term.has_prox for block in self.blocks)

    @property
    def is_shared(self) -> bool:
        """Whether all members have the same operators."""
        return all(block.operator is None or block.operator.shape[0] == 1 for block in self.blocks)

    @property
    def n_rows(self) -> int:
        """The rows of all operators, identities aside."""
        return sum(block.operator.shape[-1] for block in self.blocks if block.operator is not None)

    def origin(self) -> Point:
        widths = (self.n_parts if b.operator is None else b.operator.shape[-1] for b in self.blocks)
        zeros = self.strength.new_zeros
        return Point(zeros(len(self), self.size), tuple(zeros(len(self), width) for width in widths))

    def rows(self, x: Tensor) -> list[Tensor]:
        return [block.rows(x, self.n_parts) for block in self.blocks]

    def gradient(self, duals: Sequence[Tensor]) -> Tensor:
        """``sum_k A_k' W_k u_k`` over as many blocks as there are duals."""
        pairs = zip(self.blocks, duals, strict=False)
        return reduce(torch.add, (block.pull(dual, self.size) for block, dual in pairs))

    def dual_size(self, point: Point) -> Tensor:
        """The size (B, 1) of the duals, at most 1. Its inverse is the step that weighs them as x."""
        size = self.strength
        for block, dual in zip(self.blocks[: self.n_losses], point.duals, strict=False):
            assert block.term.mass is not None
            size = size.maximum((dual.abs() * block.term.mass).sum(-1, keepdim=True))
        return size.clamp(1e-100, 1).masked_fill(self.strength == 0, 1)


def extent(point: Point) -> Tensor:
    """The unit (B, 1) of errors in x: 1, unless x is so large that its own rounding would exceed them."""
    return (point.x.abs().amax(-1, keepdim=True) / 100).clamp_min(1)


def certificate_step(form: Form, point: Point) -> Tensor:
    """The step (B, 1) of a prox that weighs the duals as x."""
    return extent(point) / form.dual_size(point)


def residual(form: Form, point: Point) -> Tensor:
    """The certificate (B,): the largest violation of a KKT condition, relative to the size of the duals.

    The conditions are ``sum_k A_k' W_k u_k = 0`` and ``u_k = dual_k(A_k x - o_k + step u_k)``. They
    hold at a solution and nowhere else, and they ask nothing of a term but its prox.
    """
    size = form.dual_size(point)
    step = extent(point) / size
    errors = [form.gradient(point.duals)]
    for block, rows, dual in zip(form.blocks, form.rows(point.x), point.duals, strict=True):
        error = block.term.dual(block.term.pushed(rows, step, dual), step) - dual
        if block.term.mass is not None:
            # A sample of little weight may have a dual far above `size`, whose rounding alone would fail.
            error = error * (block.term.mass > 0) * size / size.maximum(dual.abs().clamp_max(1))
        errors.append(error)
    worst = torch.cat(errors, -1).abs().amax(-1, keepdim=True) / size
    return worst.squeeze(-1).nan_to_num(torch.inf, torch.inf)


def has_run_off(form: Form, point: Point) -> Tensor:
    """Which members (B,) are unpenalised likelihoods whose predictions have left every plausible range."""
    block = form.blocks[0]
    rows = block.apply(point.x, form.n_parts) * (1 if block.term.mass is None else block.term.mass > 0)
    return (rows.amax(-1) - rows.amin(-1) > _RUN_OFF) & (form.strength[:, 0] == 0) & (not form.has_proxes)


def snap(x: Tensor) -> Tensor:
    """Turn rounding noise into exact zeros."""
    return x.masked_fill(x.abs() <= ZERO, 0)
