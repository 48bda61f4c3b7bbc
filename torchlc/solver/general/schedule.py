"""The general method: splitting iterations, a Newton finish, a certificate, and on with who is left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..._support.batched import Batched
from ..._support.checks import plain
from ..._support.memory import chunks
from ..douglas_rachford import State
from ..form import Form, Point, residual
from ..ledger import Ledger, Outcome
from ..options import Settings
from . import newton
from .splitting import Splitting


class Stage(NamedTuple):
    """Splitting iterations, and then Newton steps, which begin with this step size."""

    iterations: int
    steps: int = 0
    first_step: float = 0.0


_WARM = Stage(0, 8, 1e-3)
_LEAST_FIRST_STEP = 1e-6
_STAGES = (Stage(20, 150, 1e-3), Stage(300, 400, 0.3), Stage(1000, 1500, 0.03))
_NEWTON_ALONE = (Stage(0, 400, 0.1), Stage(0, 1500, 1.0))
# A member that is certified late in a stage gets these to reach its exact zeros.
_SPARE_STEPS = 8
_CHECK_EVERY = 25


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


def split_and_finish(form: Form, settings: Settings, start: Point | None) -> Outcome:
    """Solve every member with dense operators, in chunks that share one factorisation."""
    bytes_each = 8 * form.size * (4 * form.n_rows + 3 * min(form.size, 4 * form.n_rows))
    pieces = chunks(len(form), bytes_each, settings.memory, form.device)
    if len(pieces) == 1:
        return _solve_chunk(form.dense(), None, settings, start)
    shared = Splitting.of(form.dense(), settings.gamma) if form.is_shared and form.has_proxes else None
    return Outcome.concatenate(
        [
            _solve_chunk(
                form.take(piece).dense(), shared and shared.take(piece), settings, start and start.take(piece)
            )
            for piece in pieces
        ]
    )


def _solve_chunk(form: Form, splitting: Splitting | None, settings: Settings, start: Point | None) -> Outcome:
    point = start or form.origin()
    ledger = Ledger(point, settings.tol)
    left = settings.max_iter
    batch = _Open(form, splitting, point, None)
    going: torch.Tensor | None
    for count, rounds, first_step in _schedule(form, settings.finish, start):
        rounds = max(0, min(rounds, left - count))
        count = min(count, left)
        point = batch.iterate(settings, count) if count else batch.start
        if rounds:
            ledger.count(count)
            spare = min(_SPARE_STEPS, left - count - rounds)
            going = newton.refine(batch.form, point, ledger, rounds, first_step, spare)
        else:
            going = ledger.record(point, residual(batch.form, point), count)
        if ledger.is_closed:
            break
        left = settings.max_iter - int(ledger.outcome.n_iter.max())
        if left <= 0:
            break
        if going is not None:
            batch = batch.take(going)
    return ledger.outcome


def _schedule(form: Form, finish: bool, start: Point | None) -> Iterator[Stage]:
    if finish and start is not None:
        # The nearer the start, the smaller the first step may be, and the fewer follow.
        distance = float(residual(form, start).max())
        yield _WARM._replace(first_step=min(max(distance, _LEAST_FIRST_STEP), _WARM.first_step))
    if not form.has_proxes:
        yield from _NEWTON_ALONE
        return
    if finish:
        yield from _STAGES
    while True:
        yield Stage(_CHECK_EVERY)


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
        latest = Outcome.of(point, error, torch.full_like(error, done + count, dtype=torch.long))
        if kept is not None and plain(frozen := kept.residual <= settings.tol).any():
            latest = kept.where(frozen.unsqueeze(1), latest)
        kept = latest
        if settings.tol and plain(kept.residual <= settings.tol).all():
            break
    assert kept is not None
    return kept
