"""Backward elimination among the parts that were selected."""

import math

import torch
from torch import Tensor

from ..losses.blocks import has_free_scale
from ..resampling.study import Study
from .formulas import terms_of, with_rest

# Just enough to keep a fit finite where the parts separate the classes.
_RIDGE = 1e-6
# A slight part adds less than this share of what the strongest adds. Among weak parts, the BIC alone drops
# true ones too.
_SLIGHT = 0.05


@torch.no_grad()
def pruned(study: Study, support: Tensor, n_units: int) -> Tensor:
    """A part goes if it is slight, and not worth the extended BIC's ``log(n p)`` for n independent units."""
    while len(support):
        others = [torch.cat([support[:index], support[index + 1 :]]) for index in range(len(support))]
        whole, *without = (_misfit(study, kept) for kept in (support, *others))
        weakest = min(range(len(others)), key=without.__getitem__)
        bound = min(math.log(n_units * study.p) / n_units, _SLIGHT * (max(without) - whole))
        if without[weakest] - whole >= bound:
            break
        support = others[weakest]
    return support


def _misfit(study: Study, support: Tensor) -> float:
    """Twice the mean negative log-likelihood of the refit with the rest, up to a constant."""
    terms = terms_of(study, support)
    constraints = study.constraints
    columns = (terms if constraints is None else with_rest(study, terms)).columns
    if not len(support):
        columns = study.X.new_zeros(study.p, 1)
        constraints = None
    elif isinstance(constraints, Tensor):
        constraints = columns.T @ constraints
    ridge = 0.0 if study.outcome.has_residuals else _RIDGE
    objective = float(
        study.solve(ridge, X=study.X @ columns, penalty="ridge", constraints=constraints).objective
    )
    return 2 * (math.log(max(objective, 1e-300)) if has_free_scale(study.loss) else objective)
