"""Newton's method on the signed support, for a `SmoothForm`. `docs/solver.md` has its equations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.memory import chunks
from ..terms.batched import Batched, gather
from .control import POLISH, Control
from .form import ZERO
from .free_scale import LEAST_RATIO, interpolates, scale_ratio
from .grams import GramView
from .options import Settings
from .support import DAMPING, PINNED, SmoothForm, SupportSystem

# Finished members leave the batch once they cost this many multiplications in a step.
_WORTH_LEAVING = 1e6
# A small batch solves again until no sign flips. A large one would always have a member that does.
_SMALL_BATCH = 64
_SOLVES = 8
# Below this scale, in standard units, a member may be heading for a scale of 0.
_NEAR_ZERO = 0.02
# Batches are sized for supports up to this. One whose supports outgrow its workspace is split.
PLANNED_SIZE = 128
# A Hessian of this many multiplications is formed in float32, in half the time, while its pivots are far
# above that rounding. It only steers the steps: gradients and the certificate stay in float64.
_WORTH_ROUNDING = 5e6
_CLEAR_PIVOT = 1e-4


@dataclass
class Iterate(Batched):
    """`signs` (B, d) marks the support, and may hold a coefficient that is 0. Scalars are (B, 1).

    Where `interpolates`, `interpolant` is the pattern's x at a scale of 0. It fits with the right signs,
    and the iterate's scores are its duals. `pivot` is that of the last system.
    """

    x: Tensor
    signs: Tensor
    multiplier: Tensor
    scale: Tensor
    interpolant: Tensor
    interpolates: Tensor
    pivot: Tensor


@dataclass
class _State(Batched):
    """An iterate with its optimality conditions. `force` is the l1 term's part of `residual`."""

    iterate: Iterate
    rows: Tensor
    score: Tensor
    force: Tensor
    residual: Tensor
    gap: Tensor | None
    priority: Tensor


@dataclass
class Descent:
    """The last iterates, and on the host their certificates and step counts."""

    iterate: Iterate
    error: np.ndarray
    n_iter: np.ndarray


def descend(
    form: SmoothForm, start: Iterate, settings: Settings, grams: GramView | None, is_rough: bool
) -> Descent:
    """Step until every member is certified or has given up.

    Of a start that `is_rough` only the signs are trusted: the first step stays on them, and always stands.
    """
    count, n, loss = len(form), form.design.shape[-1], form.loss
    tol = settings.tol
    state, summary = _evaluate(form, start, tol, counts_rows=True)
    capacity = summary[-1] + start.multiplier.shape[1] if form.ridge is None else np.full(count, np.inf)
    control, members = Control.start(summary[:5], capacity), np.arange(count)
    result = Descent(start, control.error.copy(), control.n_iter.copy())
    if is_rough:
        control.n_wanted, control.objective = control.n_active, control.objective + np.inf
    for done in range(settings.max_iter):
        sizes, n_going = control.plan(), int(control.is_going.sum())
        size = max(1, int(sizes[control.is_going].max()))
        if form.ridge is None and size > max(2 * n, 600):
            break
        if sizes.max() > size or (len(sizes) - n_going) * (size + 20) * size * n > _WORTH_LEAVING:
            _record(result, members, state.iterate, control)
            kept = control.is_going.nonzero()[0]
            index = torch.as_tensor(kept, device=form.l1.device)
            form, state, control = form.take(index), state.take(index), control.take(kept)
            members, sizes, summary = members[kept], sizes[kept], summary[:, kept]
        if (
            size > PLANNED_SIZE
            and len(pieces := chunks(len(sizes), step_bytes(form, size), settings.memory, form.l1.device)) > 1
        ):
            left = replace(settings, max_iter=settings.max_iter - done)
            for piece in pieces:
                part = descend(form.take(piece), state.iterate.take(piece), left, None, False)
                control.error[piece], control.n_iter[piece] = part.error, control.n_iter[piece] + part.n_iter
                _record(result, members[piece], part.iterate, control.take(np.arange(len(sizes))[piece]))
            return result
        step = _Step(form, state, control, sizes, size)
        step.factorise(grams, members, bool(summary[6].min() > _CLEAR_PIVOT))
        latest, summary = _evaluate(
            form, step.take(bool(summary[5].min() < _NEAR_ZERO), count <= _SMALL_BATCH), tol
        )
        if (is_rejected := control.review(summary[:5], tol)).any():
            back = torch.as_tensor(is_rejected, device=form.l1.device).unsqueeze(1)
            pairs = zip(state.leaves(), latest.leaves(), strict=True)
            latest = latest.with_leaves([torch.where(back, old, new) for old, new in pairs])
            summary[5:7, is_rejected] = 0
        state = latest
        if loss.knee is not None:
            # A support as large as the inliers' count is a linear program, for the general method.
            control.is_going &= control.n_active < summary[7] + start.multiplier.shape[1]
        if not control.is_going.any():
            break
    _record(result, members, state.iterate, control)
    return result


def step_bytes(form: SmoothForm, size: int) -> int:
    """One member's workspace for a step on `size` coefficients."""
    width, n = form.design.shape[1:]
    return 8 * (3 * size * (n + min(size, 2 * n)) + 16 * (n + width))


def _record(result: Descent, members: np.ndarray, iterate: Iterate, control: Control) -> None:
    result.error[members], result.n_iter[members] = control.error, control.n_iter
    if len(members) < len(result.error):
        index = torch.as_tensor(members, device=iterate.x.device)
        pairs = zip(result.iterate.leaves(), iterate.leaves(), strict=True)
        iterate = iterate.with_leaves([whole.index_copy(0, index, part) for whole, part in pairs])
    result.iterate = iterate


def _evaluate(
    form: SmoothForm, iterate: Iterate, tol: float, counts_rows: bool = False
) -> tuple[_State, np.ndarray]:
    """The state; and on the host, (7 or 8, B), the first fields of `Control`, the scale, the pivot,
    and the count of rows with weight if it is asked for, or else of the inliers if there is a knee."""
    x, loss = iterate.x, form.loss
    rows = form.rows(x)
    score = loss.score(rows, iterate.scale)
    weighted = loss.mass * score
    gradient = form.gradient(x, weighted, iterate.multiplier)
    # On the support this is l1 times the sign. Elsewhere it cancels as much of the gradient as it can.
    force = gradient.sub(iterate.signs, alpha=PINNED).neg_().clamp_(form.l1.neg(), form.l1)
    residual, is_active = gradient.add_(force), iterate.signs.abs()
    # The certificate is that of `form.residual`: relative to the size of the duals, which is at most 1.
    dual_size = weighted.abs().sum(1, True).maximum(form.least_dual).clamp_max_(1)
    violation = residual.abs().div_(dual_size)
    error, priority = violation.amax(1, True), violation.add_(is_active, alpha=PINNED)
    gap = None if form.constraint is None else form.gap(x)
    gap_size = torch.zeros_like(error) if gap is None else gap.abs().sum(1, True)
    if loss.has_free_scale:
        excess = (weighted * score).sum(1, True).sub_(1).abs_().masked_fill_(iterate.interpolates, 0)
        error = error.maximum(excess)
    slopes = force if form.ridge is None else force.addcmul(form.ridge, x, value=0.5)
    penalty = (slopes if form.linear is None else slopes + form.linear).mul(x).sum(1, True)
    n_wanted = priority.hardshrink(POLISH * tol).sign_().sum(1, True)
    objective = penalty.add_(loss.total(rows, score, iterate.scale))
    summary = [error.maximum(gap_size), objective, gap_size, is_active.sum(1, True), n_wanted]
    summary += [iterate.scale, iterate.pivot]
    if counts_rows or loss.knee is not None:
        summary.append(
            (loss.mass if counts_rows else loss.inlier_mass(score)).sign().sum(1, True).expand_as(error)
        )
    state = _State(iterate, rows, score, force, residual, gap, priority)
    return state, torch.cat(summary, 1).cpu().numpy().T


class _Direction(NamedTuple):
    """The changes of x and of the multiplier. With a free scale: its ratio, whether the pattern interpolates,
    and the change of x that leads to a scale of 0."""

    move: Tensor
    change: Tensor | None
    ratio: Tensor | None = None
    interpolates: Tensor | None = None
    to_zero: Tensor | None = None


class _Step:
    """One step on the active parts and the worst violators: `sizes` of them, padded to `size`."""

    def __init__(self, form: SmoothForm, state: _State, control: Control, sizes: np.ndarray, size: int):
        self.form, self.state, self.control, self.is_rounded = form, state, control, False
        self.columns = state.priority.topk(size).indices
        self.x, self.signs = (
            state.iterate.x.gather(1, self.columns),
            state.force.gather(1, self.columns).sign_(),
        )
        self.is_free = self._upload(np.arange(size) < sizes[:, None])
        self.is_cautious = self._upload(control.is_cautious[:, None]) if control.is_cautious.any() else None

    @cached_property
    def design(self) -> Tensor:
        return gather(self.form.design, self.columns)

    def _upload(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype(np.float64)).to(self.columns.device)

    def factorise(self, grams: GramView | None, members: np.ndarray, is_clear: bool) -> None:
        """`is_clear` says that the last system was far from singular, and its step stood."""
        form, state, size, n = self.form, self.state, self.columns.shape[1], self.form.design.shape[2]
        ridge = None if form.ridge is None else gather(form.ridge, self.columns)
        is_wide, gram, factors = ridge is not None and size > 2 * n, None, None
        if grams is not None:
            gram = grams.pick(self.columns, members)
            gram.mul_(form.loss.curvature(state.score, state.iterate.scale).unsqueeze(1))
        else:
            curved = form.loss.hessian_times(self.design, state.rows, state.score, state.iterate.scale)
            # The equation of a free scale needs the exact Hessian.
            may_round = is_clear and not is_wide and not form.loss.has_free_scale
            self.is_rounded = may_round and size * size * n > _WORTH_ROUNDING
            if is_wide:
                factors = (self.design, curved)
            elif self.is_rounded:
                gram = curved.float().bmm(self.design.float().mT).double()
            else:
                gram = curved.bmm(self.design.mT)
        border = None if form.constraint is None else gather(form.constraint, self.columns)
        # A step that had to be shortened also gets more damping, which turns it towards the gradient.
        damping = (
            DAMPING if self.is_cautious is None else self._upload(DAMPING / self.control.length[:, None] ** 3)
        )
        self.system = SupportSystem(gram, factors, ridge, border, damping)

    def _direction(self, rhs: Tensor) -> _Direction:
        """The solution of the system on the coefficients that are free."""
        form, state, scale = self.form, self.state, self.state.iterate.scale
        gap = None if state.gap is None else state.gap.unsqueeze(1)
        moves, changes = self.system.solve(rhs, torch.rsub(self.is_free, PINNED, alpha=PINNED), gap)
        if not form.loss.has_free_scale:
            return _Direction(moves.squeeze(1), None if changes is None else changes.squeeze(1))
        (full, fit), images = moves.unbind(1), moves.bmm(self.design)
        drift, base = images.unbind(1)
        drift.sub_(base)
        base.add_(state.rows)
        ratio, limit = scale_ratio(form, scale, state.score, self.inliers, images), None
        if self.is_near_zero:
            limit = (ratio <= LEAST_RATIO) & interpolates(form, scale, state.score, self.inliers, base)
            limit &= self._flips(fit).sum(1, True) == 0
            ratio = ratio.masked_fill_(limit, 1)
        change = None if changes is None else changes[:, 1].lerp(changes[:, 0], ratio).div_(ratio)
        return _Direction(fit.lerp(full, ratio), change, ratio, limit, fit)

    def _without_flips(self, rhs: Tensor, is_small: bool) -> tuple[_Direction, Tensor]:
        """Coefficients that would change sign go to 0, and the rest is solved again. Also returns the flips
        that are left. A cautious member drops only the parts that were entering."""
        for left in reversed(range(_SOLVES if is_small else 2)):
            direction = self._direction(rhs)
            dropped = flips = self._flips(direction.move)
            if self.is_cautious is not None:
                dropped = flips.addcmul(flips * self.is_cautious, self.x.sign().abs_(), value=-1)
            if not left or (is_small and not dropped.any()):
                break
            self.is_free = self.is_free - dropped
            rhs = rhs.sub((dropped * self.x).unsqueeze(1), alpha=PINNED)
        return direction, flips

    def _flips(self, move: Tensor) -> Tensor:
        """1 where a whole step would pass 0, and else 0."""
        return (self.x + move).mul_(self.signs).clamp_max_(0).hardshrink(ZERO).sign_().neg_()

    def _refined(self, fit: Tensor) -> Tensor:
        """`fit` after a step of iterative refinement. At a scale of 0 the objective is as small as lambda,
        so the residuals that the normal equations leave would be a large share of it."""
        miss = self.state.rows + fit.unsqueeze(1).bmm(self.design).squeeze(1)
        rhs = (self.inliers * miss / -self.state.iterate.scale).unsqueeze(1).bmm(self.design.mT)
        correction, _ = self.system.solve(rhs, torch.rsub(self.is_free, PINNED, alpha=PINNED))
        return fit + correction.squeeze(1)

    def take(self, is_near_zero: bool, is_small: bool) -> Iterate:
        form, state, old = self.form, self.state, self.state.iterate
        new, rhs = replace(old), state.residual.gather(1, self.columns).unsqueeze(1)
        if form.loss.has_free_scale:
            # The part of the gradient that varies with the scale is a second right-hand side.
            self.inliers, self.is_near_zero = form.loss.inlier_mass(state.score), is_near_zero
            rhs = torch.cat([rhs, (self.inliers * state.score).unsqueeze(1).bmm(self.design.mT)], 1)
        (move, change, ratio, is_limit, fit), flips = self._without_flips(rhs.neg_(), is_small)
        if ratio is not None:
            new.scale, new.interpolates = old.scale * ratio, torch.zeros_like(old.interpolates)
        if is_limit is not None and fit is not None:
            new.interpolates = is_limit & (flips.sum(1, True) == 0)
            new.interpolant = old.x.scatter(1, self.columns, self.x + self._refined(fit))
        if self.is_cautious is not None:
            # A cautious member stops where its first coefficient reaches 0.
            crossings = torch.where((flips * self.is_cautious).bool(), -self.x / move, 1.0)
            length = crossings.amin(1, True) * self._upload(self.control.length[:, None])
            move, change = move * length, None if change is None else change * length
            new.scale, new.interpolates = old.scale.lerp(new.scale, length), new.interpolates & (length == 1)
        x = (self.x + move).hardshrink(ZERO)
        signs = (self.is_free - flips).mul_(self.signs).add_(x.sign(), alpha=2).sign_()
        new.x, new.signs = old.x.scatter(1, self.columns, x), old.signs.scatter(1, self.columns, signs)
        new.multiplier = old.multiplier if change is None else old.multiplier + change
        new.pivot = self.system.least_pivot().hardshrink(_CLEAR_PIVOT * self.is_rounded)
        return new
