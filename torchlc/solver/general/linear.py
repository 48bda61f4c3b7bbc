"""The linearised optimality conditions, for Newton steps and for derivatives.

With J_k the Jacobian of block k's dual and ``K_k = I - coupling J_k``, the system is::

    sum_k A_k' W_k du_k + damping dx = g
    J_k A_k dx - K_k du_k            = e_k

A row where K vanishes is *hard*: it sits in a kink, fixes ``A dx`` and frees its dual. Hard rows of an
identity block remove columns, the other hard rows border the matrix, and all soft rows are eliminated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from ..._support.batched import gather
from ..._support.memory import require_memory
from ...prox._scalar import nonzero_or_one
from ...terms.base import Block, Jacobian, times
from ...terms.loss import ProxFreeLoss
from ...terms.penalty import PenaltyTerm
from ..dense import bordered, first, is_solved, solve_damped, solve_symmetric
from ..form import Form, Point

_HARD = 1e-10
_FLAT = 1e-7


class _Rows:
    """One block's part in the system, in the eigenbasis of its Jacobian if it has one."""

    def __init__(self, form: Form, block: Block, jacobian: Jacobian, coupling: Tensor | None) -> None:
        self.jacobian = jacobian
        self.block = block
        self.root_mass = None if block.term.mass is None else block.term.mass.sqrt()
        self.outer_root = None
        if jacobian.rotation is not None:
            self.block = Block(PenaltyTerm(), self._rotated(form, block, jacobian.rotation))
            self.outer_root = self.root_mass
            self.root_mass = None
        self.hard = None
        self.gain = None
        self.curvature = jacobian.slope
        if coupling is not None:
            keep = 1 - coupling * jacobian.slope
            self.hard = keep < _HARD
            self.gain = keep.reciprocal().masked_fill(self.hard, 0)
            self.curvature = jacobian.slope * self.gain

    def _rotated(self, form: Form, block: Block, rotation: Tensor) -> Tensor:
        if block.operator is None:
            return torch.constant_pad_nd(rotation, (0, 0, 0, form.size - form.n_parts))
        return block.matrix @ (rotation if self.root_mass is None else self.root_mass[..., None] * rotation)

    def into_basis(self, rows: Tensor) -> Tensor:
        if self.jacobian.rotation is None:
            return rows
        return times(rows if self.outer_root is None else rows * self.outer_root, self.jacobian.rotation)

    def out_of_basis(self, rows: Tensor) -> Tensor:
        if self.jacobian.rotation is None:
            return rows
        rows = times(rows, self.jacobian.rotation.mT)
        return rows if self.outer_root is None else rows / nonzero_or_one(self.outer_root)

    def across(self, rows: Tensor) -> Tensor:
        """(I - P) rows."""
        return (
            rows
            if self.jacobian.direction is None
            else rows - self.jacobian.along(rows, self.block.term.mass)
        )

    def response(self, dx: Tensor, n_parts: int) -> Tensor:
        """The change of the soft rows' duals with x."""
        moved = self.block.apply(dx, n_parts)
        if self.jacobian.at is not None:
            return self.score_change(moved.unsqueeze(1)).squeeze(1)
        return self.curvature * self.across(moved)

    def score_change(self, directions: Tensor) -> Tensor:
        """For a loss without a prox, along `directions` (B or 1, k, m)."""
        term = cast(ProxFreeLoss, self.block.term)
        at = cast(Tensor, self.jacobian.at)
        return term.score_change(directions.expand(len(at), -1, -1), at, term.score(at, at))

    def soft_dual(self, error: Tensor) -> Tensor:
        """``-K⁺ e``."""
        assert self.gain is not None
        across = self.across(error)
        return across - error - self.gain * across


@dataclass
class _Reduced:
    """``[[diag + dense + factor factor', border], [border', 0]]`` on the kept columns."""

    diagonal: Tensor
    dense: Tensor | None
    factor: Tensor
    border: Tensor

    def matrix(self) -> Tensor:
        size = self.diagonal.shape[-1]
        require_memory(
            3 * size * size,
            self.diagonal.device,
            f"A system in {size:,} coefficients",
            "Raise lam or filter the parts.",
        )
        matrix = self.factor @ self.factor.mT
        matrix.diagonal(dim1=-2, dim2=-1).add_(self.diagonal)
        return matrix if self.dense is None else matrix.add_(self.dense)

    def is_wide(self) -> bool:
        """Whether a ridge curves so many columns that the rows are the smaller side."""
        size = self.diagonal.shape[-1]
        n_rows = self.factor.shape[-1] + self.border.shape[-1]
        if self.dense is not None or size <= 2 * n_rows:
            return False
        return n_rows + int((self.diagonal <= _FLAT).sum(-1).max()) < size / 2


def _reduce(
    form: Form, blocks: list[_Rows], columns: Tensor | None, real: Tensor | None
) -> tuple[_Reduced, list[Tensor]]:
    """The matrix without its border, and each operator on the kept columns."""

    def pick(values: Tensor) -> Tensor:
        values = torch.constant_pad_nd(values, (0, form.size - form.n_parts))
        return values if columns is None or real is None else gather(values, columns) * real

    diagonal: Tensor | float = 0.0
    dense = None
    factors = []
    operators = []
    for rows in blocks:
        jacobian = rows.jacobian
        if rows.block.operator is None:
            diagonal = diagonal + pick(rows.curvature)
            if jacobian.direction is not None and jacobian.groups is not None:
                assert jacobian.groups.codes is not None
                vector = pick(jacobian.direction * rows.curvature.sqrt())
                codes = pick(jacobian.groups.codes)
                outer = vector[:, :, None] * vector[:, None] * (codes[:, :, None] == codes[:, None])
                dense = -outer if dense is None else dense - outer
            continue
        if columns is None or real is None:
            operator = rows.block.matrix
        else:
            operator = rows.block.on_columns(columns).mul_(real[..., None])
        operators.append(operator)
        if jacobian.at is not None:
            hessian = (
                rows.score_change(operator) * cast(Tensor, rows.block.term.mass)[:, None]
            ) @ operator.mT
            dense = hessian if dense is None else dense + hessian
            factors.append(hessian.new_zeros(*hessian.shape[:-1], 1))
            continue
        root = rows.curvature.sqrt() if rows.root_mass is None else rows.curvature.sqrt() * rows.root_mass
        factors.append(rows.across(operator.transpose(0, 1)).transpose(0, 1) * root[:, None])
    factor = torch.cat(factors, -1)
    return _Reduced(diagonal + torch.zeros_like(factor[..., 0]), dense, factor, factor[..., :0]), operators


def _solve_wide(system: _Reduced, g: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Eliminate the curved columns, so that nothing of size p by p is formed."""
    flat = system.diagonal <= _FLAT
    columns, real = first(flat)
    inverse = system.diagonal.reciprocal().masked_fill(flat, 0)
    rows = torch.cat([system.factor, system.border], -1)
    n_soft = system.factor.shape[-1]
    corner = -(rows * inverse[..., None]).mT @ rows
    corner.diagonal(dim1=-2, dim2=-1)[:, :n_soft] -= 1
    matrix = bordered(
        torch.diag_embed(system.diagonal.gather(-1, columns) * real + ~real),
        gather(rows, columns) * real[..., None],
        corner,
    )
    below = torch.constant_pad_nd(targets, (n_soft, 0)) - times(g * inverse, rows)
    unit = matrix.diagonal(dim1=-2, dim2=-1).abs().clamp_min(1).rsqrt()
    matrix = matrix * unit[:, :, None] * unit[:, None]
    rhs = (torch.cat([g.gather(-1, columns) * real, below], -1) * unit)[..., None]
    solution = solve_symmetric(matrix, rhs)
    kept, duals = (solution[..., 0] * unit).tensor_split([columns.shape[-1]], -1)
    dx = (inverse * (g - times(duals, rows.mT))).scatter_add_(-1, columns, kept * real)
    return dx, duals[:, n_soft:], is_solved(matrix, rhs, solution)


def _solve_bordered(system: _Reduced, g: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """dx on the kept columns, the hard rows' duals, and whether the solve passed its check."""
    size = g.shape[-1]
    if system.border.shape[-1] > size:
        # More hard rows than columns, as at a scale of 0 with tied responses: keep their span.
        basis, triangle = torch.linalg.qr(system.border.mT)
        dx, duals, solved = _solve_bordered(replace(system, border=triangle.mT), g, times(targets, basis))
        return dx, times(duals, basis.mT), solved
    if system.is_wide():
        return _solve_wide(system, g, targets)
    matrix = system.matrix()
    # Equilibrate, so that a tiny scale or group norm does not pass for a singular matrix.
    unit = matrix.diagonal(dim1=-2, dim2=-1).clamp_min(1).rsqrt()
    idle = system.border.abs().sum(1) < 1e-12
    border = system.border * unit[..., None]
    row_unit = (
        nonzero_or_one(border.norm(dim=1).amax(-1, keepdim=True)).reciprocal() * ~idle
        if idle.numel()
        else idle.to(g.dtype)
    )
    matrix = bordered(
        matrix * unit[:, :, None] * unit[:, None],
        border * row_unit[:, None],
        torch.diag_embed(-idle.to(g.dtype)),
    )
    unit = torch.cat([unit, row_unit], -1)
    rhs = (torch.cat([g, targets], -1) * unit)[..., None]
    solution = solve_symmetric(matrix, rhs)
    dx, duals = (solution[..., 0] * unit).tensor_split([size], -1)
    return dx, duals, is_solved(matrix, rhs, solution)


def newton_step(form: Form, jacobians: Sequence[Jacobian], g: Tensor, damping: Tensor) -> Point:
    """Solve the system without coupling or errors: ``(sum_k A_k' W_k J_k A_k + damping) dx = g``."""
    blocks = [_Rows(form, *pair, None) for pair in zip(form.blocks, jacobians, strict=True)]
    system, _ = _reduce(form, blocks, None, None)
    system.diagonal += damping
    dx = _solve_wide(system, g, g[:, :0])[0] if system.is_wide() else solve_damped(system.matrix(), g)
    dx = dx.nan_to_num(0.0, 0.0, 0.0)
    return Point(dx, tuple(rows.out_of_basis(rows.response(dx, form.n_parts)) for rows in blocks))


def solve_coupled(
    form: Form, jacobians: Sequence[Jacobian], rhs: Point, coupling: Tensor
) -> tuple[Point, Tensor]:
    """Solve the undamped system for g and e in `rhs`. Also says (B,) whether its residual passed."""
    blocks = [_Rows(form, *pair, coupling) for pair in zip(form.blocks, jacobians, strict=True)]
    errors = [rows.into_basis(error) for rows, error in zip(blocks, rhs.duals, strict=True)]
    pairs = list(zip(blocks, errors, strict=True))
    n_parts = form.n_parts

    dx = torch.zeros_like(rhs.x)
    pinned = torch.zeros_like(rhs.x, dtype=torch.bool)
    owned = {}
    for index, (rows, error) in enumerate(pairs):
        if rows.block.operator is None and rows.hard is not None:
            owned[index] = rows.hard & ~pinned[:, :n_parts]
            dx[:, :n_parts] += coupling * error * owned[index]
            pinned[:, :n_parts] |= rows.hard
    duals = [rows.soft_dual(error) + rows.response(dx, n_parts) for rows, error in pairs]

    def shortfall() -> Tensor:
        return rhs.x - sum(rows.block.pull(dual, form.size) for rows, dual in zip(blocks, duals, strict=True))

    columns, real = first(~pinned)
    system, operators = _reduce(form, blocks, columns, real)
    system.diagonal += ~real
    borders = []
    targets = []
    places = []
    with_operator = [index for index, rows in enumerate(blocks) if rows.block.operator is not None]
    for index, operator in zip(with_operator, operators, strict=True):
        rows, error = pairs[index]
        assert rows.hard is not None
        root = torch.ones_like(error) if rows.root_mass is None else rows.root_mass.expand_as(error)
        where, is_hard = first(rows.hard & (root > 0))
        root = root.gather(-1, where) * is_hard
        borders.append(operator.gather(-1, where[:, None].expand(-1, operator.shape[1], -1)) * root[:, None])
        targets.append((coupling * error - rows.block.apply(dx, n_parts)).gather(-1, where) * root)
        places.append((index, where, is_hard / nonzero_or_one(root)))
    system.border = torch.cat(borders, -1)

    kept, hard, solved = _solve_bordered(
        system, shortfall().gather(-1, columns) * real, torch.cat(targets, -1)
    )
    change = torch.zeros_like(dx).scatter_(-1, columns, kept * real)
    duals = [dual + rows.response(change, n_parts) for rows, dual in zip(blocks, duals, strict=True)]
    for (index, where, unit), piece in zip(
        places, hard.split_with_sizes([t.shape[-1] for t in targets], -1), strict=True
    ):
        duals[index].scatter_add_(-1, where, piece * unit)
    left = shortfall()[:, :n_parts]
    for index, mask in owned.items():
        duals[index] += left * mask
    return Point(
        dx + change, tuple(rows.out_of_basis(dual) for rows, dual in zip(blocks, duals, strict=True))
    ), solved
