"""The smallest lambda that leaves the model empty, and grids below it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._support.checks import check_count
from ..fitting.arguments import read_arguments
from ..fitting.fit import Fit
from ..fitting.problem import Gathered
from ..fitting.solve import solve as solve_model
from ..fitting.standard import standardise
from ..losses import Loss
from ..penalties import L1, GroupL2, Penalty, Ridge
from ..penalties.base import Multiple, Sum
from ..solver.form import Form
from ..solver.unpenalised import free_directions
from .study import Study, quiet

_OVERWHELMING = 1e8
_NEGLIGIBLE = 1e-12
_SEARCH_POINTS = 9
_SEARCH_ROUNDS = 12


def lambda_max(X: Any, y: Any, **model: Any) -> Tensor:
    """The smallest lam at which everything that the penalty can remove is 0, as a scalar tensor.

    It is the dual norm, under ``C'b = 0``, of the loss's gradient at the empty model, in which the
    intercept, covariates, scales and unpenalised parts are fitted. It is infinite for a ridge alone.

    Args:
        X: (n, p).
        y: (n,).
        model: The keyword arguments of `solve`.
    """
    study = Study(X, y, model)
    return critical_lambdas(study, study.weight[None])[0].to(study.dtype)


@torch.no_grad()
def critical_lambdas(study: Study, weights: Tensor) -> Tensor:
    """`lambda_max` (B,) for each row of sample weights (B, n)."""
    penalty = study.penalty._at_zero()
    if penalty is None:
        return weights.new_full(weights.shape[:1], math.inf)
    weights = weights / weights.sum(-1, keepdim=True)

    def solve(lam: Tensor, members: Any = slice(None)) -> Fit:
        return study.solve(lam, penalty=penalty, sample_weight=weights[members])

    form = _unit_form(study, penalty)
    enough, free = _overwhelming_lambda(form), _free_parts(form)
    empty = solve(weights.new_tensor(enough))
    study.report(empty.converged, empty.residual)
    pull = weights * empty.score
    gradient = pull @ study.X
    # A ridge keeps moving the parts that the rest leaves free, so then there is no one empty model.
    drifts = free.shape[1] > 0 and any(isinstance(part, Ridge) for part in study.penalty.modules())
    if drifts:
        penalty = study.penalty
    if _is_norm(penalty):
        # What is left of a gradient that should be 0 is rounding.
        noise = _NEGLIGIBLE * (pull.abs() @ study.X.abs()).amax(-1)
        levels = _dual_norm(study, penalty, gradient, noise, free)
        # At a kink of the loss this gradient is one of many, and gives only an upper bound.
        kinked = (empty.scale.reshape(len(weights), -1) == 0).any(-1) | (type(study.loss)._term is Loss._term)
        unsure = kinked & (levels > 0)
    else:
        levels = torch.full_like(gradient[:, 0], enough)
        unsure = torch.ones_like(levels, dtype=torch.bool)
    for member in unsure.nonzero()[:, 0].tolist():
        levels[member] = _search(partial(solve, members=member), empty.coef[member], free, levels[member])
    return levels


def _unit_form(study: Study, penalty: Penalty) -> Form:
    """The solver's form at lam = 1."""
    data = read_arguments(
        study.X,
        study.y,
        **{key: study.model[key] for key in ("sample_weight", "constraints", "scale_groups")},
    )
    _, problem = next(
        Gathered(data, 1.0, study.loss, penalty, masks=False).problems(study.model["intercept"], 0)
    )
    return standardise(problem).form.map(Tensor.detach)


def _typical_lambda(form: Form) -> float:
    """The lam at which the penalty's duals are as large as the loss's, whatever the data's units."""
    return 1 / (float(form.strength) or 1.0)


def _overwhelming_lambda(form: Form) -> float:
    """A lam far above `lambda_max`, however uneven the penalty's weights."""
    levels = (getattr(form.blocks[index].term, "level", form.strength) for index in form.penalties)
    weakest = min(float(level.masked_fill(level == 0, math.inf).min()) for level in levels)
    return max(_OVERWHELMING * _typical_lambda(form), 1e4 / weakest)


def _free_parts(form: Form) -> Tensor:
    """A basis (p, k) of the coefficients that the constraint allows and the penalty does not charge."""
    others = torch.arange(form.n_parts, form.size, device=form.strength.device)
    (columns,), (basis,) = free_directions(form, one_hot(others, form.size).T[None].double())
    basis = basis[:, basis.any(0)]
    return basis.new_zeros(form.size, basis.shape[1]).index_copy(0, columns, basis)[: form.n_parts]


def _is_norm(penalty: Penalty) -> bool:
    return all(
        isinstance(part, L1 | GroupL2 | Sum | Multiple)
        for part in penalty.modules()
        if isinstance(part, Penalty)
    )


def _dual_norm(study: Study, penalty: Penalty, gradient: Tensor, noise: Tensor, free: Tensor) -> Tensor:
    """``max g'b`` over ``Psi(b) <= 1`` and ``C'b = 0``."""
    constraints = study.model["constraints"]
    if (
        type(penalty) is L1
        and penalty.weights is None
        and penalty.operator is None
        and not isinstance(constraints, Tensor)
    ):
        norm = gradient.abs().amax(-1) if constraints is None else (gradient.amax(-1) - gradient.amin(-1)) / 2
        return norm * (norm > noise)
    # min |g'b - 1| + t Psi(b) is min(1, t / norm): a fit to one sample, which the solver does exactly.
    size = gradient.abs().amax(-1)
    unit, norm = gradient / size.clamp_min(1e-300)[:, None], torch.zeros_like(size)
    if free.shape[1]:
        # Along these the gradient is rounding, which would cost nothing to magnify.
        constraints = torch.cat([study.constraint_matrix, free], -1)
    options = {"penalty": penalty, "constraints": constraints, "intercept": False, "solver": study.solver}
    waiting, level = (size > noise).nonzero()[:, 0], 1.0
    while len(waiting) and level > _NEGLIGIBLE:
        with quiet():
            fit = solve_model(unit[waiting, None], size.new_ones(1), level, **options)
        study.report(fit.converged, fit.residual)
        reached = fit.objective < 1 - 1e-6
        norm[waiting[reached]] = (size[waiting] * level / fit.objective)[reached]
        waiting, level = waiting[~reached], level / 30
    return norm * (norm > noise)


def _search(solve: Callable[[Tensor], Fit], empty: Tensor, free: Tensor, top: Tensor) -> float:
    """Narrow down, in batches of lambdas, where the coefficients first leave the empty model."""
    high, low = math.log(top), math.log(top) + math.log(_NEGLIGIBLE / _OVERWHELMING) * 0.8
    for round_number in range(_SEARCH_ROUNDS):
        grid = torch.linspace(high, low, _SEARCH_POINTS + 2, dtype=top.dtype, device=top.device)
        change = solve(grid[1:-1].exp()).coef - empty
        moved = (change - change @ free @ free.T).abs().amax(-1) > 1e-9 * empty.abs().max()
        if round_number == 0 and not moved.any():
            return 0.0
        first = int(moved.int().argmax()) if moved.any() else _SEARCH_POINTS
        high, low = float(grid[first]), float(grid[first + 1])
    return math.exp(high)


def lambda_range(study: Study, weights: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """For each row of weights, the top of a grid and the share of it at which the grid ends."""
    if not 0 < ratio < 1:
        raise ValueError(f"min_ratio must lie between 0 and 1, not {ratio!r}.")
    tops = critical_lambdas(study, weights)
    if tops.isinf().any() or not tops.all():
        # A ridge never empties the model, and acts over a wider range than a norm.
        fallback = _typical_lambda(_unit_form(study, study.penalty))
        return torch.where(tops.isinf(), 100 * fallback, tops + fallback * (tops == 0)), torch.where(
            tops.isinf(), ratio**2, torch.full_like(tops, ratio)
        )
    return tops, torch.full_like(tops, ratio)


def log_grid(study: Study, weights: Tensor, n_lams: int, ratio: float) -> Tensor:
    """(B, n_lams), from `lambda_max` down."""
    check_count("n_lams", n_lams)
    tops, ratios = lambda_range(study, weights, ratio)
    return tops[:, None] * ratios[:, None] ** torch.linspace(
        0, 1, n_lams, dtype=tops.dtype, device=tops.device
    )


def grid_for(study: Study, lams: Any, n_lams: int, ratio: float) -> Tensor:
    return log_grid(study, study.weight[None], n_lams, ratio)[0] if lams is None else study.read_lams(lams)
