"""What `PenaltyPrior` knows of a table and its parts. No order and no sample's total changes any of it."""

import math

import torch
from torch import Tensor

from .._support.memory import column_blocks

OF_PARTS = ("log sd", "log kurtosis", "skewness", "abundance", "prevalence", "association")
OF_TABLE = (
    "log n",
    "log p",
    "class balance",
    "mean log sd",
    "mean prevalence",
    "mean association",
    "top association",
)
NAMES = (*OF_PARTS, *OF_TABLE)

# Log-ratios that are this close count as equal, which is above the rounding of float32.
_TIE = 1e-4


def table_statistics(X: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """(..., p, len(NAMES)), from log-ratios (..., n, p), labels (..., n) and weights that sum to 1."""
    X = torch.where(weight.unsqueeze(-1) > 0, X, 0.0)
    y = torch.where(weight > 0, y, 0.0)
    level = X.mean(-1, keepdim=True)
    least = X.amin(-1, keepdim=True) - level
    n = weight.square().sum(-1, keepdim=True).reciprocal()
    share = (weight * y).sum(-1, keepdim=True)
    balance = (share * (1 - share)).clamp_min(1e-6)
    contrast = weight * (y - share) * (n / balance).sqrt()
    blocks = [_of_parts(X[..., block] - level, least, weight, contrast) for block in column_blocks(X)]
    of_parts = [torch.cat(values, -1) for values in zip(*blocks, strict=True)]
    log_sd, *_, prevalence, association = of_parts
    of_table = [n.log(), torch.full_like(n, math.log(X.shape[-1])), (4 * balance).log()]
    of_table += [values.mean(-1, keepdim=True) for values in (log_sd, prevalence, association)]
    of_table.append(association.amax(-1, keepdim=True))
    return torch.stack(torch.broadcast_tensors(*of_parts, *of_table), -1)


def _of_parts(X: Tensor, least: Tensor, weight: Tensor, contrast: Tensor) -> list[Tensor]:
    """`OF_PARTS` for some columns. `least` (..., n, 1) is each sample's least log-ratio among all parts."""

    def mean(values: Tensor, weights: Tensor = weight) -> Tensor:
        return (weights.unsqueeze(-2) @ values).squeeze(-2)

    abundance = mean(X)
    centred = X - abundance.unsqueeze(-2)
    deviation = (mean(centred.square()) + _TIE**2).sqrt()
    standard = centred / deviation.unsqueeze(-2)
    squares = standard.square()
    kurtosis = mean(squares.square()).clamp_min(1)
    skewness = mean(squares * standard)
    # Zero replacement makes the absent parts a sample's least ones.
    prevalence = mean((least + _TIE < X).to(X.dtype))
    # The squared z statistic of each part alone, which is about 1 for noise.
    z_squared = mean(standard, contrast).square()
    return [deviation.log(), kurtosis.log(), skewness.asinh(), abundance, prevalence, z_squared.log1p()]
