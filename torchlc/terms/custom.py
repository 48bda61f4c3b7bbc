"""Terms made from a user's `value` and `prox`, which work in the data's own units."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._support.batched import Batched
from .._support.checks import plain
from .base import Term, private_autograd
from .loss import LossTerm, ProxFreeLoss
from .penalty import PenaltyTerm

_PLAIN_STEP = 1.0
_SHORT_STEP = 1e-14


@dataclass
class UserCode(Batched):
    """A user's module with its tensors lifted out, so that gradients reach them."""

    module: nn.Module
    names: list[str]
    tensors: tuple[Tensor, ...]

    @classmethod
    def of(cls, module: nn.Module, device: torch.device) -> "UserCode":
        found = {**dict(module.named_parameters()), **dict(module.named_buffers())}
        for prefix, child in module.named_modules():
            path = f"{prefix}." if prefix else ""
            found.update({path + key: item for key, item in vars(child).items() if isinstance(item, Tensor)})
        tensors = (
            item.to(device, torch.float64 if item.is_floating_point() else None) for item in found.values()
        )
        return cls(module, list(found), tuple(tensor[None] for tensor in tensors))

    def __call__(self, method: str, *arguments: Any) -> Tensor:
        if not self.names:
            return getattr(self.module, method)(*arguments)
        if any(len(tensor) > 1 for tensor in self.tensors):
            raise NotImplementedError(
                f"vmap over the tensors of {type(self.module).__name__} is not supported."
            )
        state = {name: tensor[0] for name, tensor in zip(self.names, self.tensors, strict=True)}
        return torch.func.functional_call(self.module, state, (method, *arguments))

    def check(self, method: str, shape: tuple[int, ...], *arguments: Tensor) -> None:
        """Try `method` once, for faults that would otherwise give a wrong fit or gradient in silence."""
        name = f"{type(self.module).__name__}.{method}"
        result = self.map(Tensor.detach)(method, *(argument.detach() for argument in arguments))
        if isinstance(result, Tensor) and result.shape != shape and self.names:
            self._refuse_settings_by_member(result.shape, shape)
        if not isinstance(result, Tensor) or result.shape != shape:
            actual = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"{name} must return a tensor of shape {tuple(shape)} here, but returned {actual}."
            )
        if result.requires_grad:
            raise ValueError(
                f"{name} uses a tensor that requires grad and is not an attribute of the object, so its "
                "gradient would be lost. Store it on the object."
            )
        if plain(result).isnan().any():
            raise ValueError(f"{name} returned NaN for finite input. Guard its divisions and roots.")

    def _refuse_settings_by_member(self, actual: tuple[int, ...], expected: tuple[int, ...]) -> None:
        """The solver hands user code any share of the members, so such a setting would meet the wrong
        ones."""
        if len(actual) < len(expected) or actual[len(actual) - len(expected) + 1 :] != expected[1:]:
            return
        batch = actual[: len(actual) - len(expected) + 1]
        names = [
            name
            for name, tensor in zip(self.names, self.tensors, strict=True)
            if tensor.shape[1:][: len(batch)] == batch
        ]
        if names:
            raise ValueError(
                f"{type(self.module).__name__}.{names[0]} has a value for each of {math.prod(batch)} fits, "
                "but a term of your own must be the same for all members of a batch. Fit each setting in a "
                "call of its own."
            )


class CustomTerm(Term):
    """A term given by `prox`, in standard units."""

    code: UserCode

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        raise NotImplementedError

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        point = self.prox(v, step)
        if v.requires_grad and torch.is_grad_enabled() and not point.requires_grad:
            raise TypeError(
                f"{type(self.code.module).__name__}.prox is not differentiable in v. Write it in torch "
                "operations, without detach, item or NumPy: the solver needs its derivative."
            )
        # A small step magnifies rounding. The same dual belongs to a longer step from the same point.
        longer = step.clamp_min(_PLAIN_STEP)
        again = point + (v - point) * (longer / step)
        return (again - self.prox(again, longer)) / longer


@dataclass
class CustomLossTerm(CustomTerm, LossTerm):
    """Rows are ``(prediction - y) / unit``, and the loss is divided by ``unit * score``."""

    separable: ClassVar[bool] = True
    code: UserCode
    mass: Tensor
    y: Tensor
    unit: Tensor
    score: Tensor

    def may_have_kink(self, v: Tensor, step: Tensor) -> bool:
        return True

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        raw = self.code("prox", self.y + self.unit * v, self.y, step * (self.unit / self.score))
        return (raw - self.y) / self.unit

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        losses = self.code("value", self.y + self.unit * rows, self.y)
        return (self.mass * losses / (self.unit * self.score)).sum(-1)


@dataclass
class CustomSmoothTerm(ProxFreeLoss):
    """A user's `total` of the predictions ``centre + unit * rows``, over ``unit * slope``.

    The weights are the user's to apply, so `mass` is 1/n for every sample.
    """

    never_flat: ClassVar[bool] = True

    code: UserCode
    mass: Tensor
    weight: Tensor
    y: Tensor
    centre: Tensor
    unit: Tensor
    slope: Tensor

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        return self._total(rows)

    def _total(self, rows: Tensor) -> Tensor:
        raw = self.code("total", self.centre + self.unit * rows, self.y, self.weight)
        return raw.unsqueeze(-1) / (self.unit * self.slope)

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        rows = rows + 0 * (self.weight + self.y)
        if torch.is_inference_mode_enabled():
            return self._derivative(rows, None) * rows.shape[-1]
        return torch.func.grad(lambda at: self._total(at).sum())(rows) * rows.shape[-1]

    def score_change(self, directions: Tensor, rows: Tensor, score: Tensor) -> Tensor:
        along = directions.transpose(0, 1)
        at, along = torch.broadcast_tensors(rows, along)
        return self._derivative(at, along).transpose(0, 1) * rows.shape[-1]

    def _derivative(self, rows: Tensor, along: Tensor | None) -> Tensor:
        """The gradient, or the Hessian times `along`, as constants."""
        with private_autograd():
            term = self.map(lambda tensor: tensor.detach().clone())
            at = rows.detach().clone().requires_grad_()
            (found,) = torch.autograd.grad(term._total(at).sum(), at, create_graph=along is not None)
            if along is None:
                return found
            if not found.requires_grad:
                return torch.zeros_like(at)
            return torch.autograd.grad(found, at, along.clone(), materialize_grads=True)[0]


@dataclass
class CustomPenaltyTerm(CustomTerm, PenaltyTerm):
    """``factor * value(unit * r)``."""

    code: UserCode
    factor: Tensor
    unit: Tensor
    n_classes: int = 1

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, factor=self.factor * factor)

    def for_classes(self, count: int) -> PenaltyTerm:
        return replace(self, n_classes=count)

    def _by_class(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, (self.n_classes, -1)).movedim(-2, 0)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        raw = self.unit * v
        step = step * (self.factor * self.unit * self.unit)
        if self.n_classes == 1:
            return self.code("prox", raw, step) / self.unit
        return self.code("prox", self._by_class(raw), step).movedim(0, -2).flatten(-2) / self.unit

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        raw = self.unit * rows
        raw = raw if self.n_classes == 1 else self._by_class(raw)
        values = self.code("value", raw)
        if plain(values).isinf().any():
            # A solution can miss a hard constraint by rounding. A very short prox puts it back inside.
            step = _SHORT_STEP * self.factor * self.unit * self.unit
            values = self.code("value", self.code("prox", raw, step))
        return self.factor[:, 0] * (values if self.n_classes == 1 else values.sum(0))


class SeparablePenaltyTerm(CustomPenaltyTerm):
    separable: ClassVar[bool] = True
