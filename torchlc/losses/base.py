"""The base class of losses."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from .._support.checks import check_choice, plain
from .._support.component import Component, Lookup
from .._support.groups import Groups
from ..outcomes import Count, Number, Outcome, TwoClasses
from ..outcomes.base import Refusal
from ..prox._scalar import nonzero_or_one, safe_sqrt
from ..terms.base import Term
from ..terms.custom import CustomLossTerm, CustomSmoothTerm, UserCode

_OUTCOMES = {"number": Number(), "binary": TwoClasses(), "count": Count()}


@dataclass
class Samples:
    """The samples of one loss. Predictions are ``centre + spread * (A x)``, and the standard
    objective is the true one over ``spread * score``."""

    y: Tensor
    weight: Tensor
    groups: Groups
    centre: Tensor
    spread: Tensor
    score: Tensor
    lookup: Lookup

    @property
    def group_weight(self) -> Tensor:
        return self.groups.total(self.weight)

    def of(self, share: "Share") -> "Samples":
        if share.rows is None or share.group_ids is None or self.groups.codes is None:
            return self
        groups = Groups(
            torch.searchsorted(share.group_ids, self.groups.codes[:, share.rows]), len(share.group_ids)
        )
        return replace(self, y=self.y[:, share.rows], weight=self.weight[:, share.rows], groups=groups)


class Reader(Protocol):
    """Turns an argument into a tensor on X's device, with its samples in X's order and its shape checked."""

    n: int
    # How many of X's dimensions are a batch.
    n_lead: int
    # (n,) or (), whether any member gives a sample weight.
    counted: Tensor

    def __call__(self, name: str, value: Any, **sizes: int | None) -> Tensor: ...

    def aligned(self, name: str, value: Any) -> Any: ...


@dataclass
class Share:
    """The samples and scale groups that one loss covers; None for all."""

    loss: "Loss"
    rows: Tensor | None = None
    group_ids: Tensor | None = None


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
    _is_robust = True
    _has_bounded_slope = False
    _splits_samples = False
    # Whether a held-out sample is judged by `value`. A loss with a scale is judged by its squared error.
    _has_value = True
    # Whether `debias` applies, through `_variance_and_residual`.
    _has_inference = False
    # The trailing dimensions of y in a `Problem`: (n,), or (n, k).
    _y_dims = 1
    # Whether adding a constant to all predictions changes nothing, which leaves no intercept to fit.
    _ignores_shift = False
    # Whether it is a function of y less the prediction, so that an offset can be taken off y.
    _is_of_residuals = False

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
    def _kind(self) -> str:
        return self._outcome.kind

    @property
    def _has_scale(self) -> bool:
        """Whether its fits are judged by their residuals, and not by the loss itself."""
        return self._outcome.has_residuals and not self._is_custom_smooth

    @property
    def _has_free_scale(self) -> bool:
        return False

    @property
    def _is_custom_smooth(self) -> bool:
        return (
            not (self._is_built_in or self._splits_samples)
            and getattr(self.prox, "__func__", None) is Loss.prox
        )

    @property
    def _couples_samples(self) -> bool:
        """Whether there is no loss for a sample alone."""
        return type(self).total is not Loss.total

    def _read_response(self, y: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        """y as a `Problem` holds it, and the names of its classes or strata."""
        if hasattr(y, "event"):
            raise TypeError(f'y is a Survival, which {type(self).__name__} cannot fit. Pass loss="cox".')
        return read("y", y, n=read.n), None

    def _with_offset(self, y: Tensor, offset: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """y and the offset as a `Problem` holds them."""
        return y, offset

    def _as_arguments(self, y: Tensor) -> dict[str, Any]:
        """The inverse of `_read_response`."""
        return {"y": y}

    def _each_loss(self, prediction: Tensor, y: Tensor) -> Tensor:
        """`value` for y as a `Problem` holds it."""
        return self.value(prediction, y)

    def _mean_loss(self, prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """`total` for y as a `Problem` holds it."""
        if self._couples_samples:
            return self.total(prediction, y, weight)
        return (weight * torch.where(weight > 0, self._each_loss(prediction, y), 0.0)).sum(-1)

    def _baseline(self, prediction: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """For a loss that ignores a shift: (B, n, 3), each row's time, stratum and log step in the hazard."""
        raise NotImplementedError

    def _checked_response(self, y: Tensor, weight: Tensor, groups: Groups, refuse: Refusal) -> Tensor:
        """y (..., n), with harmless values where a sample without weight has none that the loss can take."""
        return self._outcome.checked(y, weight, refuse)

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        """The weight (...) of the samples without which y says nothing: those unlike the heaviest one."""
        y, weight = torch.broadcast_tensors(y, weight)
        usual = y.gather(-1, weight.argmax(-1, keepdim=True))
        return (weight * (y != usual)).sum(-1)

    def _balanced(self, y: Tensor, weight: Tensor) -> Tensor:
        """The weights, with the same total in every class."""
        if (balanced := self._outcome._balanced(y, weight)) is None:
            raise ValueError(
                f"class_weight has no meaning for {type(self).__name__}, which has no classes. Leave it out."
            )
        return balanced

    def _variance_and_residual(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's variance, up to the scale, and y less its mean."""
        return torch.ones_like(prediction), y - prediction

    def _shares(self, groups: Groups) -> list[Share]:
        return [Share(self)]

    def _units(self, y: Tensor, weight: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
        """The centre and the spread (B or 1, 1) of the response."""
        counted = weight > 0
        # A median is exact for a constant response, where a mean would leave noise to be scaled up.
        centre = _median(y, counted) if centred else torch.zeros_like(y[:, :1])
        deviation = (y - centre).abs()
        if self._is_robust:
            # Ties, exact or to rounding, say nothing about the spread.
            apart = deviation > 1e-13 * (deviation * counted).amax(-1, keepdim=True)
            spread = _median(deviation, counted & apart)
        else:
            spread = safe_sqrt((weight * deviation * deviation).sum(-1, keepdim=True))
        if not self._is_custom_smooth:
            return centre, nonzero_or_one(spread)
        # A loss that is not least at y, such as a likelihood with a link, has predictions in other units.
        code, spread = UserCode.of(self, y.device).map(Tensor.detach), nonzero_or_one(spread)
        at = y + 0 * weight
        code.check("total", at.shape[:-1], torch.zeros_like(at), y, weight)
        below, middle, above = (code("total", at + move * spread, y, weight) for move in (-0.01, 0.0, 0.01))
        is_located = ((middle < below) & (middle < above)).unsqueeze(-1)
        return centre * is_located, torch.where(is_located, spread, 1.0)

    def _score_unit(self, samples: Samples) -> Tensor:
        """The size of the loss's slope over one spread of the response."""
        if self._is_custom_smooth:
            return self._smooth_slope(samples)
        code, y, spread = UserCode.of(self, samples.y.device), samples.y, samples.spread
        at = samples.centre + torch.zeros_like(y)
        code.check("value", at.shape, at, y)
        code.check("prox", at.shape, at, y, spread)
        bend = code("value", at + spread, y) + code("value", at - spread, y) - 2 * code("value", at, y)
        size = (samples.weight * bend).sum(-1, keepdim=True) / spread
        return torch.where(size.isfinite() & (size > 0), size, 1.0)

    def _smooth_slope(self, samples: Samples) -> Tensor:
        term = self._smooth_term(samples).map(Tensor.detach)
        probe = torch.ones_like(samples.weight[:1]).cumsum(-1).sin() / 10
        slopes = term.score(probe, probe)
        if plain((slopes != 0) & (samples.weight == 0)).any():
            raise ValueError(
                f"{type(self).__name__} depends on samples of weight 0, which would leak held-out data into "
                "fits. Define total(prediction, y, weight) so that it leaves them out."
            )
        size = slopes.abs().mean(-1, keepdim=True)
        return torch.where(size.isfinite() & (size > 0), size, 1.0)

    def _smooth_term(self, samples: Samples) -> CustomSmoothTerm:
        code, weight = UserCode.of(self, samples.y.device), samples.weight
        mass = torch.full_like(weight[:1], 1 / weight.shape[-1])
        return CustomSmoothTerm(code, mass, weight, samples.y, samples.centre, samples.spread, samples.score)

    def _term(self, samples: Samples) -> tuple[Term, Tensor | None]:
        """The standard term and its offset."""
        if self._is_custom_smooth:
            return self._smooth_term(samples), None
        code = UserCode.of(self, samples.y.device)
        term = CustomLossTerm(code, samples.weight, samples.y, samples.spread, samples.score)
        return term, (samples.y - samples.centre) / samples.spread


def _median(values: Tensor, counted: Tensor) -> Tensor:
    """The lower median, or 0 of nothing. `nanmedian` would raise on CUDA in deterministic mode."""
    ordered, count = torch.where(counted, values, torch.inf).sort().values, counted.sum(-1, keepdim=True)
    middle = ((count - 1) // 2).clamp_min(0).expand(len(ordered), 1)
    return ordered.gather(-1, middle).nan_to_num(0.0, 0.0)
