"""What losses and penalties have in common: they are modules whose settings may be batched tensors."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .checks import as_float


class Component(nn.Module):
    # Set by the built-in kinds, which the solver knows by their formulas and not by `prox`.
    _is_built_in = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls._is_built_in and "prox" in vars(cls) and not cls.__module__.startswith("torchlc."):
            raise TypeError(
                f"{cls.__name__}.prox would be ignored, since its base class is built in. "
                "Derive from torchlc.Loss or torchlc.Penalty."
            )

    def _overrides(self) -> list[str]:
        """The formulas that a user's subclass of a built-in kind has defined anew."""
        if not self._is_built_in or type(self).__module__.startswith("torchlc."):
            return []
        own = [kind for kind in type(self).__mro__ if not kind.__module__.startswith("torchlc.")]
        defined = [name for name in ("value", "total") if any(name in vars(kind) for kind in own)]
        return [name for name in defined if not getattr(self, name).__module__.startswith("torchlc.")]

    def _check_formula(self) -> None:
        if overridden := self._overrides():
            raise TypeError(
                f"{type(self).__name__}.{overridden[0]} would be ignored, since its base class is built in. "
                "Derive from torchlc.Loss or torchlc.Penalty."
            )

    def _check_prox(self, step: Tensor | float) -> None:
        """For a built-in `prox`. A tensor's values stay unread, so that a graph can hold the call."""
        if overridden := self._overrides():
            raise NotImplementedError(
                f"{type(self).__name__} has its own {overridden[0]}, to which its base class's prox does "
                "not belong. Derive from torchlc.Loss or torchlc.Penalty, and define prox."
            )
        if not isinstance(step, Tensor) and not 0 < step < math.inf:
            raise ValueError(f"step must be a positive number, not {step!r}.")

    def forward(self, method: str, *arguments: Any) -> Any:
        """Call a method by name. This is the entry that `torch.func.functional_call` needs."""
        return getattr(self, method)(*arguments)


# Returns a loss's setting as (B or 1, ...) in float64, or None if it has none of that name.
Lookup = Callable[[Component, str], Any]


def store(module: nn.Module, name: str, value: Any, label: str | None = None) -> None:
    """Keep a parameter as a parameter, a number as a number, and any array as a buffer."""
    if value is None or isinstance(value, nn.Parameter):
        setattr(module, name, value)
    elif isinstance(value, numbers.Real):
        setattr(module, name, float(value))
    else:
        tensor = as_float(label or name, value)
        # Loading a state dict writes into buffers, and must not reach the caller's own array.
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


def like(value: Tensor | float, other: Tensor) -> Tensor:
    """`value` in the dtype and on the device of `other`, without an upload for a number."""
    if isinstance(value, Tensor):
        return value.to(other)
    return torch.full((), value, dtype=other.dtype, device=other.device)
