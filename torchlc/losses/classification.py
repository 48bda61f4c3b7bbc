"""Losses of the margin ``m = (2y - 1) * prediction``, for labels 0 and 1. They have no scale."""

import torch
from torch import Tensor

from .._support.checks import as_float, plain, reject
from .._support.component import Sizes, store
from ..prox._scalar import nonzero_or_one
from ..terms.base import Groups, Term
from ..terms.margins import HingeTerm, LogisticTerm
from .base import Loss, Refusal, Samples


class MarginLoss(Loss):
    _is_built_in = True
    _kind = "hinge"
    _usual_score = "auc"

    def _checked_response(self, y: Tensor, weight: Tensor, groups: Groups, refuse: Refusal) -> Tensor:
        counted, is_one = weight > 0, y == 1
        is_other, remedy = (
            counted & (y != is_one),
            "Code the two classes as 0 and 1; for -1 and 1, pass y > 0.",
        )
        alone = (counted & is_one).any(-1) ^ (counted & ~is_one).any(-1)
        if plain(is_other.any(-1) | alone).any():
            reject(
                "y", plain(y.expand_as(is_other)), plain(is_other), "has a label other than 0 and 1", remedy
            )
            refuse(alone, "y has a single class{}. Classification needs samples of both.")
        return is_one.to(y.dtype)

    def _classes(self, y: Tensor) -> Tensor:
        return y.long()

    def _balanced(self, y: Tensor, weight: Tensor) -> Tensor:
        ones = (weight * y).sum(-1, keepdim=True)
        balanced = weight / nonzero_or_one(torch.where(y == 1, ones, 1 - ones))
        return balanced / balanced.sum(-1, keepdim=True)

    def _units(self, y: Tensor, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
        return y.new_zeros(1, 1), y.new_ones(1, 1)

    def _score_unit(self, samples: Samples) -> Tensor:
        return torch.ones_like(samples.spread)


class Logistic(MarginLoss):
    """``l(m) = log(1 + exp(-m))``. Its fits have `Fit.predict_proba`."""

    _kind = "logistic"
    _has_inference = True

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid((2 * y - 1) * prediction)

    def _variance_and_residual(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (prediction.sigmoid() * (-prediction).sigmoid()).clamp_min(1e-12), y - prediction.sigmoid()

    def _term(self, samples: Samples) -> tuple[Term, None]:
        return LogisticTerm(samples.weight, 2 * samples.y.detach() - 1), None


class SquaredHinge(MarginLoss):
    """``l(m) = max(1 - m, 0)²``."""

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        return (1 - (2 * y - 1) * prediction).relu().square()

    def _term(self, samples: Samples) -> tuple[Term, None]:
        return HingeTerm(samples.weight, 2 * samples.y.detach() - 1, None), None


class HuberizedHinge(MarginLoss):
    """The squared hinge down to a margin of rho, and ``(1 - rho)(1 + rho - 2m)`` below it.

    Args:
        rho: The knee, below 1; a number or (...).
    """

    rho: Tensor | float

    def __init__(self, rho: Tensor | float = -1.0) -> None:
        super().__init__()
        store(self, "rho", rho)
        self._checked_rho()

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        miss = (1 - (2 * y - 1) * prediction).relu()
        capped = miss.minimum(1 - self._checked_rho().to(miss)[..., None])
        return capped * (2 * miss - capped)

    def _checked_rho(self) -> Tensor:
        rho = as_float("rho", self.rho)
        reject(
            "rho", plain(rho), plain(rho) >= 1, "is 1 or more, which leaves no loss", "Pass a value below 1."
        )
        return rho

    def _settings(self, sizes: Sizes) -> dict[str, tuple[Tensor, int]]:
        return {"rho": (self._checked_rho()[..., None], 1)}

    def _term(self, samples: Samples) -> tuple[Term, None]:
        cap = 2 * (1 - samples.lookup(self, "rho"))
        return HingeTerm(samples.weight, 2 * samples.y.detach() - 1, cap), None

    def extra_repr(self) -> str:
        return f"rho={self.rho}"
