"""Whether a solution is unique, and of many the one of least norm, whatever the batch or the start."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._support.batched import gather
from .._support.checks import plain
from .._support.memory import chunks
from .dense import pseudo_inverse
from .form import ZERO, Form, Point, snap
from .ledger import Outcome
from .options import Settings
from .support.descent import step_bytes
from .support.smooth import SmoothForm

# Above these, in standard units, a solution is regular, and has its derivative on the support.
_LEAST_PIVOT = 1e-7
_LEAST_SCALE = 1e-6
# Columns cannot be dependent above this pivot of their Gram matrix.
_SUSPECT_PIVOT = 1e-10
# A gradient is at its bound within this many times the fit's error, of which no more than _LOOSEST counts.
_MARGIN = 10
_LOOSEST = 1e-10
_ROUNDS_PER_PART = 3
# Members are factorised together if their sizes are this near.
_LIKE_SIZE = 48
# Beyond this many tied parts the factorisation would cost more than the fit.
_MOST_TIED = 2000


def settle_ties(form: Form, smooth: SmoothForm, outcome: Outcome, settings: Settings) -> Outcome:
    """The outcome with its regular members marked, and those that had a choice moved to the least norm."""
    point = outcome.point
    padding = (0, form.size - form.n_parts)
    force = torch.constant_pad_nd(sum(point.duals[index] for index in form.penalties), padding)  # type: ignore[arg-type]
    force = force if smooth.linear is None else force - smooth.linear
    # The solutions can differ only in the variables whose gradient is at its bound, and that have no ridge.
    # A gradient is known only to within the certificate, which counts where lambda is small.
    error = outcome.residual.clamp_max(_LOOSEST).unsqueeze(1) * form.dual_size(point)
    is_open = _without_ridge(smooth, force.abs() >= smooth.l1 * (1 - 1e-9) - _MARGIN * error)
    x = point.x
    is_regular = outcome.is_regular
    is_tied = outcome.is_tied
    for members, size in _by_size(is_open.sum(1), smooth, settings):
        own = smooth.take(members)
        real, columns = is_open[members].byte().topk(size, sorted=False)
        regular = _is_regular(own, point.take(members), columns, real.bool())
        is_regular = is_regular.index_copy(0, members, regular)
        if smooth.linear is not None or not size or not len(odd := (~regular).nonzero()[:, 0]):
            continue
        members = members[odd]
        columns = columns[odd]
        signs = (force * smooth.l1.sign())[members].gather(1, columns).sign()
        least, tied = _least(own.take(odd), x[members], signs, columns, real[odd].bool(), form.n_parts)
        x = x.index_copy(0, members, least)
        is_tied = is_tied.index_copy(0, members, tied)
    is_regular = is_regular & (outcome.residual <= settings.tol)
    return replace(outcome, point=Point(x, point.duals), is_regular=is_regular, is_tied=is_tied)


def _by_size(sizes: Tensor, smooth: SmoothForm, settings: Settings) -> Iterator[tuple[Tensor, int]]:
    """Sets of members that fit the workspace, and whose `sizes` are alike, each with its largest size."""
    ordered, members = sizes.sort()
    counts = ordered.tolist()
    first = 0
    while first < len(counts) and counts[first] <= _MOST_TIED:
        stop = bisect_right(counts, min(counts[first] + _LIKE_SIZE, _MOST_TIED))
        size = counts[stop - 1]
        for piece in chunks(stop - first, step_bytes(smooth, size), settings.memory, sizes.device):
            yield members[first:stop][piece], size
        first = stop


def _least_pivot(gram: Tensor, real: Tensor) -> Tensor:
    """(B,), of the Cholesky factor on the `real` places; 0 if there is none."""
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    root, failure = torch.linalg.cholesky_ex(torch.where(real[:, None] & real[..., None], gram, identity))
    return root.diagonal(dim1=1, dim2=2).amin(-1).square().masked_fill(failure != 0, 0)


def _is_regular(smooth: SmoothForm, point: Point, columns: Tensor, real: Tensor) -> Tensor:
    """Whether (B,) the Hessian on `columns` is far from singular, and the scale from 0."""
    scale = smooth.scale_of(point)
    score = point.duals[0]
    is_regular = scale[:, 0] > _LEAST_SCALE
    if not columns.shape[1]:
        return is_regular
    design = smooth.block.on_columns(columns)
    border = gather(smooth.constraint, columns)
    hessian = smooth.loss.hessian_times(design, smooth.rows(point.x), score, scale) @ design.mT
    size = hessian.diagonal(dim1=1, dim2=2).mul(real).amax(-1).clamp_min(1e-8)
    return is_regular & (
        _least_pivot(hessian / size[:, None, None] + border @ border.mT, real) > _LEAST_PIVOT
    )


def _least(
    smooth: SmoothForm, x: Tensor, signs: Tensor, columns: Tensor, real: Tensor, n_parts: int
) -> tuple[Tensor, Tensor]:
    """The solutions of least norm, and whether (B,) there was a choice."""
    rows = _binding_rows(smooth, columns) * real.unsqueeze(-1)
    is_suspect = _least_pivot(rows @ rows.mT, real) <= _SUSPECT_PIVOT * rows.shape[-1]
    suspects = is_suspect.nonzero()[:, 0]
    if not len(suspects):
        return x, is_suspect
    rows = rows[suspects]
    columns = columns[suspects]
    real = real[suspects]
    signs = signs[suspects]
    given = x[suspects].gather(1, columns)
    n_free = x.shape[1] - n_parts
    is_used = real & (columns < n_parts)
    is_free = real & (columns >= n_parts)
    is_used = is_used & ~_held_at_zero(_beyond_free(rows, is_used, is_free, n_free), given * is_used, signs)
    least = _project(rows, given * real, is_used, is_free, n_free)
    is_wrong = least * signs < -ZERO
    shift = ((least - given) * real).unsqueeze(1) @ rows
    is_same = (shift.abs().amax((1, 2)) < 1e-12 * given.abs().amax(-1).clamp_min(1)) & ~is_wrong.any(-1)
    chosen = x[suspects].scatter(1, columns, torch.where(is_same[:, None] & real, snap(least), given))
    return x.index_copy(0, suspects, chosen), is_suspect.index_copy(0, suspects, is_same)


def _held_at_zero(rows: Tensor, x: Tensor, signs: Tensor) -> Tensor:
    """The parts (B, k) that their signs hold at 0, in the least norm that gives the same ``x @ rows``.

    It is the primal active-set method, from x. Parts are held one at a time, so their multipliers are unique.
    """
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    null_space = identity - rows @ pseudo_inverse(rows)
    unbounded = x - (null_space @ x.unsqueeze(2)).squeeze(2)
    is_held = torch.zeros_like(x, dtype=torch.bool)
    for _ in range(_ROUNDS_PER_PART * x.shape[1]):
        among_held = torch.where(is_held.unsqueeze(1) & is_held.unsqueeze(2), null_space, identity)
        multipliers = torch.linalg.solve_ex(among_held, -unbounded * is_held)[0]
        target = unbounded + (null_space @ multipliers.unsqueeze(2)).squeeze(2)
        crosses = (target * signs < -ZERO) & ~is_held
        length, blocking = torch.where(crosses, x / (x - target), 1.0).min(1, keepdim=True)
        weakest, released = (multipliers * signs).min(1, keepdim=True)
        is_blocked = crosses.any(1, keepdim=True)
        changes = is_blocked | (weakest < -ZERO)
        if not changes.any():
            break
        x = x.lerp(target, length)
        is_held = is_held ^ (changes & identity[torch.where(is_blocked, blocking, released)[:, 0]].bool())
    return is_held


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
    real = real.bool()
    given = x.gather(1, columns)
    rows = _binding_rows(smooth, columns) * real.unsqueeze(-1)
    is_free = is_free[columns]
    least = _project(rows, given * real, real & ~is_free, real & is_free, form.size - form.n_parts)
    change = (least - given) * real
    return Point(x.scatter_add(1, columns, change - change.detach()), point.duals)


def _without_ridge(smooth: SmoothForm, mask: Tensor) -> Tensor:
    return mask if smooth.ridge is None else mask & (smooth.ridge == 0)


def _binding_rows(smooth: SmoothForm, columns: Tensor) -> Tensor:
    """(B, k, n + K): what all solutions agree on, the weighted samples' predictions and the constraints."""
    design = smooth.block.on_columns(columns) * (smooth.loss.mass > 0).unsqueeze(1)
    return torch.cat([design, gather(smooth.constraint, columns)], -1)


def _free_rows(rows: Tensor, is_free: Tensor, n_free: int) -> tuple[Tensor, Tensor]:
    """Those of the free variables, and their places."""
    real, places = is_free.byte().topk(max(1, min(n_free, rows.shape[1])))
    return gather(rows, places) * real.unsqueeze(-1), places


def _beyond_free(rows: Tensor, is_used: Tensor, is_free: Tensor, n_free: int) -> Tensor:
    """The used rows, less what the free variables can make up for."""
    free, _ = _free_rows(rows, is_free, n_free)
    used = rows * is_used.unsqueeze(-1)
    return used - used @ pseudo_inverse(free) @ free


def _project(rows: Tensor, x: Tensor, is_used: Tensor, is_free: Tensor, n_free: int) -> Tensor:
    """The least norm of the used parts that gives the same ``x @ rows``. Free variables cost nothing."""
    free, places = _free_rows(rows, is_free, n_free)
    target = x.unsqueeze(1) @ rows
    free_inverse = pseudo_inverse(free)
    used = rows * is_used.unsqueeze(-1)
    beyond_free = _beyond_free(rows, is_used, is_free, n_free)
    target_beyond = target - target @ free_inverse @ free
    inverse = pseudo_inverse(beyond_free)
    parts = target_beyond @ inverse
    parts = parts + (target_beyond - parts @ beyond_free) @ inverse
    others = ((target - parts @ used) @ free_inverse).squeeze(1)
    return (parts.squeeze(1) * is_used).scatter_add(1, places, others)
