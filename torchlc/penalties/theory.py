"""The theoretical penalty level."""

import math
import numbers
from functools import lru_cache
from statistics import NormalDist

from .._support.checks import check_count


def theoretical_lambda(n: float, p: int) -> float:
    """``lambda_0 = sqrt(2/n) q`` for n samples and p parts, as in Combettes and Müller.

    q is the normal quantile of ``1 - r/p``, where r solves ``r = q⁴ + 2 q²``. It suits least squares and
    Huber with a free scale and the l1 penalty, where the right level does not depend on the noise.
    """
    if not isinstance(n, numbers.Real) or not 0 < n < math.inf:
        raise ValueError(f"n must be a positive number of samples, not {n!r}.")
    check_count("p", p)
    return math.sqrt(2 / n) * _quantile(int(p))


@lru_cache
def _quantile(p: int) -> float:
    low, high = 0.0, 40.0
    for _ in range(80):
        q = (low + high) / 2
        low, high = (q, high) if q**4 + 2 * q**2 < p * NormalDist().cdf(-q) else (low, q)
    return low
