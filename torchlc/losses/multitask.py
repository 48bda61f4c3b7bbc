"""Least squares for several outcomes, which a penalty can make share their parts."""

import torch
from torch import Tensor

from .._support.checks import as_float, check_positive
from .._support.component import like, store
from .._support.groups import Groups
from ..outcomes.many import ManyNumbers, shares_of, variances_of
from ..prox._scalar import nonzero_or_one, safe_sqrt
from ..prox.residuals import prox_residuals
from ..terms.loss import LossTerm
from ..terms.perspective import OutcomesTerm
from .base import BuiltInLoss, Setting
from .samples import Samples

# A scale below this share of its outcome's deviation is rounding on 0.
_ZERO_SCALE = 1e-9


class MultiTask(BuiltInLoss):
    """``sum_k sum_i w_ik sigma_k phi(r_ik / sigma_k)``: the data term of `LeastSquares`, for K outcomes.

    y is (..., n, K), and `Fit.coef` is (..., K, p). Each outcome has its own intercept, constraints and
    scale. With ``penalty="group"`` they share their parts, and with "l1" they are K separate fits. In a
    frame, NaN is a gap, and each outcome's weights sum to 1 over the samples that have it.

    The penalty adds up coefficients in the outcomes' units, so put those on one scale first.

    Args:
        scale: None to fit each outcome's sigma; or the fixed value of all, a number or (...).
    """

    outcome = ManyNumbers()
    _kernel = "multitask"
    scale: Tensor | float | None

    def __init__(self, scale: Tensor | float | None = None) -> None:
        super().__init__()
        store(self, "scale", scale)
        if scale is not None:
            check_positive("scale", as_float("scale", scale))

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        """``sum_k (r_k² / scale + scale) / 2``: (..., n, K) to (..., n), for a fixed scale."""
        prediction = as_float("prediction", prediction)
        scale = self._fixed_scale("value", prediction)
        return ((prediction - y.to(prediction)).square() / scale + scale).sum(-1) / 2

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """``v - step * (v - y) / (scale + step)``, entry by entry, for a fixed scale."""
        self._check_prox(step)
        v = as_float("v", v)
        y = y.to(v)
        return y + prox_residuals(v - y, step, self._fixed_scale("prox", v), None)

    def _fixed_scale(self, method: str, rows: Tensor) -> Tensor:
        if self.scale is None:
            raise NotImplementedError(
                f"MultiTask has free scales, so it has no {method} for single samples. Fix them: "
                "MultiTask(scale=1.0)."
            )
        return like(self.scale, rows)[..., None, None]

    def _settings(self, n_groups: int | None) -> dict[str, Setting]:
        if self.scale is None:
            return {}
        scale = as_float("scale", self.scale)
        check_positive("scale", scale)
        return {"scale": (scale[..., None], 1)}

    def _units(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """The outcomes come centred."""
        return samples.y.new_zeros(1, 1), spread_of(samples.y, samples.weight)

    def _score_unit(self, samples: Samples) -> Tensor:
        scale = samples.lookup(self, "scale")
        size = torch.ones_like(samples.spread) if scale is None else samples.spread / scale
        return size * samples.y.shape[-1]

    def _term(self, samples: Samples) -> tuple[LossTerm, Tensor]:
        n, count = samples.y.shape[1:]
        scale = samples.lookup(self, "scale")
        mass = shares_of(samples.y, samples.weight).mT.flatten(1) / count
        groups = Groups(torch.arange(count, device=mass.device).repeat_interleave(n).unsqueeze(0), count)
        fixed = (
            None if scale is None else (scale * samples.score / (count * samples.spread)).expand(-1, count)
        )
        term = OutcomesTerm(mass, groups, groups.total(mass), None, fixed)
        return term, samples.y.nan_to_num(0.0).mT.flatten(1) / samples.spread

    def extra_repr(self) -> str:
        return f"scale={self.scale}"


def centres_of(y: Tensor, weight: Tensor) -> Tensor:
    """A value (B or 1, K) near the middle of each outcome of y (B or 1, n, K). Members that share y share
    it."""
    shares = shares_of(y, weight if len(y) > 1 else weight.mean(0, keepdim=True))
    y = y.nan_to_num(0.0).expand_as(shares)
    # Taken about a sample, the mean of a constant outcome is exact.
    anchor = y.gather(1, shares.argmax(1, keepdim=True))
    return anchor[:, 0] + (shares * (y - anchor)).sum(1)


def spread_of(y: Tensor, weight: Tensor) -> Tensor:
    """The root mean square (B or 1, 1) of all outcomes."""
    squares = (shares_of(y, weight) * y.nan_to_num(0.0).square()).sum(1)
    return nonzero_or_one(safe_sqrt(squares.mean(-1, keepdim=True)))


def mean_squares(prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Those (..., K) of the residuals (..., n, K), without the gaps. One that is rounding becomes 0."""
    squares = (shares_of(y, weight) * (prediction - y.nan_to_num(0.0)).square()).sum(-2)
    level = y.detach().nan_to_num(0.0).abs().amax(-2)
    least = _ZERO_SCALE**2 * variances_of(y.detach(), weight.detach()).squeeze(-2) + (1e-13 * level).square()
    return squares * (squares > least)


def free_scales(prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return safe_sqrt(mean_squares(prediction, y, weight))


def data_term(prediction: Tensor, y: Tensor, weight: Tensor, scale: Tensor | None) -> Tensor:
    """(B,). A constant outcome, whose scale is 0, counts as on the kernels: at the spread of all outcomes."""
    squares = (shares_of(y, weight) * (prediction - y.nan_to_num(0.0)).square()).sum(-2)
    if scale is None:
        scale = free_scales(prediction, y, weight)
        scale = torch.where(scale > 0, scale, spread_of(y, weight).detach())
    return (squares / scale + scale).sum(-1) / 2
