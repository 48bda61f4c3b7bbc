"""Solving a `SmoothForm`: from 0 or a start, or along its paths from one lambda to the next."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._support.memory import chunks
from ..dense import first
from ..form import Form, Point, residual, snap
from ..ledger import Outcome
from ..options import Settings
from .descent import descend
from .smooth import SmoothForm
from .step import Iterate, evaluate, system_at

# Neighbouring lambdas go through the steps together, up to this many, and this many multiplications a step.
_LONGEST_BLOCK = 8
_BLOCK_COST = 4e7
# The line through two solutions is followed for at most this many times their distance.
_REACH = 3.0
# The steps need a scale above 0 to start from.
_FIRST_SCALE = 1e-3


def solve_smooth(
    form: Form, smooth: SmoothForm, settings: Settings, start: Point | None, paths: Tensor | None
) -> Outcome:
    """`paths` (L, M) lists the members by chain: those of a column differ in lambda alone."""
    iterate = _first_iterate(smooth, start)
    if paths is None or start is not None:
        iterate, steps = descend(smooth, iterate, settings, start is not None)
    else:
        order = form.strength[:, 0][paths].argsort(dim=0, descending=True, stable=True)
        iterate, steps = _follow(smooth, iterate, paths.gather(0, order), settings)
    score = smooth.loss.score(smooth.rows(iterate.x), iterate.scale)
    if smooth.loss.has_free_scale:
        iterate = _at_scale_zero(smooth, iterate, settings)
    point = smooth.as_point(form, snap(iterate.x), score, iterate.multiplier)
    return Outcome.of(point, residual(form, point), steps[:, 0])


def _first_iterate(smooth: SmoothForm, start: Point | None) -> Iterate:
    # Huber's unit is the median deviation. Normal noise has a standard deviation of 1.5 of those.
    scale = torch.full_like(smooth.strength, 1.0 if smooth.loss.knee is None else 1.5)
    no = torch.zeros_like(scale, dtype=torch.bool)
    if start is None:
        x = torch.zeros_like(smooth.l1)
        return Iterate(x, x, x.new_zeros(len(x), smooth.constraint.shape[2]), scale, no)
    if smooth.loss.has_free_scale:
        scale = smooth.loss.best_scale(smooth.rows(start.x))
        scale = torch.where(scale < _FIRST_SCALE**2, _FIRST_SCALE, scale)
    return Iterate(start.x, start.x.sign() * smooth.l1.sign(), smooth.multiplier_of(start), scale, no)


def _follow(smooth: SmoothForm, found: Iterate, chains: Tensor, settings: Settings) -> tuple[Iterate, Tensor]:
    """Go down all `chains` (L, M) together, a block of lambdas at a time."""
    steps = torch.zeros_like(smooth.strength, dtype=torch.long)
    done = 0
    size = 10
    while done < len(chains):
        cost = chains.shape[1] * size * size * (size + smooth.shape[1])
        length = max(1, min(_LONGEST_BLOCK, int(_BLOCK_COST / cost)))
        block = chains[done : done + length]
        members = block.flatten()
        if done:
            last, before = (chains[max(done - lag, 0)].repeat(len(block)) for lag in (1, 2))
            start = _predict(
                found.take(last), found.take(before), *smooth.strength[torch.stack([members, last, before])]
            )
        else:
            start = found.take(members)
        iterate, count = descend(smooth.take(members), start, settings, done > 0)
        found = found.put(members, iterate)
        steps = steps.index_copy(0, members, count)
        done = done + length
        size = 10 + int(iterate.x.count_nonzero(1).max())
    return found, steps


def _predict(last: Iterate, before: Iterate, lam: Tensor, last_lam: Tensor, lam_before: Tensor) -> Iterate:
    """The start for `lam`, on the line through the two solutions before it."""
    reach = ((lam - last_lam) / (last_lam - lam_before)).nan_to_num(0.0, 0.0, 0.0).clamp_max(_REACH)
    reach = reach.masked_fill(last.interpolates, 0)
    x = last.x.lerp(before.x, -reach)
    stays = x * last.x > 0
    # At a scale of 0 the same coefficients stay optimal, with duals that shrink with lambda.
    shrink = torch.where(last.interpolates & (lam > 0), lam / last_lam, 1.0)
    multiplier = last.multiplier.lerp(before.multiplier, -reach) * shrink
    scale = last.scale * (last.scale / before.scale).clamp(0.5, 1) ** reach / shrink
    return Iterate(x * stays, last.signs * stays * (lam > 0), multiplier, scale, last.interpolates)


def _at_scale_zero(smooth: SmoothForm, iterate: Iterate, settings: Settings) -> Iterate:
    """Move the members that interpolate to the x of their pattern that fits exactly."""
    members = iterate.interpolates[:, 0].nonzero()[:, 0]
    width, n = smooth.shape
    for piece in chunks(len(members), 8 * 8 * n * min(width, n), settings.memory, members.device):
        form = smooth.take(members[piece])
        own = iterate.take(members[piece])
        columns, is_real = first(own.signs.logical_or(form.l1 == 0))
        system, design = system_at(form, evaluate(form, own), columns)
        # The objective is as small as lambda, so what the normal equations leave needs a second pass.
        for _ in range(2):
            slope = (form.loss.mass * form.rows(own.x) / own.scale).unsqueeze(1) @ design.mT
            move = system.solve(-torch.cat([slope, form.gap(own.x).unsqueeze(1)], 2), is_real)
            own = replace(own, x=own.x.scatter_add(1, columns, move[:, 0, : columns.shape[1]] * is_real))
        iterate = iterate.put(members[piece], own)
    return iterate
