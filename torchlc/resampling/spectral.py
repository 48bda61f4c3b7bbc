"""Least squares with a ridge alone, for many outcomes and lambdas from one decomposition of the table.

With ``t = lam * scale``, and the singular values s of the training rows, the fit keeps the share
``s² / (s² + t)`` of y along each singular vector. On 462 outcomes that is tens of times as fast as a
factorisation for each fit (benchmarks/many.py).
"""

import torch
from torch import Tensor

from ..losses import LeastSquares
from ..penalties import Ridge
from .study import Study

_ROUNDING = 1e-10
_MOST_STEPS = 100


def has_closed_form(study: Study) -> bool:
    model, loss, penalty = study.model, study.loss, study.penalty
    if type(loss) is not LeastSquares or type(penalty) is not Ridge or penalty._has_operator:
        return False
    has_one_scale = model["scale_groups"] is None and not isinstance(loss.scale, Tensor)
    is_plain = penalty.weights is None and not model["standardize"] and study.offset is None
    # A covariate can be constant in a fold, and the solver has its own rule for that.
    return has_one_scale and is_plain and study.covariates is None


class Spectrum:
    """That of the table under training weights (n,). It predicts the `rows` whose weight is 0."""

    def __init__(self, study: Study, weight: Tensor) -> None:
        weight = weight / weight.sum()
        self.centre, self.scale = weight * study.model["intercept"], getattr(study.loss, "scale", None)
        self.train, self.rows = weight.nonzero()[:, 0], (weight == 0).nonzero()[:, 0]
        X, constraints = study.X - self.centre @ study.X, study.constraint_matrix
        X = X - X @ constraints @ torch.linalg.pinv(constraints, rtol=_ROUNDING)
        self.root = weight[self.train].sqrt()
        left, values, right = torch.linalg.svd(self.root[:, None] * X[self.train], full_matrices=False)
        rank = int((values > _ROUNDING * values[0]).sum())
        self.left, self.values, self.held_out = left[:, :rank], values[:rank], right[:rank] @ X[self.rows].T

    def predictions(self, y: Tensor, lams: Tensor) -> Tensor:
        """(L, K, rows), of the fits to y (K, n) at `lams` (K, L)."""
        means, squares = y @ self.centre, self.values.square()
        response = (y[:, self.train] - means[:, None]) * self.root
        along = response @ self.left
        outside = (response - along @ self.left.T).square().sum(1, keepdim=True)
        levels = lams * (_free_scale(along, outside, squares, lams) if self.scale is None else self.scale)
        kept = (along * self.values)[:, None] / (squares + levels[..., None])
        return (kept @ self.held_out + means[:, None, None]).transpose(0, 1)


def _free_scale(along: Tensor, outside: Tensor, squares: Tensor, lams: Tensor) -> Tensor:
    """(K, L): the root of ``‖r‖ / scale = 1``, or 0 where the fit interpolates.

    That ratio is the norm of terms ``c / (scale + d)``. So its inverse is concave, and Newton's steps rise to
    the root from below, as in a trust region's equation (Moré and Sorensen 1983).
    """
    sizes = torch.cat([along.square(), outside.clamp_min(1e-300)], 1)[..., None]
    shifts = torch.nn.functional.pad(squares / lams[..., None], (0, 1))
    tolerance = 1e-7 * sizes.sum(1).sqrt()
    scale = outside.clamp_min(1e-200).sqrt().expand_as(lams).clone()
    for _ in range(_MOST_STEPS):
        inverse = (shifts + scale[..., None]).reciprocal_()
        powers = inverse.square()
        ratio = (powers @ sizes)[..., 0]
        slope = (powers.mul_(inverse) @ sizes)[..., 0]
        step = (ratio * (ratio.sqrt() - 1) / slope).clamp_min(0)
        scale += step
        if ((step <= tolerance) & (ratio < 1 + 1e-6)).all():
            break
    return scale
