"""The schedule: a few splitting iterations, an exact finish, a certificate, and on with who is left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .._support.checks import plain
from .._support.memory import chunks
from ..terms.batched import Batched
from . import newton, pattern
from .form import Form, Point, residual
from .ledger import Ledger, Outcome
from .options import Settings
from .splitting import Splitting, State


class Stage(NamedTuple):
    """Splitting iterations, then finishing steps: Newton's if it has a first step, else the closed form's."""

    iterations: int
    steps: int = 0
    first_step: float = 0.0


WARM_PATTERN = Stage(0, 4)
WARM_NEWTON = Stage(0, 8, 1e-3)
PATTERN_STAGES = (Stage(10, 6), Stage(25, 6))
# Outliers settle later than zeros, and a batch pays for every member whose pattern is tried too soon.
_BATCHED_HUBER = Stage(20, 6)
NEWTON_STAGES = (Stage(50, 150, 1e-2), Stage(300, 400, 0.3), Stage(1000, 1500, 0.03))
# Where dispatch outweighs arithmetic, a Newton step costs ten iterations only, and pays sooner.
SMALL = 200_000
_SMALL_NEWTON = Stage(20, 150, 1e-3)
_CHECK_EVERY = 25
_FAR = 100.0


@dataclass
class _Open(Batched):
    """The members that are not certified yet. A good warm start never needs the factorisation."""

    form: Form
    splitting: Splitting | None
    start: Point
    state: State | None

    def iterate(self, settings: Settings, count: int) -> Point:
        self.splitting = self.splitting or Splitting.of(self.form, settings.gamma)
        state = self.state or self.splitting.start(self.form, self.start)
        self.state = self.splitting.run(self.form, state, settings.mu, count)
        return self.splitting.point(self.form, self.state)


def workspace(form: Form) -> int:
    """The bytes that a finish may need for one member."""
    return 8 * form.size * (4 * form.n_rows + 3 * min(form.size, 4 * form.n_rows))


def minimise(form: Form, settings: Settings, start: Point | None) -> Outcome:
    """Solve every member, in chunks that share one factorisation."""
    pieces = chunks(len(form), workspace(form), settings.memory)
    if len(pieces) == 1:
        return _solve_chunk(form, None, settings, start)
    shared = Splitting.of(form, settings.gamma) if form.is_shared else None
    return Outcome.join(
        [
            _solve_chunk(
                form.take(piece), shared and shared.take(piece), settings, start and start.take(piece)
            )
            for piece in pieces
        ]
    )


def _solve_chunk(form: Form, splitting: Splitting | None, settings: Settings, start: Point | None) -> Outcome:
    point = form.origin() if start is None else _unless_far(form, start)
    ledger, left = Ledger(point, settings.tol), settings.max_iter
    batch = _Open(form, splitting, point, None)
    going: torch.Tensor | None
    for count, rounds, first_step in _schedule(form, settings.finish, start is not None):
        count, rounds = min(count, left), max(0, min(rounds, left - count))
        left -= count + rounds
        point = batch.iterate(settings, count) if count else batch.start
        if rounds and first_step:
            ledger.count(count)
            going = newton.refine(batch.form, point, ledger, rounds, first_step)
        else:
            point, used = pattern.finish(batch.form, point, rounds) if rounds else (point, 0)
            going = ledger.record(point, residual(batch.form, point), count + used)
        if left <= 0 or ledger.is_closed:
            break
        if going is not None:
            batch = batch.take(going)
    return ledger.outcome


def _unless_far(form: Form, start: Point) -> Point:
    """Drop a warm start whose predictions are on another scale than the data."""
    is_near = form.blocks[0].apply(start.x, form.n_parts).abs().mean(-1, keepdim=True) < _FAR
    return start.map(lambda tensor: torch.where(is_near, tensor, 0.0))


def _schedule(form: Form, finish: bool, is_warm: bool) -> Iterator[Stage]:
    closed_form = finish and pattern.has_closed_form(form)
    if finish and is_warm:
        yield WARM_PATTERN if closed_form else WARM_NEWTON
    if closed_form:
        is_huber = getattr(form.blocks[0].term, "rho", None) is not None
        yield _BATCHED_HUBER if is_huber and len(form) > 1 else PATTERN_STAGES[0]
        yield from PATTERN_STAGES[1:]
    if finish:
        is_small = not closed_form and len(form) * form.size * form.n_rows <= SMALL
        yield _SMALL_NEWTON if is_small else NEWTON_STAGES[0]
        yield from NEWTON_STAGES[1:]
    while True:
        yield Stage(_CHECK_EVERY)


def polish(form: Form, settings: Settings, rough: Outcome) -> Outcome:
    """Finish, if the settings ask for it, what another iteration has brought near the solution."""
    if not settings.finish:
        return rough
    with torch.no_grad():
        outcome = minimise(form, settings, rough.point)
    return Outcome(outcome.point, outcome.residual, outcome.n_iter + rough.n_iter)


def unroll(form: Form, settings: Settings, start: Point | None) -> Outcome:
    """Plain iterations that autograd can follow."""
    splitting = Splitting.of(form, settings.gamma, apart=True)
    batch = _Open(form, splitting, start or form.origin(), None)
    return follow(form, settings, lambda count: batch.iterate(settings, count))


def follow(form: Form, settings: Settings, iterate: Callable[[int], Point]) -> Outcome:
    """Call `iterate` until all members are certified; each keeps its first certified point."""
    constant = form.map(torch.Tensor.detach)
    stride = _CHECK_EVERY if settings.tol else settings.max_iter
    kept = None
    for done in range(0, settings.max_iter, stride):
        count = min(stride, settings.max_iter - done)
        point = iterate(count)
        error = residual(constant, point.map(torch.Tensor.detach))
        latest = Outcome(point, error, torch.full_like(error, done + count, dtype=torch.long))
        if kept is not None and plain(frozen := kept.residual <= settings.tol).any():
            pairs = zip(kept.leaves(), latest.leaves(), strict=True)
            latest = latest.with_leaves(
                [torch.where(frozen[:, None] if new.ndim == 2 else frozen, old, new) for old, new in pairs]
            )
        kept = latest
        if settings.tol and plain(kept.residual <= settings.tol).all():
            break
    assert kept is not None
    return kept
