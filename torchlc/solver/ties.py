"""Of many solutions, the one of least norm. That choice depends on neither the batch nor the start."""

import torch
from torch import Tensor

from .._support.checks import plain
from ..terms.batched import gather
from .dense import first
from .form import ZERO, Form, Point
from .ledger import Outcome
from .support import SmoothForm

# Columns are dependent below this singular value, and cannot be above this pivot of their Gram matrix.
_DEPENDENT = 1e-12
_SUSPECT_PIVOT = 1e-10
_ROUNDS = 10
# Beyond this many tied parts the factorisation would cost more than the fit.
_MOST_TIED = 2000


def break_ties(form: Form, smooth: SmoothForm, outcome: Outcome, members: Tensor) -> None:
    """Move `members` to their solution of least norm, in place, and mark those that had a choice."""
    smooth, point, p = smooth.take(members), outcome.point.take(members), form.n_parts
    x, duals = point.x, torch.stack([point.duals[index] for index in form.penalties])
    force = torch.constant_pad_nd(duals.sum(0), (0, form.size - p))
    if smooth.linear is not None:
        return
    is_tied = _without_ridge(smooth, force.abs() >= smooth.l1 * (1 - 1e-9))
    columns, real = first(is_tied)
    if not 0 < columns.shape[1] <= _MOST_TIED:
        return
    rows = _binding_rows(smooth, columns) * real.unsqueeze(-1)
    gram = rows @ rows.mT
    gram.diagonal(dim1=1, dim2=2).add_(~real)
    root, failed = torch.linalg.cholesky_ex(gram)
    is_clear = root.diagonal(dim1=1, dim2=2).amin(-1).square() > _SUSPECT_PIVOT * rows.shape[-1]
    suspects = (failed.bool() | ~is_clear).nonzero().squeeze(1)
    if not len(suspects):
        return
    rows, columns, real, x = rows[suspects], columns[suspects], real[suspects], x[suspects]
    given, signs = x.gather(1, columns), (force * smooth.l1.sign())[suspects].gather(1, columns).sign()
    least, is_wrong = _least_with_signs(rows, given * real, signs, real, columns >= p, form.size - p)
    shift = ((least - given) * real).unsqueeze(1) @ rows
    is_same = (shift.abs().amax((1, 2)) < 1e-12 * given.abs().amax(-1).clamp_min(1)) & ~is_wrong.any(-1)
    chosen = torch.where(is_same[:, None] & real, torch.nn.functional.hardshrink(least, ZERO), given)
    outcome.point.x = outcome.point.x.index_copy(0, members[suspects], x.scatter(1, columns, chosen))
    outcome.is_tied = outcome.is_tied.index_copy(0, members[suspects], is_same)


def _least_with_signs(
    rows: Tensor, x: Tensor, signs: Tensor, real: Tensor, is_free: Tensor, n_free: int
) -> tuple[Tensor, Tensor]:
    """`_project`, again without the parts that leave their signs; and the parts that still do."""
    if rows.shape[2] > rows.shape[1]:
        # The triangular factor has the same dependences, in fewer columns.
        rows = torch.linalg.qr(rows.mT, mode="r").R.mT
    least, is_used, is_free = x.clone(), real & ~is_free, real & is_free
    going = torch.arange(len(x), device=x.device)
    for _ in range(_ROUNDS):
        least[going] = _project(rows[going], x[going], is_used[going], is_free[going], n_free)
        is_wrong = least * signs < -ZERO
        going, is_used = is_wrong.any(1).nonzero().squeeze(1), is_used & ~is_wrong
        if not len(going):
            break
    return least, is_wrong


def follow_choice(form: Form, smooth: SmoothForm, point: Point, is_tied: Tensor) -> Point:
    """The same point, whose derivative is that of the solution of least norm.

    The implicit derivative leads to some solution of the changed problem, and the projection from there.
    """
    x = point.x
    is_free = torch.arange(form.size, device=x.device) >= form.n_parts
    is_moved = _without_ridge(smooth, (x != 0) | (smooth.l1 == 0)) & is_tied.unsqueeze(1)
    if not (size := int(plain(is_moved.sum(-1)).max())):
        return point
    real, columns = is_moved.byte().topk(size)
    real, given = real.bool(), x.gather(1, columns)
    rows, is_free = _binding_rows(smooth, columns) * real.unsqueeze(-1), is_free[columns]
    least = _project(rows, given * real, real & ~is_free, real & is_free, form.size - form.n_parts)
    change = (least - given) * real
    return Point(x.scatter_add(1, columns, change - change.detach()), point.duals)


def _without_ridge(smooth: SmoothForm, mask: Tensor) -> Tensor:
    return mask if smooth.ridge is None else mask & (smooth.ridge == 0)


def _binding_rows(smooth: SmoothForm, columns: Tensor) -> Tensor:
    """(B, k, n + K): what all solutions agree on, the weighted samples' predictions and the constraints."""
    design = gather(smooth.design, columns) * (smooth.loss.mass > 0).unsqueeze(1)
    return (
        design if smooth.constraint is None else torch.cat([design, gather(smooth.constraint, columns)], -1)
    )


def _project(rows: Tensor, x: Tensor, is_used: Tensor, is_free: Tensor, n_free: int) -> Tensor:
    """The least norm of the used parts that gives the same ``x @ rows``. Free variables cost nothing."""
    real, places = is_free.byte().topk(max(1, min(n_free, x.shape[1])))
    target, free = x.unsqueeze(1) @ rows, gather(rows, places) * real.unsqueeze(-1)
    tolerance = _DEPENDENT * rows.shape[-1] ** 0.5
    free_inverse, used = torch.linalg.pinv(free, atol=tolerance), rows * is_used.unsqueeze(-1)
    beyond_free = used - used @ free_inverse @ free
    parts = (target - target @ free_inverse @ free) @ torch.linalg.pinv(beyond_free, atol=tolerance)
    others = ((target - parts @ used) @ free_inverse).squeeze(1)
    return (parts.squeeze(1) * is_used).scatter_add(1, places, others)
