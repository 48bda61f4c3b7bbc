"""The base class of losses."""

import torch
from torch import Tensor

from .._support.checks import check_choice
from .._support.component import Component
from ..outcomes import Count, Number, Outcome, TwoClasses
from ..terms.loss import LossTerm
from . import probing
from .samples import Samples, centre_and_spread

# A number, or a tensor with the count of its trailing dimensions that are no batch.
Setting = float | tuple[Tensor, int]

_OUTCOMES = {"number": Number(), "binary": TwoClasses(), "count": Count()}


class Loss(Component):
    """A convex loss ``sum_i w_i l(prediction_i, y_i)``. Define `value` to make your own.

    A loss with kinks also needs `prox`, and one that couples samples defines `total` in place of `value`.
    They work on float64 tensors that broadcast, and are written in torch operations. Parameters, buffers and
    tensor attributes of the object receive gradients.

    Attributes:
        outcome: What y is: "number", "binary" for labels 0 and 1, "count", or an `Outcome` of your own. It
            decides how y is checked, stratified, permuted, scored and drawn.
    """

    outcome: str | Outcome = "number"
    # Its name among `records.LOSSES`, if it has kernels.
    _kernel: str | None = None
    # Whether `debias` applies.
    _has_inference = False

    def value(self, prediction: Tensor, y: Tensor) -> Tensor:
        """``l(prediction, y)``, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} must define value(prediction, y).")

    def total(self, prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """The data term (...), from predictions and weights (..., n). The weights sum to 1."""
        losses = self.value(prediction, y)
        if losses.shape[-1:] != weight.shape[-1:]:
            raise ValueError(
                f"{type(self).__name__}.value must return a loss for each of the {weight.shape[-1]} samples, "
                f"but has shape {tuple(losses.shape)}. For one number, define total(prediction, y, weight)."
            )
        return (weight * losses).sum(-1)

    def prox(self, v: Tensor, y: Tensor, step: Tensor | float) -> Tensor:
        """The z that minimises ``step * l(z, y) + (z - v)²/2``, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, y, step).")

    # A built-in loss may override these four.

    def _settings(self, n_groups: int | None) -> dict[str, Setting]:
        """Each checked setting that may differ between members, for so many scale groups."""
        return {}

    def _units(self, samples: Samples) -> tuple[Tensor, Tensor]:
        """The centre and the spread (B or 1, 1) of the predictions."""
        if self._is_custom_smooth:
            return probing.smooth_units(self, samples)
        return centre_and_spread(samples, is_robust=True)

    def _score_unit(self, samples: Samples) -> Tensor:
        """The size of the loss's slope over one spread."""
        if self._is_custom_smooth:
            return probing.smooth_score_unit(self, samples)
        return probing.prox_score_unit(self, samples)

    def _term(self, samples: Samples) -> tuple[LossTerm, Tensor | None]:
        """The loss in those units, and what is taken off its rows."""
        if self._is_custom_smooth:
            return probing.smooth_term(self, samples), None
        return probing.prox_term(self, samples)

    # What follows from the above.

    @property
    def _outcome(self) -> Outcome:
        # PyTorch 2.7 exports no module that reads such an attribute of its class through the instance.
        is_of_class = isinstance(type(self).outcome, Outcome) and "outcome" not in self.__dict__
        outcome = type(self).outcome if is_of_class else self.outcome
        if isinstance(outcome, Outcome):
            return outcome
        check_choice("outcome", outcome, _OUTCOMES)
        return _OUTCOMES[outcome]

    @property
    def _has_scale(self) -> bool:
        """Whether its fits are judged by their residuals, and not by the loss itself."""
        return self._outcome.has_residuals and not self._is_custom_smooth

    @property
    def _is_custom_smooth(self) -> bool:
        """Whether it is a user's formula without a prox."""
        if self._is_built_in:
            return bool(self._overrides())
        return getattr(self.prox, "__func__", None) is Loss.prox

    @property
    def _couples_samples(self) -> bool:
        """Whether there is no loss for a sample alone."""
        return type(self).total is not Loss.total


class BuiltInLoss(Loss):
    """One that the solver knows by its `_term`. The default units suit a likelihood with a link."""

    _is_built_in = True

    def _units(self, samples: Samples) -> tuple[Tensor, Tensor]:
        return samples.y.new_zeros(1, 1), samples.y.new_ones(1, 1)

    def _score_unit(self, samples: Samples) -> Tensor:
        return torch.ones_like(samples.spread)

    def _term(self, samples: Samples) -> tuple[LossTerm, Tensor | None]:
        """By autograd of `value`, which serves any smooth loss."""
        return probing.smooth_term(self, samples), None
