"""The proxes of least squares and Huber, ``sum_i w_i sigma_g(i) phi(r_i / sigma_g(i))``, in the metric of w.

At a scale sigma, the prox of the residuals v is ``v - step * score``, where the score is
``clip(v / (sigma + step), ±rho)``. The rest of this module finds the scales that are free. `rho` is None for
least squares. Rows are (..., B, n), and scales (..., B, G).
"""

import torch
from torch import Tensor

from .._support.groups import Groups
from ._scalar import cubic_root, nonzero_or_one, safe_sqrt

_UNEVEN_STEP_PASSES = 6
_TINY = 1e-300


def residual_score(v: Tensor, width: Tensor | float, rho: Tensor | float | None) -> Tensor:
    """The slope of the loss at the prox of v, where `width` is the scale plus the step."""
    score = v / width
    return score if rho is None else score.clamp(-rho, rho)  # type: ignore[arg-type]


def prox_residuals(
    v: Tensor, step: Tensor | float, scale: Tensor | float, rho: Tensor | float | None
) -> Tensor:
    """The prox at a given scale."""
    return v - step * residual_score(v, scale + step, rho)


def best_width(v: Tensor, weight: Tensor, groups: Groups, total: Tensor, rho: Tensor | None) -> Tensor:
    """The t that solves ``sum_i w_i min(v_i²/t², rho²) = total`` in each group, whose weight that is."""
    squares = v * v
    if rho is not None:
        # The left side is a minimum over the choice of inliers, so t is the least of their roots.
        limit = rho * rho
        energy, outside = _prefix_sums(squares.detach(), weight.detach(), groups)
        space = total.detach().unsqueeze(-1) - limit.detach().unsqueeze(-1) * outside
        least = ((energy + _TINY * 1e100) / space.clamp_min(_TINY)).amin(-1)
        if torch.is_inference_mode_enabled():
            return (least * (total > 0)).sqrt()
        # Samples of weight 0 tie in that minimum, so derivatives come from the inliers' own formula.
        inlier = squares <= limit * groups.spread(least)
        total = total - limit * groups.total(weight * ~inlier)
        squares = squares * inlier
    return safe_sqrt(groups.total(weight * squares) / nonzero_or_one(total))


def free_scale(
    v: Tensor, step: Tensor, weight: Tensor, groups: Groups, total: Tensor, rho: Tensor | None
) -> Tensor:
    """The scales at the prox of v, when they are minimised out."""
    if step.shape[-1] == 1:
        return (best_width(v, weight, groups, total, rho) - step).relu()
    # Steps differ by sample: match them to one step, to first order in sigma, and solve again.
    even = groups.total(weight * step) / nonzero_or_one(total)
    sigma = (best_width(v, weight, groups, total, rho) - even).relu()
    for _ in range(_UNEVEN_STEP_PASSES):
        width = groups.spread(sigma) + step
        score = v / width
        energy = weight * score * score
        if rho is not None:
            energy = energy * (score.abs() <= rho)
        energy = energy + 1e-30 * (weight + 1e-30)
        even_width = groups.total(energy) / groups.total(energy / width)
        sigma = (sigma + even_width * (best_width(score, weight, groups, total, rho) - 1)).relu()
    return sigma


def nearer_free_scale(
    v: Tensor, step: Tensor, share: Tensor, groups: Groups, rho: Tensor | None, last: Tensor
) -> Tensor:
    """One step from the `last` scales towards `free_scale`, with no sort. For least squares it arrives.

    `share` is each sample's part of its group's weight.
    """
    score = residual_score(v, groups.spread(last) + step, rho)
    energy = groups.total(share * score.square())
    return (torch.where(energy > 0, energy, 1).sqrt() * (last + step) - step).relu()


def anchored_scale(
    v: Tensor, anchor: Tensor, step: Tensor, weight: Tensor, groups: Groups, total: Tensor, rho: Tensor | None
) -> Tensor:
    """The scales of the joint prox of (v, anchor), in which a scale has its group's weight.

    They solve ``sigma = anchor + step (mean(score²) - 1) / 2``, a cubic for each choice of inliers.
    """
    squares = v * v
    shift = anchor + step / 2
    gain = step / (2 * nonzero_or_one(total))
    if rho is not None:
        limit = rho * rho
        energy, outside = _prefix_sums(squares.detach(), weight.detach(), groups)
        widths = cubic_root(shift[..., None] + (gain * limit)[..., None] * outside, gain[..., None] * energy)
        width = widths.amin(-1).minimum(shift + step * limit / 2).maximum(step).detach()
        inlier = squares <= limit * groups.spread(width) ** 2
        shift = shift + gain * limit * groups.total(weight * ~inlier)
        squares = squares * inlier
    return (cubic_root(shift, gain * groups.total(weight * squares)) - step).relu()


def _prefix_sums(squares: Tensor, weight: Tensor, groups: Groups) -> tuple[Tensor, Tensor]:
    """For each k and group, with the k smallest squares as inliers: their weighted sum, and the weight
    of the rest. Both are (..., B, G, n)."""
    ordered, order = squares.sort(-1)
    weight = weight.expand_as(order).gather(-1, order).unsqueeze(-2)
    if groups.codes is not None:
        codes = groups.codes.expand_as(order).gather(-1, order).unsqueeze(-2)
        weight = weight * (codes == torch.arange(groups.count, device=codes.device)[:, None])
    inside = weight.cumsum(-1)
    return (weight * ordered.unsqueeze(-2)).cumsum(-1), inside[..., -1:] - inside
