"""The torch engine's choice of method. Every fit that is not unrolled comes through `minimise`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.batched import Batched
from .._support.memory import chunks
from .._support.threads import threads_for
from .form import Form, Point, has_run_off, residual
from .general.schedule import split_and_finish
from .general.working_set import grow_working_set, suits_working_set
from .ledger import Outcome
from .opaque import opaque
from .options import Settings
from .support.descent import step_bytes
from .support.interior import interior_point, is_nearly_linear
from .support.paths import solve_smooth
from .support.smooth import SmoothForm
from .ties import settle_ties

# A start whose predictions are this far from the response, in its spreads, belongs to other data.
_FAR = 100.0


@dataclass
class _Request(Batched):
    form: Form
    start: Point | None


def minimise(
    form: Form, settings: Settings, start: Point | None = None, paths: Tensor | None = None
) -> Outcome:
    """Solve every member, outside autograd. `paths` is as in `solve_smooth`."""

    def run(request: _Request, count: int) -> list[Tensor]:
        whole = request.form.with_batch(count)
        first = request.start and request.start.with_batch(count)
        chains = paths if count == len(form) else None
        with threads_for(count * whole.size * whole.n_rows):
            return _route(whole, settings, first and _unless_far(whole, first), chains).leaves()

    x, *duals, error, n_iter, is_regular, is_tied, is_general = opaque(run, _Request(form, start), len(form))
    return Outcome(Point(x, tuple(duals)), error, n_iter, is_regular, is_tied, is_general)


def _route(form: Form, settings: Settings, start: Point | None, paths: Tensor | None) -> Outcome:
    smooth = SmoothForm.of(form) if settings.finish else None
    outcome = None if start is None or not settings.finish else _if_solved(form, settings, start)
    if smooth is None:
        outcome = outcome or _general(form, settings, start)
        return replace(outcome, is_general=torch.ones_like(outcome.is_tied))
    if outcome is None and start is None and paths is None and is_nearly_linear(smooth):
        outcome = _from_interior(form, smooth, settings)
    elif outcome is None:
        outcome = solve_smooth(form, smooth, settings, start, paths)
        outcome = _take_up_open_members(form, smooth, settings, start, outcome)
    return settle_ties(form, smooth, outcome, settings)


def _take_up_open_members(
    form: Form, smooth: SmoothForm, settings: Settings, start: Point | None, outcome: Outcome
) -> Outcome:
    """Those that Newton's method on the support has not certified."""
    hard = (outcome.residual > settings.tol).nonzero()[:, 0]
    if len(hard):
        is_over = (outcome.n_iter >= settings.max_iter) | has_run_off(form, outcome.point)
        hard = hard[~is_over[hard]]
    if not len(hard):
        return outcome
    left = replace(settings, max_iter=settings.max_iter - int(outcome.n_iter[hard].max()))
    if smooth.loss.knee is None and not smooth.loss.has_free_scale:
        return outcome.improved(hard, _general(form.take(hard), left, start and start.take(hard)))
    return outcome.improved(hard, _from_interior(form.take(hard), smooth.take(hard), left))


def _from_interior(form: Form, smooth: SmoothForm, settings: Settings) -> Outcome:
    """An interior point finds the pattern, and the general method makes it exact."""
    pieces = chunks(len(form), step_bytes(smooth, form.size), settings.memory, form.device)
    found = zip(*(interior_point(smooth.take(piece)) for piece in pieces), strict=True)
    return _general(form, settings, smooth.as_point(form, *map(torch.cat, found)))


def _if_solved(form: Form, settings: Settings, start: Point) -> Outcome | None:
    """A start that is a saved solution needs no step."""
    error = residual(form, start)
    if not (error <= min(settings.tol, 1e-10)).all():
        return None
    return Outcome.of(start, error, torch.zeros_like(error, dtype=torch.long))


def _general(form: Form, settings: Settings, start: Point | None) -> Outcome:
    if settings.finish and suits_working_set(form):
        outcome = grow_working_set(form, settings, start)
    else:
        outcome = split_and_finish(form, settings, start)
    return replace(
        outcome, point=_score_unweighted(form, outcome.point), is_general=torch.ones_like(outcome.is_tied)
    )


def _unless_far(form: Form, start: Point) -> Point:
    is_near = form.blocks[0].apply(start.x, form.n_parts).abs().mean(-1, keepdim=True) < _FAR
    return start.map(lambda tensor: torch.where(is_near, tensor, 0.0))


def _score_unweighted(form: Form, point: Point) -> Point:
    """Rows of weight 0 do not bind the solver. Give them the loss's slope at their residual."""
    duals = list(point.duals)
    for index, block in enumerate(form.blocks[: form.n_losses]):
        if block.term.mass is not None and not block.term.mass.all():
            rows = block.rows(point.x, form.n_parts)
            step = torch.full_like(form.strength, 1e-6)
            for _ in range(2):
                slope = block.term.dual(block.term.pushed(rows, step, duals[index]), step)
                duals[index] = torch.where(block.term.mass > 0, duals[index], slope)
    return Point(point.x, tuple(duals))
