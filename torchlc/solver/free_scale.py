"""The scale of least squares and Huber within a Newton step, and the fit at a scale of 0.

On a pattern of zeros and outliers the residuals are ``base + ratio * drift``, where `ratio` is the new scale
over the old. So the scale's own equation, ``sum_i w_i score_i² = 1``, is a quadratic in it.
"""

import torch
from torch import Tensor

from .support import SmoothForm

# The pattern holds near the present scale only, so one step changes it by no more than these factors.
LEAST_RATIO = 0.5
_LARGEST_RATIO = 2.0
# A base this small beside the scale is rounding.
_INTERPOLATES = 1e-6


def scale_ratio(form: SmoothForm, scale: Tensor, score: Tensor, inliers: Tensor, images: Tensor) -> Tensor:
    """The ratio (B, 1), for the inliers' weights and `images` (B, 2, n), the drift and the base."""
    images = images / scale.unsqueeze(1)
    spent, cross, _, energy = (images * inliers.unsqueeze(1)).bmm(images.mT).view(-1, 4, 1).unbind(1)
    if not form.loss.is_quadratic:
        spent = spent + ((form.loss.mass - inliers) * score).mul_(score).sum(1, True)
    # Without room the pattern has no scale, and a larger one sheds coefficients and outliers.
    room = torch.rsub(spent, 1).clamp_min_(1e-60)
    ratio = energy.add_(1e-40).div_(room)
    # Without a ridge `cross` is only the error of the solve, but left out it would bias the scale for good.
    shift = (cross / room).mul_(spent < 1)
    return ratio.addcmul_(shift, shift).sqrt_().add_(shift).clamp_(LEAST_RATIO, _LARGEST_RATIO)


def interpolates(form: SmoothForm, scale: Tensor, score: Tensor, inliers: Tensor, base: Tensor) -> Tensor:
    """Whether (B, 1) the base is 0 on the inliers, and leaves each outlier on its side."""
    miss = torch.where(inliers.bool(), base.abs(), -base * score.sign()) * form.loss.mass.sign()
    return miss.amax(1, True) < _INTERPOLATES * scale
