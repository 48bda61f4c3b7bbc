"""The null distributions of estimates over their standard errors, and q-values."""

import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

# Maps z (k,) to P(|Z| > z), each entry under its own distribution.
Tail = Callable[[Tensor], Tensor]

# Jarque and Bera's statistic at a p-value of 0.001.
_NOT_NORMAL = 13.8
_TILTS = 28
_TABLE = 4001
_CELLS_AT_ONCE = 10_000


def normal_tail(z: Tensor) -> Tensor:
    return torch.special.erfc(z / math.sqrt(2))


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(200)


def student_tail(df: Tensor) -> Tail:
    """With ``t = sqrt(df) cot(a)``, the density of the angle a is proportional to ``sin(a)^(df - 1)``."""
    nodes, weights = (df.new_tensor(values) for values in _legendre())
    constant = 2 * (torch.lgamma((df + 1) / 2) - torch.lgamma(df / 2)).exp() / math.sqrt(math.pi)

    def tail(z: Tensor) -> Tensor:
        half = torch.atan2(df.sqrt(), z) / 2
        density = (half[:, None] * (nodes + 1)).sin().pow(df[:, None] - 1)
        return (constant * half * (density @ weights)).clamp_max(1)

    return tail


def residual_tail(influence: Tensor, residual: Tensor) -> Tail:
    """The tails of ``influence @ e``, (k, n), for noise e that is drawn from the residuals (n,).

    They are the normal ones, unless the residuals are not normal and so few samples carry an estimate that
    its tail is twice the normal one at Bonferroni's bound. Then they are saddlepoint approximations.
    """
    noise = residual - residual.mean()
    noise = noise / noise.square().mean().sqrt()
    skewness = noise.pow(3).mean()
    kurtosis = noise.pow(4).mean() - 3
    if not len(noise) * (skewness**2 / 6 + kurtosis**2 / 24) > _NOT_NORMAL:
        return normal_tail
    unit = torch.nn.functional.normalize(influence, dim=1, eps=1e-300)
    sides = [_saddlepoints(unit, sign * noise) for sign in (1, -1)]

    def tail(z: Tensor) -> Tensor:
        return (normal_tail(_interpolate(z, *sides[0])) + normal_tail(_interpolate(z, *sides[1]))).clamp_max(
            2
        ) / 2

    level = 0.05 / len(unit)
    is_heavy = tail(unit.new_full((len(unit),), NormalDist().inv_cdf(1 - level / 2))) > 2 * level
    return lambda z: torch.where(is_heavy, tail(z).maximum(normal_tail(z)), normal_tail(z))


def _saddlepoints(unit: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Rising points x (k, G) of each sum, and the normal deviates r* with the same upper tail.

    With K the sum's cumulant generating function at a tilt t: ``x = K'``, ``r = sqrt(2 (t x - K))`` and
    ``r* = r + log(t sqrt(K'') / r) / r`` (Barndorff-Nielsen 1986).
    """
    tilts = torch.logspace(-1.3, 1, _TILTS, dtype=unit.dtype, device=unit.device)
    # The noise's own function and two derivatives, on a grid that is finest near 0.
    reach = math.asinh(float(tilts[-1]) * 10)
    grid = torch.linspace(-reach, reach, _TABLE, dtype=unit.dtype, device=unit.device).sinh() / 10
    exponents = grid[:, None] * noise
    shares = exponents.softmax(1)
    mean = shares @ noise
    # As ratios to their forms for normal noise, the first two are smooth enough to interpolate.
    value = 2 * (exponents.logsumexp(1) - math.log(len(noise))) / grid.square()
    table = torch.stack([value, mean / grid, shares @ noise.square() - mean.square()], 1)
    table[_TABLE // 2] = 1.0
    found = []
    for rows in unit.split(max(1, _CELLS_AT_ONCE // len(noise))):
        place = ((rows[:, None] * tilts[:, None] * 10).asinh() / reach + 1) * (_TABLE // 2)
        entries = table[place.round().long()]
        found.append(torch.einsum("kgnj,kn->jkg", entries, rows.square()))
    value, slope, variance = torch.cat(found, 1)
    r = tilts * (2 * slope - value).clamp_min(1e-12).sqrt()
    # Near the end of a sum's range the variance vanishes, and the correction with it holds no longer.
    correction = ((tilts * variance.clamp_min(1e-12).sqrt() / r).log() / r).clamp(-1, 1)
    return (tilts * slope).cummax(1).values, (r + correction).cummax(1).values


def _interpolate(z: Tensor, x: Tensor, deviate: Tensor) -> Tensor:
    """Linear between the points. Beyond the last, in proportion."""
    above = torch.searchsorted(x, z[:, None].contiguous()).clamp(1, x.shape[1] - 1)
    (x0, x1), (r0, r1) = ((t.gather(1, above - 1)[:, 0], t.gather(1, above)[:, 0]) for t in (x, deviate))
    inside = r0.lerp(r1, ((z - x0) / (x1 - x0)).nan_to_num(0.0).clamp(-10, 1))
    return torch.where(z > x[:, -1], deviate[:, -1] * z / x[:, -1], inside)


def quantile(tail: Tail, level: float, like: Tensor) -> Tensor:
    """The z (k,) at which each tail is `level`."""
    low = torch.full_like(like, -25.0)
    high = torch.full_like(like, 25.0)
    for _ in range(58):
        middle = (low + high) / 2
        is_short = tail(middle.exp()) > level
        low = torch.where(is_short, middle, low)
        high = torch.where(is_short, high, middle)
    return high.exp()


def adjusted(p_value: Tensor) -> Tensor:
    """The q-values of Benjamini and Hochberg, among the p-values that are not NaN."""
    tested = p_value.isfinite().nonzero()[:, 0]
    ordered, order = p_value[tested].sort(descending=True)
    ranks = torch.arange(len(tested), 0, -1, device=tested.device)
    return p_value.index_copy(0, tested[order], (ordered * len(tested) / ranks).cummin(0).values)
