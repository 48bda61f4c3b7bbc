"""A solver's point as the fields of a `Fit`, differentiably."""

import torch
from torch import Tensor

from ...losses import Cox
from ...losses.multitask import free_scales
from ...losses.samples import Share
from ...solver.form import Form, Point
from ...terms.base import times
from ...terms.loss import LossTerm
from ..problem import Problem
from .standard import Units

_SHORT_STEP = 1e-9


def read_fields(
    problem: Problem, form: Form, units: Units, point: Point, is_exact: bool
) -> dict[str, Tensor]:
    """Each field with the flat batch in front. `is_exact` says that the point meets the KKT conditions."""
    samples = units.samples
    blocks = form.blocks[: form.penalties.stop]
    rows = [block.rows(point.x, form.n_parts) for block in blocks]
    duals = point.duals
    # At a solution any step gives the same prox.
    step = torch.ones_like(form.strength)
    if not is_exact:
        # Away from one the duals belong to other rows, and would understate the objective.
        short = step * _SHORT_STEP
        duals = tuple(
            b.term.dual(b.term.pushed(r, short, u), short)
            for b, r, u in zip(blocks, rows, duals, strict=False)
        )
    values = [block.term.value(r, u) for block, r, u in zip(blocks, rows, duals, strict=False)]
    objective = sum(values[1:], values[0]) * units.objective.squeeze(1)

    pieces = []
    for share, block, residual, dual in zip(units.shares, blocks, rows, point.duals, strict=False):
        pieces.append(_read_loss(problem, units, share, block.term, residual + dual, dual, step))
        if (fixed := samples.lookup(share.loss, "scale")) is not None:
            pieces[-1]["scale"] = fixed.expand_as(pieces[-1]["scale"]).clone()
            objective = objective + problem.n_classes * (samples.of(share).group_weight * fixed).sum(-1) / 2
    fields = pieces[0] if units.shares[0].rows is None else _merge(units.shares, pieces)

    raw = units.to_raw(point)
    p = form.n_parts
    q = 0 if problem.covariates is None else problem.covariates.shape[-1]
    if problem.class_shape:
        q *= problem.n_free_rows
    coef, slopes, rest = raw.x.split_with_sizes([p, q, form.size - p - q], 1)
    return fields | {
        "objective": objective,
        "coef": coef.clone(),
        "covariate_coef": slopes.clone(),
        "intercept": rest[:, 0].clone() if problem.intercept else coef.new_zeros(len(coef)),
        "lam": problem.lam.squeeze(1).clone(),
        "_restart": torch.cat([rest[:, problem.intercept :], *raw.duals], -1).detach(),
    }


def _read_loss(
    problem: Problem, units: Units, share: Share, term: LossTerm, v: Tensor, dual: Tensor, step: Tensor
) -> dict[str, Tensor]:
    samples = units.samples
    count = samples.groups.count if share.group_ids is None else len(share.group_ids)
    n = problem.n_classes * samples.weight.shape[-1] if share.rows is None else len(share.rows)
    score = dual[:, :n] * samples.score
    sigma, shift = term.scales_and_shifts(v, dual, step)
    shift = torch.zeros_like(score) if shift is None else shift * samples.spread
    scale = (step if sigma is None else sigma * samples.spread).expand(len(v), count)
    return {"scale": scale, "outliers": shift.bool(), "mean_shift": shift, "score": score}


def _merge(shares: list[Share], pieces: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Put the blocks' samples and scales back in the user's order."""

    def merged(name: str) -> Tensor:
        order = torch.cat(
            [getattr(share, "group_ids" if name == "scale" else "rows") for share in shares]
        ).argsort()
        return torch.cat([piece[name] for piece in pieces], -1)[:, order]

    return {name: merged(name) for name in pieces[0]}


def read_baseline(problem: Problem, loss: Cox, fields: dict[str, Tensor]) -> Tensor:
    prediction = times(fields["coef"], problem.X.mT)
    if problem.covariates is not None:
        prediction = prediction + times(fields["covariate_coef"], problem.covariates.mT)
    if problem.offset is not None:
        prediction = prediction + problem.offset
    return loss._baseline(prediction, problem.y, problem.weight)


def read_scales(problem: Problem, fields: dict[str, Tensor]) -> Tensor:
    """Those (B, K) of `MultiTask`. A free one is the root mean square of its outcome's residuals."""
    if (fixed := problem.lookup(problem.loss, "scale")) is not None:
        return fixed.expand_as(fields["intercept"]).clone()
    prediction = fields["coef"] @ problem.X.squeeze(0).mT + fields["intercept"].unsqueeze(2)
    if problem.covariates is not None:
        prediction = prediction + fields["covariate_coef"] @ problem.covariates.squeeze(0).mT
    y = problem.y if problem.offset is None else problem.y - problem.offset
    return free_scales(prediction.mT, y, problem.weight)
