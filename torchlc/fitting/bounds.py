"""Whether bounds and constraints can be met together, and whether they leave more than the empty model."""

import torch
from torch import Tensor

from .._support.batched import join
from .._support.checks import plain
from .._support.groups import Groups
from .._support.internals import is_under_transform
from ..exceptions import DataWarning, is_quiet, warn
from ..penalties.bounds import Box, check_order
from ..solver.form import Form
from ..solver.options import DouglasRachford
from ..solver.routes import minimise
from ..terms.base import Block
from ..terms.bounds import BoundedTerm
from ..terms.perspective import PerspectiveTerm
from .constraints import orthonormal_constraints
from .problem import Problem

# Relative to the bounds. A smaller miss is rounding.
_MISS = 1e-9


@torch.no_grad()
def check_bounds(problem: Problem) -> None:
    assert problem.bounds is not None
    check_order(problem.bounds.lower, problem.bounds.upper)
    # The other checks may need a fit, which no transform of `torch.func` can follow.
    if is_under_transform() or not len(problem):
        return
    box = _with_infinite_weights(problem, problem.bounds.map(Tensor.detach))
    if not box.holds_zero and not (is_met := _can_be_met(problem, box)).all():
        raise ValueError(
            f"Bounds cannot be met together with the constraints{_which(~is_met)}. Under a zero sum, the "
            "lower bounds must sum to 0 or less, and the upper ones to 0 or more. Widen them, or pass "
            "other constraints."
        )
    if not is_quiet() and (is_stuck := _allows_only_zero(problem, box)).any():
        warn(
            f"Bounds and the constraints leave only the empty model{_which(is_stuck)}. Under a zero sum, a "
            "part can rise only if another falls. Leave some parts without a bound, to serve as the "
            "reference, or pass constraints=None.",
            DataWarning,
        )


def _which(members: Tensor) -> str:
    return f" in fit {int(members.nonzero()[0])} of the batch" if len(members) > 1 else ""


def _with_infinite_weights(problem: Problem, box: Box) -> Box:
    """Such a weight holds its part at 0."""
    for summand in problem.penalty if problem.has_infinite_weights else ():
        if not (summand.is_plain and isinstance(summand.weights, Tensor)):
            continue
        is_held = summand.weights.isinf()
        is_held = is_held if summand.groups is None else summand.groups.spread(is_held)
        if plain(is_held & ((box.lower > 0) | (box.upper < 0))).any():
            raise ValueError(
                "Bounds keep a part off 0, which an infinite weight holds there. Drop one of the two."
            )
        box = Box(torch.where(is_held, 0.0, box.lower), torch.where(is_held, 0.0, box.upper))
    return box


def _can_be_met(problem: Problem, box: Box) -> Tensor:
    """(B or 1,)."""
    nearest = torch.zeros_like(box.lower[:1]).clamp(box.lower, box.upper)
    unit = nearest.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    box = box.divided(unit)
    if isinstance(problem.constraints, str):
        return (box.lower.sum(-1) <= _MISS) & (box.upper.sum(-1) >= -_MISS)
    if (matrix := orthonormal_constraints(problem)) is None:
        return torch.ones_like(unit[:, 0], dtype=torch.bool)
    return _least_miss(matrix.detach(), matrix.new_zeros(1, matrix.shape[2]), box) <= _MISS


def _allows_only_zero(problem: Problem, box: Box) -> Tensor:
    """(B or 1,)."""
    holds_zero = ((box.lower <= 0) & (box.upper >= 0)).all(-1)
    may_rise, may_fall = torch.broadcast_tensors(box.upper > 0, box.lower < 0)
    is_open = may_rise | may_fall
    if problem.constraints is None:
        return holds_zero & ~is_open.any(-1)
    if isinstance(problem.constraints, str):
        return holds_zero & ~(may_rise.any(-1) & may_fall.any(-1) & (is_open.sum(-1) > 1))
    is_free = may_rise & may_fall
    if (is_free.sum(-1) > problem.constraints.shape[2]).all():
        return torch.zeros_like(holds_zero)
    matrix = orthonormal_constraints(problem)
    assert matrix is not None
    matrix = matrix.detach()
    has_free_direction = torch.linalg.matrix_rank(matrix * is_free[..., None], atol=_MISS) < is_free.sum(-1)
    # Any other direction moves some part the one way that it may go.
    ways = (may_rise.double() - may_fall.double()).unsqueeze(2)
    wanted = torch.constant_pad_nd(matrix.new_ones(1, 1), (matrix.shape[2], 0))
    cone = Box(
        torch.where(may_fall, -torch.inf, 0.0).double(), torch.where(may_rise, torch.inf, 0.0).double()
    )
    return holds_zero & ~has_free_direction & (_least_miss(join([matrix, ways], 2), wanted, cone) > _MISS)


def _least_miss(matrix: Tensor, wanted: Tensor, box: Box) -> Tensor:
    """``max |C'b - wanted|`` (B,) at the b in the box that comes nearest, for C (B or 1, p, K)."""
    p, count = matrix.shape[1:]
    one = matrix.new_ones(1, 1)
    squares = PerspectiveTerm(one.expand(1, count) / count, Groups(), one, None, one)
    bounds = BoundedTerm.of(None, box.lower, box.upper, False)
    strength = one.expand(max(len(matrix), len(box.lower), len(box.upper)), 1)
    form = Form((Block(squares, matrix, wanted), Block(bounds)), 1, p, p, strength)
    point = minimise(form, DouglasRachford().settings(keep_graph=False)).point
    return form.blocks[0].rows(point.x, p).abs().amax(-1)


def within_bounds(coef: Tensor, box: Box, is_kept: Tensor | None) -> Tensor:
    """The coefficients (B, p) or (B, K, p), with their gradients, and without the rounding at their bounds.

    The members that are not `is_kept` (B,) were masked, and stay 0.
    """
    box = box.map(lambda bound: bound.detach().view(len(bound), *[1] * (coef.ndim - 2), -1))
    exact = box.snapped(coef.detach())
    if is_kept is not None:
        exact = exact * is_kept.view(-1, *[1] * (coef.ndim - 1))
    return exact + (coef - coef.detach())
