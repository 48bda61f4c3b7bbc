"""The schedule: a few splitting iterations, an exact finish, a certificate, and on with who is left."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from ..terms.batched import Batched
from . import newton, pattern
from .form import Form, Point, residual
from .ledger import Ledger, Outcome
from .memory import chunks
from .options import Settings
from .splitting import Splitting, State

# Splitting iterations before each try of the closed form, and the corrections that a try may make.
PATTERN_SCHEDULE = ((10, 6), (25, 6))
WARM_ROUNDS = 4
# Splitting iterations before each run of Newton steps, its first step and its cap.
NEWTON_SCHEDULE = ((50, 1e-2, 150), (500, 0.3, 600))
_CHECK_EVERY = 25


@dataclass
class _Open(Batched):
    """The members that are not certified yet."""

    form: Form
    splitting: Splitting
    state: State

    def iterate(self, settings: Settings, count: int) -> Point:
        self.state = self.splitting.run(self.form, self.state, settings.mu, count)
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
    point = start or form.origin()
    ledger, left = Ledger(point, settings.tol), settings.max_iter
    closed_form = settings.finish and pattern.has_closed_form(form)

    if start is not None and closed_form:
        found, used = pattern.finish(form, start, min(WARM_ROUNDS, left))
        going, left = ledger.record(found, residual(form, found), used), left - min(WARM_ROUNDS, left)
        if ledger.is_closed:
            return ledger.outcome
        if going is not None:
            form, point, splitting = form.take(going), point.take(going), splitting and splitting.take(going)
    splitting = splitting or Splitting.of(form, settings.gamma)
    batch = _Open(form, splitting, splitting.start(form, point))

    for count, rounds, first_step in _schedule(settings.finish, closed_form):
        if left <= 0 or ledger.is_closed:
            break
        count, rounds = min(count, left), max(0, min(rounds, left - count))
        left -= count + rounds
        point = batch.iterate(settings, count)
        if rounds and first_step:
            ledger.count(count)
            before = ledger.members
            newton.refine(batch.form, point, ledger, rounds, first_step)
            going = (ledger.outcome.residual[before] > settings.tol).nonzero()[:, 0]
            ledger.members = before[going]
        else:
            point, used = pattern.finish(batch.form, point, rounds) if rounds else (point, 0)
            going = ledger.record(point, residual(batch.form, point), count + used)
        if going is not None and not ledger.is_closed:
            batch = batch.take(going)
    return ledger.outcome


def _schedule(finish: bool, closed_form: bool) -> Iterator[tuple[int, int, float]]:
    """Splitting iterations, finishing steps, and Newton's first step (0 for the closed form)."""
    if closed_form:
        yield from ((count, rounds, 0.0) for count, rounds in PATTERN_SCHEDULE)
    if finish:
        yield from ((count, steps, first_step) for count, first_step, steps in NEWTON_SCHEDULE)
    while True:
        yield _CHECK_EVERY, 0, 0.0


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
    batch = _Open(form, splitting, splitting.start(form, start or form.origin()))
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
        if kept is not None and (frozen := kept.residual <= settings.tol).any():
            pairs = zip(kept.leaves(), latest.leaves(), strict=True)
            latest = latest.with_leaves(
                [torch.where(frozen[:, None] if new.ndim == 2 else frozen, old, new) for old, new in pairs]
            )
        kept = latest
        if settings.tol and (kept.residual <= settings.tol).all():
            break
    assert kept is not None
    return kept
