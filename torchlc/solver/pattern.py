"""The exact finish for least squares and Huber with one scale and a plain l1 penalty.

Given the signs of the coefficients and of the outliers, the optimality conditions are linear but for
the scale: ``x = x0 - sigma x1`` from two solves with one matrix, and sigma has a closed form. Violated
conditions correct the pattern, as in a primal-dual active-set method.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..terms.base import times
from ..terms.batched import Batched, gather
from ..terms.norms import AbsoluteTerm, EqualityTerm
from ..terms.perspective import PerspectiveTerm
from .dense import bordered, first, solve_symmetric
from .form import ZERO, Form, Point, snap

SLACK = 1 + 1e-12
# Above these, in standard units, a pattern is regular and needs no care for singular systems.
LEAST_PIVOT = 1e-7
LEAST_SCALE = 1e-6


def has_closed_form(form: Form) -> bool:
    loss, penalty, *others = form.blocks
    return (
        isinstance(loss.term, PerspectiveTerm)
        and loss.term.groups.count == 1
        and type(penalty.term) is AbsoluteTerm
        and penalty.operator is None
        and all(isinstance(block.term, EqualityTerm) for block in others)
    )


@dataclass
class _Guess(Batched):
    """A pattern with the data that it is a pattern of."""

    design: Tensor
    y: Tensor
    loss: PerspectiveTerm
    level: Tensor
    constraint: Tensor
    signs: Tensor
    outlier_signs: Tensor | None
    sigma: Tensor
    multiplier: Tensor


def finish(form: Form, start: Point, rounds: int) -> tuple[Point, Tensor]:
    """The solution of each member's last pattern, and the rounds (B,) that it took. Not yet certified."""
    guess = _first_guess(form, start)
    members = torch.arange(len(form), device=start.x.device)
    used = torch.zeros_like(members)
    for count in range(1, rounds + 1):
        found, moving = _correct(guess)
        if len(members) == len(form):
            result = found
            used.fill_(count)
        else:
            for whole, part in zip(result, found, strict=True):
                whole.index_copy_(0, members, part)
            used.index_fill_(0, members, count)
        moving = moving.nonzero()[:, 0]
        if not len(moving):
            break
        if len(moving) < len(members):
            guess, members = guess.take(moving), members[moving]
    x, score, gradient, multiplier = result
    duals = (score, -gradient[:, : form.n_parts], multiplier)
    return snap(form, Point(x, duals[: len(form.blocks)])), used


def _first_guess(form: Form, start: Point) -> _Guess:
    loss, penalty, *others = form.blocks
    assert isinstance(loss.term, PerspectiveTerm) and isinstance(penalty.term, AbsoluteTerm)
    assert loss.operator is not None and loss.offset is not None
    term, score = loss.term, start.duals[0]
    constraint = others[0].operator if others else score.new_zeros(1, form.size, 0)
    assert constraint is not None
    return _Guess(
        design=loss.operator,
        y=loss.offset,
        loss=term,
        level=torch.constant_pad_nd(penalty.term.level, (0, form.size - form.n_parts)),
        constraint=constraint,
        signs=start.x.sign(),
        outlier_signs=None if term.rho is None else score.sign() * (score.abs() * SLACK >= term.rho),
        sigma=(term.mass * loss.rows(start.x, form.n_parts).abs()).sum(-1, keepdim=True),
        multiplier=start.duals[2] if others else score[:, :0],
    )


def _solve_pattern(
    guess: _Guess, active: Tensor, weight: Tensor, clipped: Tensor | None
) -> tuple[Tensor, ...]:
    """The columns (B, k), [x0, x1] and the multipliers as (B, 2, k + K), both fits (B, 2, n), and
    whether the pattern has no more coefficients than equations."""
    columns, real = first(active)
    design, border = gather(guess.design, columns), gather(guess.constraint, columns) * real[..., None]
    design *= real[..., None]
    weighted = design * weight[:, None]
    gram = weighted @ design.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(~real)
    pull = (guess.level * guess.signs).gather(-1, columns)
    if clipped is not None:
        pull += times(guess.loss.mass * clipped, design.mT)
    # A constraint that touches no active part leaves its multiplier where it was.
    idle = (border.abs().sum(1) < ZERO).to(gram.dtype)
    rhs = torch.stack(
        [
            torch.constant_pad_nd(times(guess.y, weighted.mT), (0, idle.shape[-1])),
            torch.cat([pull, idle * guess.multiplier], -1),
        ],
        -1,
    )
    determined = real.sum(-1) <= weight.count_nonzero(-1) + idle.shape[-1]
    solution = solve_symmetric(bordered(gram, border, torch.diag_embed(-idle)), rhs, determined).mT
    return columns, solution, solution[..., : columns.shape[-1]] @ design, determined


def _correct(guess: _Guess) -> tuple[tuple[Tensor, ...], Tensor]:
    """Solve the pattern and update it in place. Returns the solution, and who should go on (B,)."""
    loss, clipped, weight, room = guess.loss, None, guess.loss.mass, guess.loss.group_mass
    if guess.outlier_signs is not None and loss.rho is not None:
        inlier, clipped = guess.outlier_signs == 0, guess.outlier_signs * loss.rho
        weight, room = weight * inlier, room - (weight * clipped * clipped).sum(-1, keepdim=True)
    active = (guess.signs != 0) | (guess.level == 0)
    columns, solution, fits, determined = _solve_pattern(guess, active, weight, clipped)
    base, drift = fits[:, 0] - guess.y, fits[:, 1]

    if loss.fixed is None:
        energy = (weight * base * base).sum(-1, keepdim=True)
        room = room - (weight * drift * drift).sum(-1, keepdim=True)
        # Without room the pattern has no scale; a larger one sheds coefficients and outliers.
        sigma = torch.where(room > 0, (energy * (energy > ZERO**2) / room).sqrt(), 1.5 * guess.sigma)
    else:
        sigma = loss.fixed
    inverse = sigma.reciprocal().nan_to_num(0.0, 0.0)
    both, size = solution[:, 0] - sigma * solution[:, 1], columns.shape[-1]
    x = torch.zeros_like(guess.signs).scatter_(-1, columns, both[:, :size])
    multiplier = solution[:, 0, size:] * inverse - solution[:, 1, size:]
    score = base * inverse - drift

    moving = torch.zeros_like(determined) if loss.fixed is not None else room[:, 0] <= 0
    if guess.outlier_signs is not None and clipped is not None and loss.rho is not None:
        stays = (base - sigma * (drift + clipped)) * guess.outlier_signs > 0
        outlier_signs = torch.where(
            inlier, score.sign() * (score.abs() > loss.rho * SLACK), guess.outlier_signs * stays
        )
        moving |= ((outlier_signs - guess.outlier_signs) * loss.mass).any(-1)
        score, guess.outlier_signs = torch.where(inlier, score, clipped), outlier_signs
    gradient = times(loss.mass * score, guess.design.mT) + times(multiplier, guess.constraint.mT)
    entering = gradient.sign() * (gradient.abs() > guess.level * SLACK + 1e-15)
    signs = torch.where(active, guess.signs * (x * guess.signs > -ZERO), -entering)
    moving |= ((signs - guess.signs) * guess.level).any(-1)
    guess.signs, guess.multiplier, guess.sigma = signs, multiplier, sigma.maximum(guess.sigma / 8)
    return (x, score, gradient, multiplier), moving & determined
