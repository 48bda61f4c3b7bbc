"""Wide problems: solve on a few hundred columns, and check the rest with one product."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from .._support.memory import chunks
from ..terms.base import Block
from ..terms.batched import gather
from ..terms.norms import AbsoluteTerm, GroupNormTerm, QuadraticTerm
from .driver import minimise
from .form import Form, Point, residual
from .ledger import Ledger, Outcome
from .options import Settings

WIDE = 600
FIRST_SIZE = 200
_MAX_ROUNDS = 40
# At this step a prox leaves x where it is, and projects the gradient onto the subdifferential.
_TINY_STEP = 1e-30


def minimise_any_width(form: Form, settings: Settings, start: Point | None) -> Outcome:
    if not (settings.finish and _is_wide_and_sparse(form)):
        return minimise(form, settings, start)
    pieces = chunks(len(form), 8 * 16 * form.size + 8 * 4 * FIRST_SIZE * form.n_rows, settings.memory)
    return Outcome.join([_grow(form.take(piece), settings, start and start.take(piece)) for piece in pieces])


def _penalties(form: Form) -> list[int]:
    """The positions of the penalties, l1 first: what it cannot absorb of a gradient goes to the groups."""
    return sorted(form.penalties, key=lambda index: not isinstance(form.blocks[index].term, AbsoluteTerm))


def _is_wide_and_sparse(form: Form) -> bool:
    if form.n_parts <= WIDE:
        return False
    blocks = [form.blocks[index] for index in _penalties(form)]
    kinds = [type(block.term) for block in blocks]
    return (
        all(block.operator is None for block in blocks)
        and set(kinds) <= {AbsoluteTerm, GroupNormTerm, QuadraticTerm}
        and set(kinds) != {QuadraticTerm}
        and kinds.count(GroupNormTerm) <= 1
        and bool((form.strength > 0).any())
    )


def _grow(form: Form, settings: Settings, start: Point | None) -> Outcome:
    point = start or _null_point(form)
    ledger, size, left = Ledger(point, settings.tol), FIRST_SIZE, settings.max_iter
    point, priority = _complete(form, point)
    for round_number in range(_MAX_ROUNDS):
        support = int(point.x[:, : form.n_parts].count_nonzero(-1).max())
        # Growing every round, if slowly, rules out cycling.
        size = min(form.n_parts, max(size + size // 8 * (round_number > 1), 2 * support))
        parts = priority.topk(size, sorted=False).indices
        free = torch.arange(form.n_parts, form.size, device=parts.device).expand(len(form), -1)
        columns = torch.cat([parts, free], -1)
        inner = _solve_on(
            form, point, columns, size, replace(settings, max_iter=left), bool(start or round_number)
        )
        point, priority = _complete(form, inner.point)
        error, left = residual(form, point), left - int(inner.n_iter.max())
        hopeless = left <= 0 or size == form.n_parts
        going = ledger.record(point, error, inner.n_iter, done=(error <= settings.tol) | hopeless)
        if ledger.is_closed:
            break
        if going is not None:
            form, point, priority = form.take(going), point.take(going), priority[going]
    return ledger.outcome


def _null_point(form: Form) -> Point:
    """x = 0 with the losses' scores there, which rank the columns."""
    origin, step = form.origin(), torch.full_like(form.strength, 1e-3)
    losses = form.blocks[: form.n_losses]
    scores = [block.term.dual(block.rows(origin.x, form.n_parts), step) for block in losses]
    return Point(origin.x, (*scores, *origin.duals[form.n_losses :]))


def _solve_on(
    form: Form, point: Point, columns: Tensor, size: int, settings: Settings, warm: bool
) -> Outcome:
    """Solve with all other parts at 0, and return the result at full width."""
    outcomes = []
    for piece in chunks(len(form), 8 * columns.shape[-1] * form.n_rows, settings.memory):
        whole, kept, old = form.take(piece), columns[piece], point.take(piece)
        parts = kept[:, :size]
        blocks = tuple(
            Block(block.term.restrict(parts))
            if block.operator is None
            else Block(block.term, gather(block.operator, kept), block.offset)
            for block in whole.blocks
        )
        on_parts = [block.operator is None for block in blocks]
        duals = (
            dual.gather(-1, parts) if cut else dual for cut, dual in zip(on_parts, old.duals, strict=True)
        )
        narrow = replace(whole, blocks=blocks, n_parts=size, size=kept.shape[-1])
        outcome = minimise(narrow, settings, Point(old.x.gather(-1, kept), tuple(duals)) if warm else None)
        triples = zip(on_parts, old.duals, outcome.point.duals, strict=True)
        outcome.point = Point(
            torch.zeros_like(old.x).scatter_(-1, kept, outcome.point.x),
            tuple(
                torch.zeros_like(wide).scatter_(-1, parts, dual) if cut else dual
                for cut, wide, dual in triples
            ),
        )
        outcomes.append(outcome)
    return Outcome.join(outcomes)


def _complete(form: Form, point: Point) -> tuple[Point, Tensor]:
    """Give the parts at 0 the duals nearest to stationarity, and rank all parts for the next set."""
    duals, parts = list(point.duals), point.x[:, : form.n_parts]
    pairs = zip(form.blocks, duals, strict=True)
    pulls = [block.pull(dual, form.size) for block, dual in pairs if block.operator is not None]
    wanted = -reduce(torch.add, pulls)[:, : form.n_parts]
    nearness, step = wanted.abs(), torch.full_like(form.strength, _TINY_STEP)
    for index in _penalties(form):
        nearest = form.blocks[index].term.dual(parts + _TINY_STEP * wanted, step)
        duals[index] = torch.where(parts == 0, nearest, duals[index])
        wanted = wanted - duals[index]
    priority = (wanted.abs() + 1e-6 * nearness).masked_fill(parts != 0, torch.inf)
    return Point(point.x, tuple(duals)), priority
