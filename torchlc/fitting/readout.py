"""A solver's point as the fields of a `Fit`, differentiably."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..losses.base import Share
from ..solver.form import ZERO, Point
from ..solver.ledger import Outcome
from ..solver.single import Solution
from ..terms.base import Term
from ..terms.perspective import PerspectiveTerm, TiedPerspectiveTerm
from .problem import Problem
from .standard import Standard

_OUTLIER_MARGIN = 1 + 1e-9
_SHORT_STEP = 1e-9


@dataclass
class _LossFields:
    scale: Tensor
    outliers: Tensor
    mean_shift: Tensor
    score: Tensor


def read_fields(
    problem: Problem, standard: Standard, point: Point, step: Tensor, is_exact: bool
) -> dict[str, Tensor]:
    """Each field with the flat batch in front. `is_exact` says that the point meets the KKT conditions."""
    form, samples = standard.form, standard.samples
    rows, duals = form.rows(point.x), point.duals
    if not is_exact:
        # Away from a solution the duals belong to other rows, and would understate the objective.
        short = step * _SHORT_STEP
        duals = tuple(
            b.term.dual(r + short * u, short) for b, r, u in zip(form.blocks, rows, duals, strict=True)
        )
    values = (block.term.value(r, u) for block, r, u in zip(form.blocks, rows, duals, strict=True))
    objective = sum(values) * (samples.spread * samples.score)[:, 0]

    pieces = []
    for share, block, residual, dual in zip(standard.shares, form.blocks, rows, point.duals, strict=False):
        pieces.append(_read_loss(standard, share, block.term, residual + step * dual, dual, step))
        if isinstance(block.term, PerspectiveTerm) and block.term.fixed is not None:
            objective = objective + (block.term.group_mass * pieces[-1].scale).sum(-1) / 2
    fields = vars(pieces[0] if standard.shares[0].rows is None else _merge(standard.shares, pieces))

    return {**fields, "objective": objective, **_coefficients(problem, standard, point)}


def read_single(
    problem: Problem, standard: Standard, solution: Solution, n_iter: int
) -> tuple[Outcome, dict[str, Tensor]]:
    """`read_fields` for the result of `solve_single`, which knows its scale and its objective."""
    form, ratio, score = standard.form, solution.ratio[None], solution.score[None]
    spread, error = standard.samples.spread.item(), score.new_full((1,), solution.residual)
    duals = (score, -solution.gradient[None, : form.n_parts], solution.multiplier[None])
    point = Point(solution.x[None], duals[: len(form.blocks)])
    outliers = (ratio.abs() > score.abs() * _OUTLIER_MARGIN).logical_and_(problem.weight)
    outcome = Outcome(point, error, error.new_full((1,), n_iter, dtype=torch.long))
    return outcome, {
        "scale": error.new_full((1, 1), solution.sigma * spread),
        "outliers": outliers,
        "mean_shift": (ratio - score).mul_(outliers).mul_(solution.sigma * spread),
        "score": score,
        "objective": error.new_full((1,), solution.objective * spread),
        "converged": error.isfinite(),
        "residual": error,
        "n_iter": outcome.n_iter,
        **_coefficients(problem, standard, point),
    }


def _coefficients(problem: Problem, standard: Standard, point: Point) -> dict[str, Tensor]:
    raw, p = standard.to_raw(point), standard.form.n_parts
    q = 0 if problem.covariates is None else problem.covariates.shape[-1]
    return {
        "coef": raw.x[:, :p],
        "covariate_coef": raw.x[:, p : p + q],
        "intercept": raw.x[:, p + q] if problem.intercept else raw.x.new_zeros(len(raw.x)),
        "lam": problem.lam[:, 0].clone(),
        "_restart": torch.cat([raw.x[:, p + q + problem.intercept :], *raw.duals], -1).detach(),
    }


def _read_loss(
    standard: Standard, share: Share, term: Term, v: Tensor, dual: Tensor, step: Tensor
) -> _LossFields:
    samples = standard.samples
    count = samples.groups.count if share.group_ids is None else len(share.group_ids)
    n = samples.y.shape[-1] if share.rows is None else len(share.rows)
    score, shift = dual[:, :n], torch.zeros_like(v[:, :n])
    scale, outliers = v.new_ones(1, 1), torch.zeros_like(shift, dtype=torch.bool)
    if isinstance(term, PerspectiveTerm | TiedPerspectiveTerm):
        sigma, fixed = term.scale(v, step), samples.lookup(share.loss, "scale")
        scale = sigma * (sigma > 10 * ZERO) * samples.spread if fixed is None else fixed.clone()
        if term.rho is not None:
            width = term.groups.spread(sigma) + step
            outliers = (v[:, :n].abs() > _OUTLIER_MARGIN * term.rho * width) & (term.mass[:, :n] > 0)
            shift = torch.where(outliers, (v[:, :n] - width * score) * samples.spread, shift)
    return _LossFields(scale.expand(len(v), count), outliers, shift, score * samples.score)


def _merge(shares: list[Share], pieces: list[_LossFields]) -> _LossFields:
    """Put the blocks' samples and scales back in the user's order."""

    def merged(name: str, key: str) -> Tensor:
        order = torch.cat([getattr(share, key) for share in shares]).argsort()
        return torch.cat([getattr(piece, name) for piece in pieces], -1)[:, order]

    return _LossFields(
        merged("scale", "group_ids"), *(merged(name, "rows") for name in ("outliers", "mean_shift", "score"))
    )
