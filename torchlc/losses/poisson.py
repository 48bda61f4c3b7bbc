"""The loss for counts."""

from torch import Tensor

from .._support.checks import as_float
from .._support.component import like
from ..outcomes import Rate
from ..prox._scalar import nonzero_or_one
from ..prox.likelihoods import prox_poisson
from ..terms.likelihoods import PoissonTerm
from ..terms.loss import LossTerm
from .base import BuiltInLoss
from .samples import Samples


class Poisson(BuiltInLoss):
    """``sum_i w_i (exp(eta_i) - y_i eta_i)``, where eta includes the `offset` of `solve`.

    y (..., n) holds counts, or any numbers of 0 or more. A prediction is the log of the expected count.
    """

    outcome = Rate()
    _has_inference = True
    _kernel = "poisson"

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        return prediction.exp() - y * prediction

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """The z with ``z + step * (exp(z) - y) = v``, entry by entry."""
        self._check_prox(step)
        v = as_float("v", v)
        return prox_poisson(v, y.to(v), like(step, v))

    def _units(self, samples: Samples) -> tuple[Tensor, Tensor]:
        zero, one = super()._units(samples)
        if not samples.has_intercept:
            return zero, one
        if samples.offset is None:
            return _mean_count(samples).log(), one
        exposure = (samples.weight.log() + samples.offset).logsumexp(-1, keepdim=True)
        return _mean_count(samples).log() - exposure, one

    def _score_unit(self, samples: Samples) -> Tensor:
        return _mean_count(samples)

    def _term(self, samples: Samples) -> tuple[LossTerm, None]:
        return PoissonTerm(samples.weight, samples.y, samples.centre, samples.score), None


def _mean_count(samples: Samples) -> Tensor:
    return nonzero_or_one((samples.weight * samples.y).sum(-1, keepdim=True))
