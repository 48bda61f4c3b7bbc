"""Least squares with a ridge alone, for many outcomes and lambdas from one decomposition of the table.

With ``t = lam * scale``, and the singular values s of the training rows, the fit keeps the share
``s² / (s² + t)`` of y along each singular vector. On 462 outcomes that is tens of times as fast as a
factorisation for each fit (benchmarks/many.py).
"""

import torch
from torch import Tensor

from ..fitting.problem import Start
from ..losses import LeastSquares
from ..penalties import Ridge
from .study import Study

_ROUNDING = 1e-10
_MOST_STEPS = 100


def has_closed_form(study: Study) -> bool:
    loss = study.loss
    penalty = study.penalty
    if (
        type(loss) is not LeastSquares
        or type(penalty) is not Ridge
        or not study.problem.has_entrywise_penalty
    ):
        return False
    has_one_scale = study.scale_groups is None and not isinstance(loss.scale, Tensor)
    is_plain = penalty.weights is None and not study.standardize and study.offset is None
    # A covariate can be constant in a fold, and the solver has its own rule for that.
    return has_one_scale and is_plain and study.covariates is None


class Spectrum:
    """That of the table under training weights (n,). It predicts the `rows` whose weight is 0."""

    def __init__(self, study: Study, weight: Tensor) -> None:
        weight = weight / weight.sum()
        self.centre = weight * study.intercept
        self.scale = getattr(study.loss, "scale", None)
        self.train = weight.nonzero()[:, 0]
        self.rows = (weight == 0).nonzero()[:, 0]
        self.means = self.centre @ study.X
        constraints = study.constraint_matrix
        X = study.X - self.means
        X = X - X @ constraints @ torch.linalg.pinv(constraints, rtol=_ROUNDING)
        self.root = weight[self.train].sqrt()
        left, values, right = torch.linalg.svd(self.root[:, None] * X[self.train], full_matrices=False)
        rank = int((values > _ROUNDING * values[0]).sum())
        self.left = left[:, :rank]
        self.values = values[:rank]
        self.right = right[:rank]
        self.held_out = self.right @ X[self.rows].T

    def predictions(self, y: Tensor, lams: Tensor) -> Tensor:
        """(L, K, rows), of the fits to y (K, n) at `lams` (K, L)."""
        kept, _ = self._solve(y, lams)
        return (kept @ self.held_out + (y @ self.centre)[:, None, None]).transpose(0, 1)

    def start(self, y: Tensor, lams: Tensor) -> Start:
        """The fits to y (K, n) at `lams` (K,), which the solver then has only to certify."""
        kept, scale = self._solve(y, lams[:, None])
        coef = kept @ self.right
        intercept = (y @ self.centre)[:, None] - coef @ self.means
        return Start(torch.cat([coef, intercept[..., None]], 2), scale, scale[:, :0])

    def _solve(self, y: Tensor, lams: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients (K, L, rank) along the singular vectors, and the scales (K, L)."""
        response = (y[:, self.train] - (y @ self.centre)[:, None]) * self.root
        along = response @ self.left
        squares = self.values.square()
        if self.scale is None:
            outside = (response - along @ self.left.T).square().sum(1, keepdim=True)
            scale = _free_scale(along, outside, squares, lams)
        else:
            scale = torch.full_like(lams, self.scale)
        return (along * self.values)[:, None] / (squares + (lams * scale)[..., None]), scale


def _free_scale(along: Tensor, outside: Tensor, squares: Tensor, lams: Tensor) -> Tensor:
    """(K, L): the root of ``‖r‖ / scale = 1``, or 0 where the fit interpolates.

    That ratio is the norm of terms ``c / (scale + d)``. So its inverse is concave, and Newton's steps rise to
    the root from below, as in a trust region's equation (Moré and Sorensen 1983).
    """
    sizes = torch.cat([along.square(), outside.clamp_min(1e-300)], 1)[:, None]
    shifts = torch.nn.functional.pad(squares / lams[..., None], (0, 1))
    tolerance = 1e-7 * sizes.sum(2).sqrt()
    scale = outside.clamp_min(1e-200).sqrt().expand_as(lams).clone()
    for _ in range(_MOST_STEPS):
        inverse = (shifts + scale[..., None]).reciprocal_()
        terms = (inverse * sizes).mul_(inverse)
        ratio = terms.sum(2)
        slope = terms.mul_(inverse).sum(2)
        step = (ratio * (ratio.sqrt() - 1) / slope).clamp_min(0)
        scale += step
        if ((step <= tolerance) & (ratio < 1 + 1e-6)).all():
            break
    return scale
