"""The loss for several classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_float, check_count, plain, reject
from .._support.component import like
from ..outcomes import Outcome
from ..outcomes.classes import ManyClasses
from ..prox.likelihoods import prox_multinomial
from ..terms.likelihoods import MultinomialTerm
from ..terms.loss import LossTerm
from .base import BuiltInLoss
from .samples import Samples


class Multinomial(BuiltInLoss):
    """``sum_i w_i (logsumexp(eta_i) - y_i'eta_i)``, with a row of coefficients for each of K classes.

    y is labels (..., n), 0 to K - 1 or text, or probabilities (..., n, K). Each class's row meets the
    constraints. The intercepts sum to 0 over the classes, and so do each covariate's coefficients.

    Args:
        classes: K, or the K names. By default the labels tell: text is sorted.
    """

    outcome = ManyClasses()
    _kernel = "multinomial"

    def __init__(self, classes: int | Sequence[Any] | None = None) -> None:
        super().__init__()
        if classes is not None and np.ndim(classes) == 0:
            check_count("classes", classes, 2)
        elif classes is not None and not 2 <= len(set(names := np.asarray(classes).tolist())) == len(names):
            raise ValueError(f"classes must be a count, or two or more different names, not {classes!r}.")
        self.classes = np.asarray(classes).tolist()

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        """For predictions (..., n, K), and y as integer labels (..., n) or as probabilities (..., n, K)."""
        return -(_as_probabilities(y, prediction) * prediction.log_softmax(-1)).sum(-1)

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """The z with ``z + step * (softmax(z) - y) = v``, for v and y as in `value` and step (..., 1)."""
        self._check_prox(step)
        v = as_float("v", v)
        step = like(step, v)
        if step.ndim and step.shape[-1] != 1:
            raise ValueError(
                f"step must be the same for all classes, with shape (..., 1), but has {tuple(step.shape)}."
            )
        return prox_multinomial(v, _as_probabilities(y, v).to(v), step)

    @property
    def _outcome(self) -> Outcome:
        return ManyClasses(self.classes)

    def _score_unit(self, samples: Samples) -> Tensor:
        return samples.spread * samples.y.shape[-1]

    def _term(self, samples: Samples) -> tuple[LossTerm, None]:
        barrier = samples.lookup(self, "barrier").unsqueeze(-1)
        count = samples.y.shape[-1]
        mass = samples.weight.repeat(1, count) / count
        return MultinomialTerm(mass, samples.y.mT.contiguous(), barrier), None

    def extra_repr(self) -> str:
        return f"classes={self.classes}"


def _as_probabilities(y: Tensor, logits: Tensor) -> Tensor:
    if y.ndim >= logits.ndim or (y.is_floating_point() and y.shape[-2:] == logits.shape[-2:]):
        return y
    hot = y.unsqueeze(-1) == torch.arange(logits.shape[-1], device=y.device)
    remedy = f"Pass labels from 0 to {logits.shape[-1] - 1}, or fit with Multinomial(K)."
    reject("y", plain(y), plain(~hot.any(-1)), "has a label that the predictions lack", remedy)
    return hot
