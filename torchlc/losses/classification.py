"""Losses of the margin ``m = (2y - 1) * prediction``, for labels 0 and 1. They have no scale."""

import torch
from torch import Tensor

from .._support.checks import as_float, plain, reject
from .._support.component import like, store
from ..outcomes import Outcome, ProbableClasses, TwoClasses
from ..prox.margins import hinge_miss, logistic_miss
from ..terms.loss import LossTerm
from ..terms.margins import HingeTerm, LogisticTerm
from . import probing
from .base import BuiltInLoss, Setting
from .samples import Samples


class MarginLoss(BuiltInLoss):
    outcome: str | Outcome = TwoClasses()

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """The z that minimises ``step * l((2y - 1) z) + (z - v)²/2``, entry by entry."""
        self._check_prox(step)
        v = as_float("v", v)
        sign = 2 * y.to(v) - 1
        step = like(step, v)
        return v + step * sign * self._miss(sign * v, step)

    def _miss(self, margin: Tensor, step: Tensor) -> Tensor:
        """Minus the loss's slope at the prox of the margin."""
        raise NotImplementedError

    def _check_formula(self) -> None:
        """A subclass with a formula of its own is fitted by that, as a user's smooth loss."""

    def _term(self, samples: Samples) -> tuple[LossTerm, Tensor | None]:
        if self._is_custom_smooth:
            return probing.smooth_term(self, samples), None
        return self._margin_term(samples, 2 * samples.y.detach() - 1), None

    def _margin_term(self, samples: Samples, sign: Tensor) -> LossTerm:
        raise NotImplementedError

    def _score_unit(self, samples: Samples) -> Tensor:
        if self._is_custom_smooth:
            return probing.smooth_score_unit(self, samples)
        return super()._score_unit(samples)


class Logistic(MarginLoss):
    """``l(m) = log(1 + exp(-m))``. Its fits have `Fit.predict_proba`."""

    outcome = ProbableClasses()
    _kernel = "logistic"

    @property
    def _has_inference(self) -> bool:  # type: ignore[override]
        return not self._is_custom_smooth

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid((2 * y - 1) * prediction)

    def _miss(self, margin: Tensor, step: Tensor) -> Tensor:
        return logistic_miss(margin, step)

    def _margin_term(self, samples: Samples, sign: Tensor) -> LossTerm:
        return LogisticTerm(samples.weight, sign)


class SquaredHinge(MarginLoss):
    """``l(m) = max(1 - m, 0)²``."""

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        return (1 - (2 * y - 1) * prediction).relu().square()

    def _miss(self, margin: Tensor, step: Tensor) -> Tensor:
        return hinge_miss(margin, step)

    def _margin_term(self, samples: Samples, sign: Tensor) -> LossTerm:
        return HingeTerm(samples.weight, sign, None)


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
        miss = (1 - (2 * y - 1) * as_float("prediction", prediction)).relu()
        capped = miss.minimum(1 - like(self.rho, miss)[..., None])
        return capped * (2 * miss - capped)

    def _miss(self, margin: Tensor, step: Tensor) -> Tensor:
        return hinge_miss(margin, step, 2 * (1 - like(self.rho, margin)[..., None]))

    def _checked_rho(self) -> Tensor:
        rho = as_float("rho", self.rho)
        reject(
            "rho", plain(rho), plain(rho) >= 1, "is 1 or more, which leaves no loss", "Pass a value below 1."
        )
        return rho

    def _settings(self, n_groups: int | None) -> dict[str, Setting]:
        return {"rho": (self._checked_rho()[..., None], 1)}

    def _margin_term(self, samples: Samples, sign: Tensor) -> LossTerm:
        cap = 2 * (1 - samples.lookup(self, "rho"))
        return HingeTerm(samples.weight, sign, cap)

    def extra_repr(self) -> str:
        return f"rho={self.rho}"
