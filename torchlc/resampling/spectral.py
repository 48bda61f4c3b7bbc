"""Least squares with a ridge alone, for many outcomes and lambdas from one decomposition of the table.

With ``t = lam * scale``, and the singular values s of the training rows, the fit keeps the share
``s² / (s² + t)`` of y along each singular vector. On 462 outcomes that is some fifty times as fast as a
factorisation for each fit.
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


def ridge_predictions(study: Study, y: Tensor, lams: Tensor, weight: Tensor, rows: Tensor) -> Tensor:
    """The predictions (L, K, m) at m `rows`, of fits to y (K, n) at `lams` (K, L) under `weight` (n,)."""
    weight = weight / weight.sum()
    centre = weight * study.model["intercept"]
    X, means = study.X - centre @ study.X, y @ centre
    constraints = study.constraint_matrix
    X = X - X @ constraints @ torch.linalg.pinv(constraints, rtol=_ROUNDING)
    train = weight.nonzero()[:, 0]
    root = weight[train].sqrt()
    left, values, right = torch.linalg.svd(root[:, None] * X[train], full_matrices=False)
    rank = int((values > _ROUNDING * values[0]).sum())
    left, values, right = left[:, :rank], values[:rank], right[:rank]

    response = (y[:, train] - means[:, None]) * root
    along = response @ left
    outside = (response - along @ left.T).square().sum(1, keepdim=True)
    scale = getattr(study.loss, "scale", None)
    levels = lams * (_free_scale(along, outside, values.square(), lams) if scale is None else scale)
    kept = (along * values)[:, None] / (values.square() + levels[..., None])
    return (kept @ (right @ X[rows].T) + means[:, None, None]).transpose(0, 1)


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
