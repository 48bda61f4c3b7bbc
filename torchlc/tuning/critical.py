"""The smallest lambda that leaves the model empty, for y and for noise, and grids below it."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_count
from ..fitting.failures import reports_failures_once
from ..fitting.torch_engine.engine import typical_lambdas
from ..penalties.summands import Summand
from ..resampling.many import Studies
from ..resampling.permutation import Permutations, null_tops
from ..resampling.spectral import has_closed_form
from ..resampling.study import Study


def lambda_max(X: Any, y: Any, **model: Any) -> Tensor:
    """The smallest lam at which everything that the penalty can remove is 0, as a scalar tensor.

    It is the dual norm, under ``C'b = 0``, of the loss's gradient at the empty model, in which the
    intercept, covariates, scales and unpenalised parts are fitted. It is infinite for a ridge alone.

    Args:
        X: (n, p).
        y: (n,). Many outcomes, as a tensor (K, n) or a frame, give (K,). They may have gaps, as NaN.
        model: The keyword arguments of `solve`.
    """
    studies = Studies(X, y, model)
    tops = studies.first.critical_lambdas(**studies.everyone()).to(studies.first.dtype)
    return tops if studies.is_many else tops[0]


@torch.no_grad()
@reports_failures_once
def null_lambda(
    X: Any,
    y: Any,
    level: float = 0.05,
    *,
    groups: Any = None,
    seed: int = 0,
    n_permutations: int | None = None,
    progress: bool | None = None,
    **model: Any,
) -> Tensor:
    """The lam at which noise leaves the model of X (n, p) empty, but for a share `level` of the time.

    It is the ``1 - level`` quantile of `lambda_max` over permutations of y (n,), as a scalar tensor. Like
    that, it is infinite for a ridge alone. The permutations keep y's link to the covariates and its weights.

    Args:
        groups: (n,) labels, such as subjects. Whole groups are permuted, and the samples within them.
        n_permutations: By default ``25 / level``, and at least 500.
        model: The keyword arguments of `solve`.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.05, not {level!r}.")
    count = max(500, math.ceil(25 / level)) if n_permutations is None else n_permutations
    check_count("n_permutations", count, math.ceil(1 / level - 1e-9) - 1 or 1)
    study = Study(X, y, model)
    tops = null_tops(study, Permutations(study, study.units(groups), seed).draw(count), progress=progress)
    # The observed response counts as one more draw, which makes the level exact.
    rank = math.ceil((1 - level) * (count + 1) - 1e-9)
    return tops.sort().values[max(rank, 1) - 1].to(study.dtype)


def _check_ratio(ratio: float) -> None:
    if not 0 < ratio < 1:
        raise ValueError(f"min_ratio must lie between 0 and 1, not {ratio!r}.")


def can_be_empty(study: Study) -> bool:
    """Whether the penalty is sure to have a finite `lambda_max`."""
    penalty = study.problem.penalty
    if all(summand.is_plain and summand.kind != "ridge" for summand in penalty):
        return True
    return any(summand.is_plain and summand.kind == "l1" and _is_everywhere(summand) for summand in penalty)


def _is_everywhere(summand: Summand) -> bool:
    levels = (*summand.multipliers, 1.0 if summand.weights is None else summand.weights)
    return all(bool(torch.as_tensor(level).all()) for level in levels)


def log_ratios(study: Study, n_lams: int, ratio: float) -> Tensor:
    """(n_lams,), from 1 down to `ratio`."""
    check_count("n_lams", n_lams)
    _check_ratio(ratio)
    return ratio ** torch.linspace(0, 1, n_lams, dtype=torch.float64, device=study.X.device)


def lambda_range(study: Study, weights: Tensor, ratio: float, **changes: Any) -> tuple[Tensor, Tensor]:
    """For each row of weights, the top of a grid and the share of it at which the grid ends."""
    _check_ratio(ratio)
    if has_closed_form(study):
        tops = weights.new_full(weights.shape[:1], math.inf)
    else:
        tops = study.critical_lambdas(sample_weight=weights, **changes)
    if tops.isinf().any() or not tops.all():
        # A ridge never empties the model, and acts over a wider range than a norm.
        fallback = (
            _typical(study, changes["y"], weights) if "y" in changes else typical_lambdas(study.derived())
        )
        return torch.where(tops.isinf(), 100 * fallback, tops + fallback * (tops == 0)), torch.where(
            tops.isinf(), ratio**2, torch.full_like(tops, ratio)
        )
    return tops, torch.full_like(tops, ratio)


def _typical(study: Study, y: Tensor, weights: Tensor) -> Tensor:
    """(K,), each outcome's as it is alone. In one batch, the table's spread would be that of all weights."""
    distinct, kind = weights.unique(dim=0, return_inverse=True)
    found = weights.new_zeros(len(y))
    for code, weight in enumerate(distinct):
        found[kind == code] = typical_lambdas(study.derived(y=y[kind == code], sample_weight=weight))
    return found


def log_grid(study: Study, weights: Tensor, n_lams: int, ratio: float, **changes: Any) -> Tensor:
    """(B, n_lams), from `lambda_max` down."""
    check_count("n_lams", n_lams)
    tops, ratios = lambda_range(study, weights, ratio, **changes)
    return tops[:, None] * ratios[:, None] ** torch.linspace(
        0, 1, n_lams, dtype=tops.dtype, device=tops.device
    )


def grid_for(study: Study, lams: Any, n_lams: int, ratio: float) -> Tensor:
    return log_grid(study, study.weight[None], n_lams, ratio)[0] if lams is None else study.read_lams(lams)


def grids_for(studies: Studies, lams: Any, n_lams: int, ratio: float) -> Tensor:
    """(K, L), each outcome's own."""
    if lams is not None or not studies.is_many:
        return grid_for(studies.first, lams, n_lams, ratio).expand(len(studies), -1)

    def work(piece: slice) -> Tensor:
        batch = studies.of(range(len(studies))[piece])
        return log_grid(studies.first, batch["sample_weight"], n_lams, ratio, y=batch["y"])

    return torch.cat(studies.first.sweep(len(studies), work, progress=False))
