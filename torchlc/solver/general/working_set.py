"""The general method on wide problems: solve on a few hundred columns, and check the rest by products."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ..._support.memory import chunks
from ...terms.base import Block
from ...terms.sparse import SparseMatrix
from ..form import Form, Point, residual
from ..ledger import Ledger, Outcome
from ..options import Settings
from .approach import approach, can_approach
from .lifted import can_lift, lifted_start
from .schedule import split_and_finish

_WIDE = 600
_FIRST_SIZE = 200
_MAX_ROUNDS = 40
# With a part for every so many rows in an early round, a free scale is on its way to 0.
_INTERPOLATES = 1.5
# At this step a prox leaves x where it is, and projects the gradient onto the subdifferential.
_TINY_STEP = 1e-30
_ABSORBING_STEPS = 60


def suits_working_set(form: Form) -> bool:
    """Whether the form is wide, and its penalties make zeros that can be checked without solving for them."""
    blocks = [form.blocks[index] for index in form.penalties]
    coupled = [block for block in blocks if block.operator is None and block.term.levels() is None]
    return (
        form.n_parts > _WIDE
        and all(block.term.can_restrict and not isinstance(block.operator, Tensor) for block in blocks)
        and any(block.term.has_kink for block in blocks)
        and len(coupled) <= 1
        and bool((form.strength > 0).any())
    )


def grow_working_set(form: Form, settings: Settings, start: Point | None) -> Outcome:
    bytes_each = 8 * (16 * form.size + 4 * _FIRST_SIZE * form.n_rows)
    pieces = chunks(len(form), bytes_each, settings.memory, form.device)
    return Outcome.concatenate(
        [_grow(form.take(piece), settings, start and start.take(piece)) for piece in pieces]
    )


def _grow(form: Form, settings: Settings, start: Point | None) -> Outcome:
    if start is None and can_approach(form):
        start = approach(form)
    point = start or _null_point(form)
    ledger = Ledger(point, settings.tol)
    size = _FIRST_SIZE
    left = settings.max_iter
    point, priority = _complete(form, point, point.x[:, : form.n_parts] != 0)
    may_lift = start is None and can_lift(form)
    for round_number in range(_MAX_ROUNDS):
        support = int(point.x[:, : form.n_parts].count_nonzero(-1).max())
        if may_lift and _INTERPOLATES * support > point.duals[0].shape[1]:
            point = lifted_start(form)
            may_lift = False
            point, priority = _complete(form, point, point.x[:, : form.n_parts] != 0)
            support = int(point.x[:, : form.n_parts].count_nonzero(-1).max())
        # A start has nearly the right support, and the first round's may be far too small.
        room = support // 2 if round_number else support // 16
        # Growing every round, if slowly, rules out cycling.
        size = min(form.n_parts, max(size + size // 8 * (round_number > 1), support + room))
        parts = priority.topk(size, sorted=False).indices
        inner = _solve_on(form, point, parts, replace(settings, max_iter=left), bool(start or round_number))
        is_inside = torch.zeros_like(priority, dtype=torch.bool).scatter_(1, parts, True)
        point, priority = _complete(form, inner.point, is_inside)
        error = residual(form, point)
        left = left - int(inner.n_iter.max())
        hopeless = left <= 0 or size == form.n_parts
        going = ledger.record(point, error, inner.n_iter, done=(error <= settings.tol) | hopeless)
        if ledger.is_closed:
            break
        if going is not None:
            form = form.take(going)
            point = point.take(going)
            priority = priority[going]
    return ledger.outcome


def _null_point(form: Form) -> Point:
    """x = 0 with the losses' scores there, which rank the columns."""
    origin = form.origin()
    step = torch.full_like(form.strength, 1e-3)
    losses = form.blocks[: form.n_losses]
    scores = [block.term.dual(block.rows(origin.x, form.n_parts), step) for block in losses]
    return Point(origin.x, (*scores, *origin.duals[form.n_losses :]))


def _restrict(block: Block, columns: Tensor, parts: Tensor) -> tuple[Block, Tensor | None]:
    """The dense block on `columns`, and which rows (B, r) it keeps if it drops some."""
    if block.operator is None:
        return Block(block.term.restrict(parts)), parts
    operator = block.on_columns(columns)
    if not isinstance(block.operator, SparseMatrix):
        return Block(block.term, operator, block.offset), None
    is_touched = operator.any(1).any(0)
    is_touched[0] = True
    rows = is_touched.nonzero().T.expand(len(parts), -1)
    return Block(block.term.restrict(rows), operator[..., rows[0]]), rows


def _solve_on(form: Form, point: Point, parts: Tensor, settings: Settings, is_warm: bool) -> Outcome:
    """Solve with all other parts at 0, and return the result at full width."""
    free = torch.arange(form.n_parts, form.size, device=parts.device).expand(len(form), -1)
    outcomes = []
    all_columns = torch.cat([parts, free], -1)
    for piece in chunks(len(form), 8 * all_columns.shape[-1] * form.n_rows, settings.memory, form.device):
        whole = form.take(piece)
        columns = all_columns[piece]
        old = point.take(piece)
        blocks, kept = zip(*(_restrict(block, columns, parts[piece]) for block in whole.blocks), strict=True)
        duals = (u if rows is None else u.gather(-1, rows) for rows, u in zip(kept, old.duals, strict=True))
        narrow = replace(whole, blocks=blocks, n_parts=parts.shape[1], size=columns.shape[1])
        start = Point(old.x.gather(-1, columns), tuple(duals)) if is_warm else None
        outcome = split_and_finish(narrow, settings, start)
        triples = zip(kept, old.duals, outcome.point.duals, strict=True)
        outcome.point = Point(
            torch.zeros_like(old.x).scatter_(-1, columns, outcome.point.x),
            # Outside the set the old duals stay, as the start from which `_complete` finds them.
            tuple(u if rows is None else wide.scatter(-1, rows, u) for rows, wide, u in triples),
        )
        outcomes.append(outcome)
    return Outcome.concatenate(outcomes)


def _complete(form: Form, point: Point, is_inside: Tensor) -> tuple[Point, Tensor]:
    """Give the parts at 0 the duals nearest to stationarity, and rank all parts for the next set."""
    parts = point.x[:, : form.n_parts]
    duals = list(point.duals)
    if any(isinstance(block.operator, SparseMatrix) for block in form.blocks):
        duals = _absorb(form, point, is_inside)
    wanted, left = _leftover(form, parts, duals)
    priority = left.abs() + 1e-6 * wanted.abs()
    for index in form.penalties:
        if form.blocks[index].operator is None:
            priority = form.penalty(index).pooled(priority)
    return Point(point.x, tuple(duals)), priority.masked_fill(parts != 0, torch.inf)


def _leftover(form: Form, parts: Tensor, duals: list[Tensor], share: float = 1.0) -> tuple[Tensor, Tensor]:
    """What the penalties without an operator should absorb of the gradient, and what a `share` of them
    cannot. Their duals at the zeros are set in place."""
    pairs = zip(form.blocks, duals, strict=True)
    pulls = [block.pull(dual, form.size) for block, dual in pairs if block.operator is not None]
    wanted = -reduce(torch.add, pulls)[:, : form.n_parts]
    left = wanted / share
    step = torch.full_like(form.strength, _TINY_STEP)
    plain = [index for index in form.penalties if form.blocks[index].operator is None]
    # Entrywise penalties go first: what they cannot absorb goes to the groups.
    for index in sorted(plain, key=lambda index: form.penalty(index).levels() is None):
        nearest = form.blocks[index].term.dual(parts + _TINY_STEP * left, step)
        duals[index] = torch.where(parts == 0, nearest, duals[index])
        left = left - duals[index]
    return wanted, left * share


def _absorb(form: Form, point: Point, is_inside: Tensor) -> list[Tensor]:
    """Duals for the sparse operators' rows outside the working set, by accelerated projected gradients.

    They aim a little inside the other penalties' bounds, so that what is left becomes exactly 0.
    """
    parts = point.x[:, : form.n_parts]
    duals = list(point.duals)
    tiny = torch.full_like(form.strength, _TINY_STEP)
    inside = torch.constant_pad_nd(is_inside.double(), (0, form.size - form.n_parts))
    sparse = {i: b.operator for i, b in enumerate(form.blocks) if isinstance(b.operator, SparseMatrix)}
    sizes = {index: operator.with_values(operator.values.abs()) for index, operator in sparse.items()}
    is_open = {
        index: form.penalty(index).pooled(size.left_times(inside)) == 0 for index, size in sizes.items()
    }
    # Gershgorin's bound on the open rows' Gram matrix gives a step that cannot overshoot.
    load = torch.stack([size.right_times(is_open[i].double()) for i, size in sizes.items()]).sum(0)
    bound = torch.cat([size.left_times(load) * is_open[index] for index, size in sizes.items()], -1)
    step = bound.amax(-1, keepdim=True).clamp_min(1e-30).reciprocal()
    ahead = list(duals)
    for count in range(_ABSORBING_STEPS):
        left = torch.constant_pad_nd(_leftover(form, parts, ahead, 0.99)[1], (0, form.size - form.n_parts))
        for index, operator in sparse.items():
            target = ahead[index].addcmul(step, operator.left_times(left))
            nearest = torch.where(
                is_open[index], form.blocks[index].term.dual(_TINY_STEP * target, tiny), duals[index]
            )
            ahead[index] = nearest.lerp(duals[index], -count / (count + 3))
            duals[index] = nearest
    return duals
