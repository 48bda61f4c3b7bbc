"""The loop of Newton steps: which parts may enter, whose step stands, and who is done.

All of that is decided on the device. The host reads a few numbers once in each step, to size the next.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._support.batched import Batched
from ..._support.memory import chunks
from ..options import Settings
from .smooth import SmoothForm
from .step import Evaluated, Iterate, Plan, evaluate, newton_step

# Going on to this share of the tolerance makes the result exact to rounding.
_POLISH = 1e-2
# So many parts may enter in a step, and half as many again as are in the support.
_ENTERING = 10
# A member whose steps have failed until it is this timid gives up.
_HOPELESS = 1e-6
# The objective may rise by this share, which is its rounding.
_ROUNDING = 1e-14
# Below this scale, in standard units, a member may be heading for a scale of 0.
_NEAR_ZERO = 0.02
# A member that takes more steps than this, and one for every ten parts, may be near a linear program. There
# the interior method is the faster.
_PATIENCE = 5


@dataclass
class _Progress(Batched):
    """The members that are still in the batch. All is (B, 1), but for their positions `members` (B,).

    `boldness` is at most 1. It doubles after a step that helps, and else falls to a quarter.
    """

    members: Tensor
    boldness: Tensor
    is_going: Tensor
    n_iter: Tensor


@dataclass
class _Bounds(Batched):
    """Errors pass up to `tol`, and end the steps up to `goal`. No regular support exceeds `capacity`."""

    tol: Tensor
    goal: Tensor
    capacity: Tensor
    is_unpenalised: Tensor

    @classmethod
    def of(cls, form: SmoothForm, tol: float) -> "_Bounds":
        # The certificate is relative to the duals' size, which is at least the strength, and at most 1.
        size = torch.where(form.strength > 0, form.strength.clamp(1e-2, 1), 1.0)
        capacity = form.loss.mass.count_nonzero(1).unsqueeze(1) + form.constraint.shape[2]
        capacity = capacity if form.ridge is None else torch.full_like(capacity, 2 * form.shape[0])
        return cls(tol * size, _POLISH * tol * size, capacity, form.l1 == 0)


@dataclass
class _Choice(Batched):
    """Each member's next system has its `sizes` (B, 1) columns of the highest `priority` (B, d).

    `trust` is how many parts may enter. With less than 2, a member is cautious.
    """

    priority: Tensor
    sizes: Tensor
    trust: Tensor
    n_entering: Tensor


def step_bytes(form: SmoothForm, size: int) -> int:
    """One member's workspace for a step on `size` coefficients."""
    width, n = form.shape
    return 8 * (5 * size * (n + min(size, 2 * n)) + 16 * (n + width))


def descend(form: SmoothForm, start: Iterate, settings: Settings, is_near: bool) -> tuple[Iterate, Tensor]:
    """Step until every member is optimal or has given up. Returns the iterates and their steps (B, 1).

    A start that `is_near`, such as the next on a path, is worth more steps than a fresh one.
    """
    width, n = form.shape
    device = form.strength.device
    state = evaluate(form, start)
    result = start
    steps = torch.zeros_like(form.strength, dtype=torch.long)
    members = torch.arange(len(form), device=device)
    boldness = torch.ones_like(form.strength)
    progress = _Progress(members, boldness, boldness.bool(), steps)
    bounds = _Bounds.of(form, settings.tol)
    limit = min(settings.max_iter, 40 + 2 * min(width, n))
    for done in range(limit):
        choice = _choose(state, progress, bounds)
        outlook = torch.cat(
            [choice.sizes, choice.trust < 2, state.iterate.scale < _NEAR_ZERO, choice.n_entering], 1
        )
        numbers = torch.cat([(outlook * progress.is_going).amax(0), progress.is_going.sum(0)]).tolist()
        size, has_cautious, has_small_scale, n_entering, n_going = map(int, numbers)
        may_be_linear = form.loss.knee is not None or (
            form.loss.has_free_scale and 2 * size > n and not is_near
        )
        is_too_long = may_be_linear and done >= _PATIENCE + size // 10
        if not n_going or is_too_long or (form.ridge is None and size > max(2 * n, 600)):
            break

        pieces = chunks(n_going, step_bytes(form, size), settings.memory, device)
        if n_going <= len(form) // 2 or len(pieces) > 1:
            result, steps = _recorded(result, steps, state, progress)
            kept = progress.is_going[:, 0].byte().topk(n_going, sorted=False).indices
            form = form.take(kept)
            state = state.take(kept)
            progress = progress.take(kept)
            bounds = bounds.take(kept)
            choice = choice.take(kept)
        if len(pieces) > 1:
            # The supports have outgrown the workspace.
            left = replace(settings, max_iter=limit - done)
            for piece in pieces:
                found, more = descend(form.take(piece), state.iterate.take(piece), left, is_near)
                own = progress.members[piece]
                result = result.put(own, found)
                steps = steps.index_add(0, own, more)
            return result, steps

        plan = Plan(
            columns=choice.priority.topk(max(size, 1)).indices,
            is_free=torch.arange(1, max(size, 1) + 1, device=device) <= choice.sizes,
            n_entering=n_entering,
            may_interpolate=bool(has_small_scale),
            is_cautious=choice.trust < 2 if has_cautious else None,
            length=choice.trust.clamp_max(1) if has_cautious else None,
        )
        stepped = evaluate(form, newton_step(form, state, plan))
        state = _review(state, stepped, progress, bounds, plan.is_cautious)
    return _recorded(result, steps, state, progress)


def _choose(state: Evaluated, progress: _Progress, bounds: _Bounds) -> _Choice:
    is_active = state.iterate.signs.logical_or(bounds.is_unpenalised)
    n_active = is_active.sum(1, keepdim=True)
    room = (bounds.capacity - n_active).clamp_min(1)
    trust = (progress.boldness * (_ENTERING + n_active / 2)).minimum(room)
    priority = state.residual.abs().masked_fill(is_active, torch.inf)
    n_wanted = (priority > bounds.goal).sum(1, keepdim=True)
    return _Choice(priority, n_wanted.minimum(n_active + trust.clamp_min(1)), trust, n_wanted - n_active)


def _review(
    old: Evaluated, new: Evaluated, progress: _Progress, bounds: _Bounds, is_cautious: Tensor | None
) -> Evaluated:
    """Each member's better state. `progress` is updated."""
    slack = _ROUNDING * (old.objective.abs() + 1)
    fall = old.objective - new.objective
    passes = new.error <= bounds.tol
    stands = ((fall >= -slack) | passes) & progress.is_going
    helps = stands & ((fall > slack) | (new.error < 0.9 * old.error))
    factor = torch.where(helps, 2.0, 0.25)
    if is_cautious is not None:
        # A cautious step of no length has only dropped a part.
        factor = factor.masked_fill(stands & ~helps & is_cautious, 1)
    progress.boldness = (progress.boldness * factor).clamp_max(1)
    progress.n_iter = progress.n_iter + progress.is_going
    state = new.where(stands, old)
    # Where rounding is above the goal, a second try at a point that passes is as good as it gets.
    is_done = (state.error <= bounds.goal) | ((old.error <= bounds.tol) & (state.error <= bounds.tol))
    progress.is_going = progress.is_going & ~is_done & (progress.boldness > _HOPELESS)
    return state


def _recorded(
    result: Iterate, steps: Tensor, state: Evaluated, progress: _Progress
) -> tuple[Iterate, Tensor]:
    return result.put(progress.members, state.iterate), steps.index_copy(0, progress.members, progress.n_iter)
