"""The smallest lambda that leaves the model empty, and grids below it."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_count
from ..fitting.execution import critical_lambdas as of_problem
from ..fitting.torch_engine import typical_lambda
from .study import Study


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
    return critical_lambdas(study)[0].to(study.dtype)


@torch.no_grad()
def critical_lambdas(study: Study, precision: float = 1e-10, **changes: Any) -> Tensor:
    """`lambda_max` (B,) of the batch that these changes to the arguments of `solve` make."""
    tops, residual = of_problem(study.problem(**changes), study.solver, precision)
    study.report(residual <= max(study.solver.tol, 1e-10), residual)
    return tops.squeeze(1)


def lambda_range(study: Study, weights: Tensor, ratio: float, **changes: Any) -> tuple[Tensor, Tensor]:
    """For each row of weights, the top of a grid and the share of it at which the grid ends."""
    if not 0 < ratio < 1:
        raise ValueError(f"min_ratio must lie between 0 and 1, not {ratio!r}.")
    tops = critical_lambdas(study, sample_weight=weights, **changes)
    if tops.isinf().any() or not tops.all():
        # A ridge never empties the model, and acts over a wider range than a norm.
        fallback = typical_lambda(study.problem())
        return torch.where(tops.isinf(), 100 * fallback, tops + fallback * (tops == 0)), torch.where(
            tops.isinf(), ratio**2, torch.full_like(tops, ratio)
        )
    return tops, torch.full_like(tops, ratio)


def log_grid(study: Study, weights: Tensor, n_lams: int, ratio: float, **changes: Any) -> Tensor:
    """(B, n_lams), from `lambda_max` down."""
    check_count("n_lams", n_lams)
    tops, ratios = lambda_range(study, weights, ratio, **changes)
    return tops[:, None] * ratios[:, None] ** torch.linspace(
        0, 1, n_lams, dtype=tops.dtype, device=tops.device
    )


def grid_for(study: Study, lams: Any, n_lams: int, ratio: float) -> Tensor:
    return log_grid(study, study.weight[None], n_lams, ratio)[0] if lams is None else study.read_lams(lams)
