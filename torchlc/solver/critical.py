"""The least multiple of a form's lambda at which everything that its penalties can remove is 0."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._support.batched import Batched, join
from .._support.checks import plain
from .._support.groups import Groups
from ..terms.base import Block
from ..terms.bounds import BoundedTerm
from ..terms.norms import AbsoluteTerm, EqualityTerm, dual_l1_norm
from ..terms.perspective import PerspectiveTerm
from .derivatives.implicit import attach_derivatives, wants_derivatives
from .form import Form, Point
from .location import intercept_scores
from .opaque import opaque
from .options import Settings
from .routes import minimise
from .unpenalised import free_parts, loose_positions

_OVERWHELMING = 1e8
# A gradient this small beside the scores is rounding.
_NEGLIGIBLE = 1e-11
# A likelihood's scores are differences of numbers near 1. Where they all cancel, this much may be left.
_ROUNDED_SCORE = 1e-14


def critical_lambda(form: Form, settings: Settings, precision: float = 1e-10) -> tuple[Tensor, Tensor]:
    """The multiple (B, 1), infinite for a ridge alone, and the worst residual (B,) of the fits behind it.

    For norms it is the dual norm of the loss's gradient at the empty model, and differentiable. Where that
    gradient is one of many, and for other penalties, a search finds it to a relative `precision`.
    """
    p = form.n_parts
    if not any(form.penalty(index).has_kink for index in form.penalties):
        return torch.full_like(form.strength, math.inf), torch.zeros_like(form.strength[:, 0])
    kept = [
        index not in form.penalties or block.term.has_kink or isinstance(block.term, BoundedTerm)
        for index, block in enumerate(form.blocks)
    ]
    kinked = replace(form, blocks=tuple(b for b, keep in zip(form.blocks, kept, strict=True) if keep))
    free = None
    if plain(loose_positions(kinked)[:, :p]).any():
        (free,) = opaque(lambda request, count: [free_parts(request.with_batch(count))], kinked, len(form))
    has_free = free is not None and bool(plain(free).any())
    kinked, is_pushed = _near_the_empty_model(kinked, has_free)
    empty = _empty_model(kinked, free is not None or is_pushed, settings)
    # A ridge keeps moving the parts that the rest leaves free, so then there is no one empty model.
    drifts = (has_free or is_pushed) and not all(kept)
    if drifts or not all(kinked.penalty(index).is_norm for index in kinked.penalties):
        if wants_derivatives(form):
            raise ValueError(
                "lam_ratio has a gradient only for built-in penalties, and with a ridge only if every part "
                "is penalised. Bounds must allow 0, and lie on penalised parts. Pass lam."
            )
        bound = _overwhelming(kinked)
        error = empty.error
        unsure = torch.ones_like(error, dtype=torch.bool)
    else:
        pairs = zip(form.blocks, empty.scores, strict=False)
        weighted = [score * cast(Tensor, block.term.mass) for block, score in pairs]
        noise = _NEGLIGIBLE * torch.cat(weighted, -1).detach().abs().sum(-1, keepdim=True)
        noise = noise if form.has_proxes else noise.clamp_min(_ROUNDED_SCORE)
        bound, norm_error = _dual_norm(kinked, form.gradient(empty.scores)[:, :p], noise, free, settings)
        error = empty.error.maximum(norm_error)
        unsure = (bound[:, 0] > 0) & empty.may_have_kink
    if plain(unsure).any():
        search = _Search(form if drifts else kinked, bound, empty.parts, free, unsure)
        (share,) = opaque(lambda request, count: [request.run(count, settings, precision)], search, len(form))
        bound = bound * share
    return bound, error


def _near_the_empty_model(form: Form, has_free: bool) -> tuple[Form, bool]:
    """The form with its bounds as a cone, if the empty model leaves every bounded part at 0.

    Also returns whether the bounds push some part off 0.
    """
    for index in form.penalties:
        term = form.penalty(index)
        if not isinstance(term, BoundedTerm):
            continue
        if not term.holds_zero:
            return form, True
        if has_free and plain(loose_positions(form)[:, : form.n_parts] & term.is_bounded).any():
            return form, False
        blocks = list(form.blocks)
        blocks[index] = Block(term.as_cone())
        return replace(form, blocks=tuple(blocks)), False
    return form, False


class _Empty(NamedTuple):
    """The model in which the penalties hold all that they can at 0."""

    parts: Tensor
    scores: tuple[Tensor, ...]
    error: Tensor
    # Whether (B,) its scores can be one choice of many.
    may_have_kink: Tensor | bool


def _empty_model(form: Form, may_have_parts: bool, settings: Settings) -> _Empty:
    no_parts = form.strength.new_zeros(len(form), form.n_parts)
    if not may_have_parts and (score := intercept_scores(form)) is not None:
        return _Empty(no_parts, (score.expand(len(form), -1),), no_parts[:, 0], False)
    held = form.scaled(_overwhelming(form)) if may_have_parts else _without_parts(form)
    point, error = _solve(held, settings)
    scores = point.duals[: form.n_losses]
    step = torch.ones_like(form.strength)
    may_have_kink: Tensor | bool = False
    for block, rows, score in zip(held.blocks, held.rows(point.x), scores, strict=False):
        may_have_kink = may_have_kink | block.term.may_have_kink((rows + score).detach(), step)
    return _Empty(point.x[:, : form.n_parts] if may_have_parts else no_parts, scores, error, may_have_kink)


def _solve(form: Form, settings: Settings) -> tuple[Point, Tensor]:
    outcome = minimise(form, settings)
    if wants_derivatives(form):
        return attach_derivatives(form, outcome, settings.memory, False), outcome.residual
    return outcome.point, outcome.residual


def _overwhelming(form: Form) -> Tensor:
    """A multiple far above the critical one, however uneven the penalties' weights."""
    form = form.map(Tensor.detach)
    enough = _OVERWHELMING / (form.strength + form.strength.logical_not())
    for index in form.penalties:
        if (levels := form.penalty(index).row_levels()) is not None:
            enough = enough.maximum(1e4 / levels.masked_fill(levels == 0, math.inf).amin(-1, keepdim=True))
    return enough


def _without_parts(form: Form) -> Form:
    """The losses in the free variables, beside one part that cannot enter."""
    last = form.n_parts - 1
    level = torch.ones_like(form.strength)
    columns = torch.arange(last, form.size, device=form.device).unsqueeze(0)
    losses = [replace(block, operator=block.on_columns(columns)) for block in form.blocks[: form.n_losses]]
    return Form(
        (*losses, Block(AbsoluteTerm(_OVERWHELMING * level))), form.n_losses, 1, form.size - last, level
    )


def _dual_norm(
    form: Form, gradient: Tensor, noise: Tensor, free: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor]:
    """``max -g'b`` over ``Psi(b) <= 1`` and ``C'b = 0``, and the residual of the fit that found it."""
    p = form.n_parts
    last = form.blocks[-1]
    penalties = [form.blocks[index].resized(p) for index in form.penalties]
    constraints = [last.matrix[:, :p]] if last.term.is_constraint else []
    levels = penalties[0].term.levels() if len(penalties) == 1 and penalties[0].operator is None else None
    l1 = levels.l1 if levels is not None and free is None else None
    if l1 is not None and (norm := dual_l1_norm(gradient, l1, *constraints)) is not None:
        return norm * (norm * l1.amax(-1, keepdim=True) > noise), torch.zeros_like(norm[:, 0])
    # min |g'b + 1| + t Psi(b) is a fit to one sample. Once t is below the norm, its dual is t / norm.
    size = gradient.detach().abs().amax(-1, keepdim=True)
    one = gradient.new_ones(1, 1)
    is_real = size > noise
    unit = -gradient * is_real / (size + ~is_real)
    blocks = [Block(PerspectiveTerm(one, Groups(), one, None, None), unit.unsqueeze(-1), one), *penalties]
    # Along the free directions the gradient is rounding, which would cost nothing to magnify.
    if held := constraints + ([] if free is None else [free]):
        blocks.append(Block(EqualityTerm(), join(held, -1)))
    program = Form(tuple(blocks), 1, p, p, form.strength)
    factor = 1e-2 / (form.strength + (form.strength == 0))
    for _ in range(6):
        point, error = _solve(program.scaled(factor), settings)
        dual = point.duals[0].abs()
        is_reached = dual < 1 - 1e-6
        if plain(is_reached | ~is_real).all():
            break
        factor = torch.where(is_reached, factor, factor / 100)
    return size * factor / dual * (is_reached & is_real), error


@dataclass
class _Search(Batched):
    """Bisection in log lambda, below `top`, for where the parts of the `unsure` members leave `empty`."""

    form: Form
    top: Tensor
    empty: Tensor
    free: Tensor | None
    unsure: Tensor

    def run(self, count: int, settings: Settings, precision: float) -> Tensor:
        """The result (B, 1) as a share of `top`."""
        self.form = self.form.with_batch(count)
        shares = self.top.new_ones(count, 1)
        members = self.unsure.expand(count).nonzero().squeeze(1)
        # The bound is nearly always the answer, which one fit shows.
        below = self.take(members)._has_moved(shares[members] * (1 - max(precision, 1e-7)), settings)
        members = members[~below.squeeze(1)]
        if not len(members):
            return shares
        search = self.take(members)
        width = math.log(_OVERWHELMING**2)
        high = torch.zeros_like(shares[members])
        ever = torch.zeros_like(shares[members]).bool()
        while (width := width / 2) > precision:
            moved = search._has_moved((high - width).exp(), settings)
            high = torch.where(moved, high, high - width)
            ever = ever | moved
        return shares.index_copy(0, members, high.exp() * ever)

    def _has_moved(self, share: Tensor, settings: Settings) -> Tensor:
        change = (
            minimise(self.form.scaled(self.top * share), settings).point.x[:, : self.form.n_parts]
            - self.empty
        )
        if self.free is not None:
            change = change - (change.unsqueeze(1) @ self.free @ self.free.mT).squeeze(1)
        return change.abs().amax(-1, keepdim=True) > 1e-9 * self.empty.abs().amax(-1, keepdim=True)
