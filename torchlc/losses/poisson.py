"""The loss for counts."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_float, plain
from .._support.component import like
from .._support.groups import Groups
from ..exceptions import DataWarning, is_quiet, warn
from ..outcomes import Rate
from ..outcomes.base import Refusal
from ..prox._scalar import nonzero_or_one
from ..prox.likelihoods import prox_poisson
from ..terms.base import Term
from ..terms.likelihoods import PoissonTerm
from .base import Loss, Samples

_LARGEST_OFFSET = 50.0


class Poisson(Loss):
    """``sum_i w_i (exp(eta_i) - y_i eta_i)``, where eta includes the `offset` of `solve`.

    y (..., n) holds counts, or any numbers of 0 or more. A prediction is the log of the expected count.
    """

    _is_built_in = True
    outcome = Rate()
    _has_inference = True
    # A `Problem` holds each count with its offset.
    _y_dims = 2

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        return prediction.exp() - y * prediction

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """The z with ``z + step * (exp(z) - y) = v``, entry by entry."""
        self._check_prox(step)
        v = as_float("v", v)
        return prox_poisson(v, y.to(v), like(step, v))

    def _each_loss(self, prediction: Tensor, y: Tensor) -> Tensor:
        return self.value(prediction + y[..., 1], y[..., 0])

    def _with_offset(self, y: Tensor, offset: Tensor | None) -> tuple[Tensor, None]:
        """The exposure stays with its count, also in folds and permutations."""
        offset = torch.zeros_like(y) if offset is None else offset
        return torch.stack(torch.broadcast_tensors(y.double(), offset.double()), -1), None

    def _as_arguments(self, y: Tensor) -> dict[str, Any]:
        return {"y": y[..., 0], "offset": y[..., 1]}

    def _checked_response(self, y: Tensor, weight: Tensor, groups: Groups, refuse: Refusal) -> Tensor:
        counts, counted = y[..., 0], weight > 0
        self._outcome.checked(counts, weight, refuse)
        offsets = plain(y[..., 1] * counted)
        if not is_quiet() and offsets.numel() and offsets.abs().max() > _LARGEST_OFFSET:
            warn(
                f"offset reaches {float(offsets.abs().max()):g}. Pass the log of the exposure.",
                DataWarning,
            )
        is_empty = ~(counted & (counts > 0)).any(-1)
        refuse(is_empty, "y is 0 for every sample{}, so the likelihood has no finite optimum. Pass counts.")
        return y

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        return (weight * (y[..., 0] > 0)).sum(-1)

    def _units(self, y: Tensor, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
        one = y.new_ones(1, 1)
        if not centred:
            return 0 * one, one
        exposure = (weight.log() + y[..., 1]).logsumexp(-1, keepdim=True)
        return _mean_count(y, weight).log() - exposure, one

    def _score_unit(self, samples: Samples) -> Tensor:
        return _mean_count(samples.y, samples.weight)

    def _term(self, samples: Samples) -> tuple[Term, None]:
        counts, offset = samples.y.unbind(-1)
        return PoissonTerm(samples.weight, counts, offset + samples.centre, samples.score), None

    def _variance_and_residual(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        mean = (prediction + y[..., 1]).exp().clamp_min(1e-12)
        return mean, y[..., 0] - mean


def _mean_count(y: Tensor, weight: Tensor) -> Tensor:
    return nonzero_or_one((weight * y[..., 0]).sum(-1, keepdim=True))
