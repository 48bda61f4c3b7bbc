"""Likelihoods without a finite optimum, as where a hyperplane separates the classes."""

import math
from typing import cast

import torch
from torch import Tensor

from ..._support.batched import gather, take
from ..._support.checks import plain
from ..._support.internals import is_under_transform
from ...solver.form import Form, Point
from ...solver.unpenalised import free_directions, loose_positions
from ...terms.base import times
from ...terms.loss import SmoothLoss

# Beyond this margin a sample no longer holds a logistic fit in place.
_SATURATED = 16.0
_MEMBERS_AT_ONCE = 32


def may_be_separated(form: Form, point: Point) -> bool:
    """One look from the host, which clears most batches of both checks below."""
    block = form.blocks[0]
    scores = point.duals[0].detach()
    if form.n_losses > 1 or block.term.margins(scores) is None:
        return False
    is_suspect = form.strength[:, 0] == 0
    if block.term.never_flat:
        # The scores show saturation without another product.
        is_suspect = is_suspect | (scores.abs() <= math.exp(-_SATURATED)).any(-1)
    return bool(plain(is_suspect).any())


def separated(form: Form, point: Point) -> Tensor | None:
    """Which unpenalised members (B,) are separable; None if the question does not arise."""
    block = form.blocks[0]
    if not plain(unpenalised := form.strength[:, 0] == 0).any():
        return None
    block = block.map(Tensor.detach)
    design = block.matrix
    margin = block.term.margins(block.apply(point.x.detach(), form.n_parts))
    assert margin is not None and block.term.mass is not None
    counted = block.term.mass > 0
    found = ((margin > 1e-8) | ~counted).all(-1)
    if block.term.never_flat and plain(margin > _SATURATED).any():
        # Quasi-separation: some direction is pinned down by the saturated samples alone.
        def rank(rows: Tensor) -> Tensor:
            return torch.linalg.matrix_rank(design * rows[:, None], rtol=1e-9)

        found = found | (rank(counted & (margin < _SATURATED)) < rank(counted))
    return found & unpenalised


def escapes_penalty(form: Form, point: Point, has_covariates: bool) -> bool:
    """Whether a penalised logistic fit runs off to infinity along what the penalty leaves free."""
    term = form.loss
    if not term.never_flat or is_under_transform():
        return False
    if not has_covariates and not loose_positions(form)[:, : form.n_parts].any():
        return False
    form = form.map(Tensor.detach)
    x = point.x.detach()
    design = form.blocks[0].matrix
    term = form.loss
    margin = term.margins(form.blocks[0].rows(x, form.n_parts))
    assert margin is not None and term.mass is not None
    counted = term.mass > 0
    saturated = counted & (margin > _SATURATED) & (form.strength > 0)
    for member in saturated.any(-1).nonzero()[:, 0].split(_MEMBERS_AT_ONCE):
        if not len(member):
            break
        own = take(design, member)
        binding = take(counted, member) & ~saturated[member]
        columns, basis = free_directions(form.take(member), own * binding[:, None])
        along = times(times(x[member].gather(-1, columns), basis), basis.mT)
        moved = term.take(member).margins(times(along, gather(own, columns)))
        assert moved is not None
        gain = take(counted, member) * moved
        if ((gain.amax(-1) > 1) & (gain.amin(-1) > -1e-6)).any():
            return True
    return False


def runs_away(form: Form, point: Point) -> Tensor | None:
    """Which members (B,) of a likelihood without a prox have no finite optimum; None if none has.

    The solver then stops where the loss has all but lost its curvature along a direction that is free.
    """
    if is_under_transform():
        return None
    term = form.loss
    form = form.map(Tensor.detach)
    rows = form.blocks[0].apply(point.x.detach(), form.n_parts) * (cast(Tensor, term.mass) > 0)
    is_suspect = rows.amax(-1) - rows.amin(-1) > _SATURATED
    if not is_suspect.any():
        return None
    for members in is_suspect.nonzero()[:, 0].split(_MEMBERS_AT_ONCE):
        own = form.take(members).with_batch(len(members))
        at = rows[members]
        columns, basis = free_directions(own)
        if not columns.shape[1]:
            is_suspect[members] = False
            continue
        loss = cast(SmoothLoss, own.loss)
        design = basis.mT @ own.blocks[0].on_columns(columns)
        origin = own.blocks[0].rows(own.origin().x, own.n_parts)
        first, last = (
            loss.hessian_times(design, t, loss.score(t, t), t) @ design.mT for t in (origin, origin + at)
        )
        values, vectors = torch.linalg.eigh(first)
        is_curved = values > 1e-10 * values[:, -1:].clamp_min(1e-6)
        whitening = vectors * (values.clamp_min(1e-300).rsqrt() * is_curved).unsqueeze(1)
        ratios = torch.linalg.eigvalsh(whitening.mT @ last @ whitening + torch.diag_embed(~is_curved))
        is_suspect[members] = ratios[:, 0] < math.exp(-_SATURATED)
    return is_suspect
