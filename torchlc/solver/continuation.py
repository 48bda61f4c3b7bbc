"""Solving a `SmoothForm`: along its paths from one lambda to the next, on screened columns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._support.memory import chunks
from .active_set import PLANNED_SIZE, Descent, Iterate, descend, step_bytes
from .control import POLISH
from .form import ZERO, Form, Point, residual
from .grams import GramView
from .ledger import Outcome
from .options import Settings
from .support import SmoothForm
from .warm_up import warm_up

# Neighbouring lambdas go through the steps together, until a step costs this many multiplications.
_BLOCK_COST = 4e7
_LONGEST_BLOCK = 10
# The support that the first block is planned for.
_FIRST_SIZE = 10
# Lambdas that are farther apart than this factor have too little of their supports in common.
_WIDEST_SPAN = 4.0
# A block may use up this share of the room between its support and the count of samples.
_ROOM = 1 / 5
# The line through two solutions is followed for at most this many times their distance.
_REACH = 3.0
# Screening costs a copy and a check, which pay above this many entries of the designs.
_WORTH_SCREENING = 100_000
_LEAST_SCREEN = 100
_SCREENING_ROUNDS = 20
# Above this size its factorisation costs more than the steps that a warm-up saves.
_LARGEST_WARM_UP = 200
# With outliers to find as well, the general method is the faster one for what takes more steps than this.
_STEPS_WITH_KNEE = 16
# The steps need a scale above 0 to start from.
_FIRST_SCALE = 1e-3
# Above these, in standard units, a solution is regular, and has its derivative on the support.
_LEAST_PIVOT = 1e-7
_LEAST_SCALE = 1e-6


def solve_smooth(
    form: Form, smooth: SmoothForm, settings: Settings, start: Point | None, paths: Tensor | None
) -> Outcome:
    """`paths` (L, M) lists the members by chain: those of a column differ in lambda alone."""
    count, bytes_each = len(form), step_bytes(smooth, min(smooth.design.shape[1], PLANNED_SIZE))
    if paths is None or start is not None:
        pieces = chunks(count, bytes_each, settings.memory, form.device)
        whole = [(form, smooth, start)]
        parts = (
            whole
            if len(pieces) == 1
            else [(form.take(i), smooth.take(i), start and start.take(i)) for i in pieces]
        )
        return Outcome.join(
            [_outcome(f, s, _solve_afresh(s, form.n_parts, settings, x)) for f, s, x in parts]
        )
    found = Descent(_first_iterate(smooth, None).map(torch.clone), np.full(count, np.inf), np.zeros(count))
    order = form.strength.squeeze(1)[paths].argsort(dim=0, descending=True, stable=True)
    chains = paths.gather(0, order).cpu().numpy()
    for piece in chunks(chains.shape[1], bytes_each, settings.memory, form.device):
        _follow(smooth, found, chains[:, piece], settings)
    return _outcome(form, smooth, found)


def _solve_afresh(smooth: SmoothForm, n_parts: int, settings: Settings, start: Point | None) -> Descent:
    iterate, count, (width, n) = _first_iterate(smooth, start), smooth.loss.n_warm_up, smooth.design.shape[1:]
    is_plain = smooth.ridge is None and smooth.linear is None and n_parts > 2
    if (
        start is None
        and is_plain
        and 0 < count < settings.max_iter
        and min(width, n) <= _LARGEST_WARM_UP < 2e6 / width
    ):
        iterate.x, iterate.multiplier = warm_up(smooth, n_parts, count)
        iterate.signs = iterate.x.sign()
        if smooth.loss.has_free_scale:
            iterate.scale = _scale_at(smooth, iterate.x)
    else:
        count = 0
    settings = replace(settings, max_iter=settings.max_iter - count)
    found = _screened(smooth, iterate, settings, GramView.of(smooth, 0), bool(count))
    found.n_iter += count
    return found


def _first_iterate(smooth: SmoothForm, start: Point | None) -> Iterate:
    zero, x = torch.zeros_like(smooth.strength), torch.zeros_like(smooth.l1)
    multiplier, scale = (
        x.new_zeros(len(x), 0 if smooth.constraint is None else smooth.constraint.shape[-1]),
        zero + 1,
    )
    if start is None:
        return Iterate(x, torch.rsub(smooth.l1.sign(), 1), multiplier, scale, x, zero.bool(), zero)
    scale = _scale_at(smooth, start.x) if smooth.loss.has_free_scale else scale
    multiplier = multiplier if smooth.constraint is None else start.duals[-1]
    return Iterate(start.x, start.x.sign(), multiplier, scale, x, zero.bool(), zero)


def _scale_at(smooth: SmoothForm, x: Tensor) -> Tensor:
    sigma = smooth.loss.best_scale(smooth.rows(x))
    return sigma.masked_fill_(sigma < _LEAST_SCALE, _FIRST_SCALE)


def _follow(smooth: SmoothForm, found: Descent, chains: np.ndarray, settings: Settings) -> None:
    """Fill in `found` block by block. Each block starts from the members before it."""
    (width, n), done, size, growth = smooth.design.shape[1:], 0, _FIRST_SIZE, 1.0
    n_samples = int(smooth.loss.mass.count_nonzero(-1).min())

    def on_device(members: np.ndarray) -> Tensor:
        return torch.as_tensor(members.flatten(), device=smooth.l1.device)

    grams = GramView.of(smooth.take(on_device(chains[0])), chains.shape[1])
    levels = smooth.strength[on_device(chains[:, 0]), 0].cpu().numpy()
    while done < len(chains) and chains.shape[1]:
        gram_cost = 0 if smooth.loss.is_quadratic else n
        cost = chains.shape[1] * (size * size * (size + gram_cost) + 30 * n * size + 300 * min(width, 1000))
        length = min(_BLOCK_COST / cost, _LONGEST_BLOCK)
        length = min(length, (levels[done:] * _WIDEST_SPAN >= levels[done]).sum())
        if width > n_samples and smooth.ridge is None:
            # As the support nears the count of samples, a start has to be ever nearer.
            length = min(length, _ROOM * (n_samples - size) / growth)
        if (
            done
            and smooth.loss.has_free_scale
            and found.iterate.interpolates[on_device(chains[done - 1])].all()
        ):
            length = len(chains)
        members = chains[done : done + max(1, int(length))]
        index = on_device(members)
        block = smooth.take(index)
        if done:
            last, before = (on_device(np.tile(chains[max(done - lag, 0)], len(members))) for lag in (1, 2))
            lams = (block.strength, smooth.strength[last], smooth.strength[before])
            iterate = _predict(block, found.iterate.take(last), found.iterate.take(before), *lams)
        else:
            iterate = found.iterate.take(index)
        result = _screened(block, iterate, settings, grams)
        for whole, part in zip(found.iterate.leaves(), result.iterate.leaves(), strict=True):
            whole.index_copy_(0, index, part)
        found.error[members.flatten()], found.n_iter[members.flatten()] = result.error, result.n_iter
        largest = int(result.iterate.signs.count_nonzero(-1).max())
        growth = (largest - size) / len(members)
        if smooth.loss.has_free_scale:
            # The scale falls with lambda, so the support grows by a factor and not by a count.
            growth = largest * ((largest / max(size, _FIRST_SIZE)) ** (1 / len(members)) - 1)
        done, size, growth = done + len(members), largest, max(1.0, growth)
        # Where a chain has defeated these steps, its smaller lambdas would too.
        if not (goes_on := found.error[members[-1]] <= max(settings.tol, 1e-7)).all() and goes_on.any():
            grams = GramView.of(smooth.take(on_device(chains[0, goes_on])), int(goes_on.sum()))
        chains = chains[:, goes_on]


def _predict(
    smooth: SmoothForm, last: Iterate, before: Iterate, lam: Tensor, last_lam: Tensor, lam_before: Tensor
) -> Iterate:
    """The start for `lam`, on the line through the two solutions before it."""
    reach = ((lam - last_lam) / (last_lam - lam_before)).nan_to_num_(0.0, 0.0, 0.0).clamp_max_(_REACH)
    if smooth.loss.has_free_scale:
        # At a scale of 0 the same coefficients stay optimal, with duals that shrink with lambda.
        shrink = torch.where(last.interpolates & (lam > 0), lam / last_lam, 1.0)
        return replace(last, scale=last.scale / shrink, multiplier=last.multiplier * shrink)
    x = last.x.lerp(before.x, -reach)
    stays = (x * last.x).sign_().relu_()
    return replace(
        last,
        x=x.mul_(stays),
        signs=last.signs * stays,
        multiplier=last.multiplier.lerp(before.multiplier, -reach),
    )


def _screened(
    smooth: SmoothForm, iterate: Iterate, settings: Settings, grams: GramView | None, is_rough: bool = False
) -> Descent:
    """Descend on the columns that some member is likely to need, until no other violates its condition."""
    (n_designs, width, n), count = smooth.design.shape, len(smooth)
    limit = 40 + 2 * min(n, width) if smooth.loss.knee is None else _STEPS_WITH_KNEE
    worth = width > 2 * _LEAST_SCREEN and width * n * max(n_designs, count / 8) > _WORTH_SCREENING
    is_kept, found = (
        torch.zeros_like(smooth.l1[0], dtype=torch.bool),
        Descent(iterate, np.full(count, np.inf), np.zeros(count)),
    )

    def go_on(start: Iterate, columns: Tensor | None = None) -> Descent:
        form = smooth if columns is None else smooth.on_columns(columns)
        n_steps, view = (
            min(limit, settings.max_iter - int(found.n_iter.max())),
            grams and replace(grams, columns=columns),
        )
        result = descend(form, start, replace(settings, max_iter=n_steps), view, is_rough)
        return replace(result, n_iter=found.n_iter + result.n_iter)

    for round_number in range(_SCREENING_ROUNDS * worth):
        iterate = found.iterate
        weighted = smooth.loss.mass * smooth.loss.score(smooth.rows(iterate.x), iterate.scale)
        pressure = (
            smooth.gradient(iterate.x, weighted, iterate.multiplier).abs_().div_(smooth.l1).nan_to_num_(2.0)
        )
        if round_number:
            is_missed = (pressure.masked_fill_(is_kept, 0).amax(1) > 1 + POLISH * settings.tol).cpu().numpy()
            if not (is_missed & (found.error <= settings.tol)).any():
                return found
        is_kept |= iterate.signs.logical_or(smooth.l1.logical_not()).any(0)
        extra = min(_LEAST_SCREEN + int(is_kept.sum()) // 2, width)
        is_kept[pressure.masked_fill_(is_kept, 0).topk(extra, sorted=False).indices] = True
        columns = is_kept.nonzero().squeeze(1)
        if 2 * len(columns) > width:
            break
        found = go_on(_across(iterate, partial(torch.index_select, dim=1, index=columns)), columns)
        found.iterate = _across(found.iterate, partial(torch.zeros_like(smooth.l1).index_copy, 1, columns))
    return go_on(found.iterate)


def _across(iterate: Iterate, change: Callable[[Tensor], Tensor]) -> Iterate:
    """The iterate with `change` applied to what has an entry for each coefficient."""
    return replace(
        iterate, x=change(iterate.x), signs=change(iterate.signs), interpolant=change(iterate.interpolant)
    )


def _outcome(form: Form, smooth: SmoothForm, descent: Descent) -> Outcome:
    """The iterates as points of the general form, with a dual for each block."""
    found, p = descent.iterate, form.n_parts
    error, n_iter = (
        torch.from_numpy(values).to(form.device)
        for values in (np.fmin(descent.error, np.inf), descent.n_iter.astype(np.int64))
    )
    x, rows = found.x, smooth.rows(found.x)
    score = smooth.loss.score(rows, found.scale)
    gradient = smooth.gradient(x, smooth.loss.mass * score, found.multiplier)
    subgradient = gradient.div_(smooth.l1).neg_().nan_to_num_(0.0).clamp_(-1, 1)
    # A part that is out of the model, but on the edge of it, may share the solution with those inside.
    is_clear = subgradient.abs().sub_(x.sign().abs_()).amax(1) < 1 - 1e-9
    is_regular = (found.pivot > _LEAST_PIVOT).logical_and_(found.scale > _LEAST_SCALE).squeeze(1) & is_clear
    if not smooth.loss.never_flat and (margins := smooth.loss.margins(rows)) is not None:
        # A sample on a hinge's corner may have been all that kept the last system regular.
        is_regular &= ((margins - 1).abs() > 1e-9).logical_or(smooth.loss.mass == 0).all(1)
    if any_interpolate := smooth.loss.has_free_scale and bool(found.interpolates.any()):
        x = torch.where(found.interpolates, found.interpolant.hardshrink(ZERO), x)
    duals = [score]
    for index in form.penalties:
        levels = form.blocks[index].term.levels()
        assert levels is not None
        pairs = zip(levels, (subgradient[:, :p], x[:, :p], x.new_ones(())), strict=True)
        parts = [level * factor for level, factor in pairs if level is not None]
        duals.append(sum(parts[1:], parts[0]))
    point = Point(x, (*duals, found.multiplier)[: len(form.blocks)])
    if any_interpolate:
        error = torch.where(found.interpolates.squeeze(1), residual(form, point), error)
        is_regular &= ~found.interpolates.squeeze(1)
    return Outcome(point, error, n_iter, is_regular, torch.zeros_like(is_regular))
