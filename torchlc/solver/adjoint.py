"""The adjoint of a regular fit of the default model, in closed form.

With a scale above 0 and a pattern that determines the coefficients, the Hessian in (x, sigma) is
``sum_i w_i (a_i, -score_i)(a_i, -score_i)' / sigma`` over the inliers, on the support.
"""

import torch
from torch import Tensor

from .._support.memory import chunks
from ..terms.batched import gather, take
from ..terms.norms import AbsoluteTerm
from .dense import bordered, first
from .driver import workspace
from .form import ZERO, Form, Point
from .pattern import LEAST_PIVOT


def solve_adjoint(
    form: Form, point: Point, weight: Tensor, rhs: Tensor, memory: int
) -> tuple[Tensor, Tensor] | None:
    """For the inliers' `weight` (B, n) and `rhs` (B, d + 1): the solution over sigma, and its x's
    image (B, n) under the design. None if a member is nearly singular."""
    pieces = chunks(len(form), workspace(form), memory)
    if len(pieces) == 1:
        return _solve(form, point, weight, rhs)
    parts = []
    for piece in pieces:
        if (part := _solve(form.take(piece), point.take(piece), take(weight, piece), rhs[piece])) is None:
            return None
        parts.append(part)
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def _solve(form: Form, point: Point, weight: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor] | None:
    loss, penalty, *others = form.blocks
    assert isinstance(penalty.term, AbsoluteTerm) and loss.operator is not None
    level = torch.constant_pad_nd(penalty.term.level, (0, form.size - form.n_parts))
    columns, real = first(point.x.logical_or(level == 0))
    size, kept = columns.shape[-1], real.unsqueeze(-1)
    design = gather(loss.operator, columns).mul_(kept)
    rows = torch.cat([design, -point.duals[0].unsqueeze(1)], 1)
    matrix = (rows * weight.unsqueeze(1)) @ rows.mT
    matrix.diagonal(dim1=-2, dim2=-1)[:, :size].add_(~real)
    target = torch.cat([rhs.gather(-1, columns).mul_(real), rhs[:, -1:]], -1)
    for block in others:
        assert block.operator is not None
        border = torch.constant_pad_nd(gather(block.operator, columns).mul_(kept), (0, 0, 0, 1))
        idle = border.abs().sum(1) < ZERO
        matrix = bordered(matrix, border, torch.diag_embed(idle.double()))
        target = torch.constant_pad_nd(target, (0, idle.shape[-1]))
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    if not factors.diagonal(dim1=-2, dim2=-1).abs().min() > LEAST_PIVOT:
        return None
    solution = torch.linalg.lu_solve(factors, pivots, target.unsqueeze(-1)).mT
    whole = torch.zeros_like(rhs).scatter_(-1, columns, solution[:, 0, :size])
    whole[:, -1] = solution[:, 0, size]
    return whole, (solution[..., :size] @ design).squeeze(1)
