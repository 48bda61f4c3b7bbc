"""The samples whose residuals clean data would not produce."""

from statistics import NormalDist

import torch
from torch import Tensor

from ..._support.frames import listing

# Normal noise has a suspect in about this share of data sets.
_LEVEL = 0.02
# A median of n absolute values estimates a normal scale as well as a variance of this share of n does.
_EFFICIENCY = 0.37


def find_suspects(residual: Tensor, is_candidate: Tensor, n_fitted: int) -> Tensor:
    """The positions of the candidates beyond Bonferroni's bound, the largest residual first."""
    size = residual.abs()
    # A robust fit passes through about as many samples as it has coefficients.
    rest = size.sort().values[n_fitted:]
    if len(rest) < 5:
        return is_candidate.nonzero()[:0, 0]
    normal = NormalDist()
    deviation = rest.median() / normal.inv_cdf(0.75)
    z = normal.inv_cdf(1 - _LEVEL / 2 / len(size))
    # Student's quantile to first order, for the error of that scale.
    bound = deviation * (z + (z**3 + z) / (4 * _EFFICIENCY * len(rest)))
    order = size.argsort(descending=True, stable=True)
    return order[(is_candidate & (size > torch.maximum(bound, 1e-9 * rest[-1])))[order]]


def suspects_note(suspects: Tensor, ids: list[str] | None = None) -> list[str]:
    names = listing(ids[row] if ids else row for row in suspects.tolist())
    return [f"Samples too far from the fit for normal noise, the farthest first: {names}"] * bool(
        len(suspects)
    )
