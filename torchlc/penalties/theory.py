"""The theoretical penalty level."""

import math
import numbers
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist

from torch import Tensor

from .._support.checks import check_count
from ..data.compositions import column_deviations, unlogged_kind
from ..exceptions import DataWarning, warn
from ..losses import Loss
from ..losses.blocks import has_free_scale
from .summands import Summand

# Outside this range of the columns' root mean square deviation, lambda_0 misleads on real tables.
_ORDINARY_SPREAD = (1 / 3, 2.25)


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


def is_plain_l1(summands: Sequence[Summand]) -> bool:
    """Whether they are one L1 term on the parts, with any weights."""
    first, *others = summands
    return first.kind in ("l1", "classes") and first.is_plain and not first.multipliers and not others


def has_theoretical_lambda(loss: Loss, summands: Sequence[Summand]) -> bool:
    return has_free_scale(loss) and is_plain_l1(summands)


def default_lambda(
    loss: Loss, summands: Sequence[Summand], weight: Tensor | None, X: Tensor
) -> Tensor | float:
    """lambda_0, with n the number of samples that have weight."""
    if not has_theoretical_lambda(loss, summands):
        raise ValueError(
            "lam=None means the theoretical lambda_0, which holds only for least squares or Huber with a "
            "free scale and a plain L1 penalty. Pass lam or lam_ratio, or choose it with null_lambda, "
            "cross_validate or learn_lambda."
        )
    n, p = X.shape[-2:]
    if weight is None:
        return theoretical_lambda(n, p)
    return theoretical_lambda(1, p) * (weight > 0).sum(-1).clamp_min(1).double().rsqrt()


def spread_against_lambda_0(X: Tensor, weight: Tensor, part_weights: Tensor | None) -> float:
    """The columns' root mean square deviation where lambda_0 misleads at it, and else 1.

    X is (1, n, p), `weight` (1, n), and `part_weights` those of the L1 penalty.
    """
    # Data without logs has had a warning that says more.
    if not (X[:, :1] != X).any() or unlogged_kind(X):
        return 1.0
    deviations = column_deviations(X, weight)
    spreads = [deviations]
    if part_weights is not None and part_weights.any():
        # Weights may have made up for the spread already.
        spreads.append((deviations / part_weights)[part_weights > 0])
    sizes = [float(spread.square().mean().sqrt()) for spread in spreads]
    low, high = _ORDINARY_SPREAD
    return sizes[0] if min(sizes) > high or max(sizes) < low else 1.0


def warn_if_lambda_0_misleads(spread: float, remedy: str) -> None:
    if spread != 1:
        effect = "noise will select parts" if spread > 1 else "real effects will be missed"
        warn(
            f"The default lambda_0 suits columns with a standard deviation near 1. Those of X have about "
            f"{spread:.2g}, so {effect}. {remedy}",
            DataWarning,
        )
