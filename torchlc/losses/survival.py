"""Cox's loss for survival times. Pickles of earlier releases look for `Survival` here."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_choice
from ..outcomes import Time
from ..outcomes.times import Survival
from ..terms.cox import CoxTerm
from ..terms.loss import LossTerm
from .base import BuiltInLoss
from .samples import Samples


class Cox(BuiltInLoss):
    """Minus the weighted log partial likelihood over the total weight. It has no intercept.

    y is a `Survival`, or (..., n, 2) with the times and the events. A prediction is a log hazard ratio.

    Args:
        ties: "efron" or "breslow". With Efron's, tied events have their mean weight, as in R's survival.
    """

    outcome = Time()
    _kernel = "cox"
    _has_inference = True

    def __init__(self, ties: str = "efron") -> None:
        super().__init__()
        check_choice("ties", ties, ("efron", "breslow"))
        self.ties = ties

    def value(self, prediction: Tensor, y: Any) -> Tensor:
        raise NotImplementedError(
            "Cox's loss couples the samples of a risk set, so none has a value of its own. "
            "Use total(prediction, y, weight)."
        )

    def prox(self, v: Tensor, y: Any, step: Tensor | float) -> Tensor:
        raise NotImplementedError(
            "Cox's loss couples the samples of a risk set, so it has no prox. Use the gradient of "
            "total(prediction, y, weight), or fit it with solve or LogContrastLayer."
        )

    def total(self, prediction: Tensor, y: Any, weight: Tensor) -> Tensor:
        y = y._stacked()[0].to(prediction.device) if isinstance(y, Survival) else y
        rows = prediction.double()
        return self._term_of(y, weight.double()).value(rows, rows).to(prediction.dtype)

    def _term_of(self, y: Tensor, weight: Tensor) -> CoxTerm:
        return CoxTerm.of(y, weight, self.ties == "efron")

    def _term(self, samples: Samples) -> tuple[LossTerm, None]:
        return self._term_of(samples.y, samples.weight), None

    def _baseline(self, prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """(B, n, 3): each row's time, its stratum, and the log of its step in the cumulative hazard."""
        steps = self._term_of(y, weight).log_hazard(prediction)
        stratum = y[..., 2] if y.shape[-1] > 2 else torch.zeros_like(steps)
        return torch.stack(torch.broadcast_tensors(y[..., 0], stratum, steps), -1)

    def extra_repr(self) -> str:
        return f"ties={self.ties!r}"
