"""Modules whose state dict carries a format version."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._compat.sharding import is_asked_by_fsdp
from .._support.checks import check_version

FORMAT_VERSION = 2


class Versioned(nn.Module):
    """The version is a tensor, so that code which maps over a state dict can treat all entries alike."""

    def get_extra_state(self) -> Tensor:
        return torch.tensor(FORMAT_VERSION, device="cpu")

    def set_extra_state(self, state: Any) -> None:
        check_version(type(self).__name__, round(float(state)), FORMAT_VERSION)

    def named_parameters(self, *arguments: Any, **options: Any) -> Iterator[tuple[str, nn.Parameter]]:
        # Scalars stay scalars otherwise: programs format them, and stored optimisers have their shape.
        if is_asked_by_fsdp():
            for parameter in self._parameters.values():
                if parameter is not None and not parameter.ndim:
                    parameter.data = parameter.data.reshape(1)
        return super().named_parameters(*arguments, **options)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name, parameter in self._parameters.items():
            if parameter is not None and parameter.shape == (1,) and prefix + name in state:
                state[prefix + name] = torch.atleast_1d(state[prefix + name])
        super()._load_from_state_dict(state, prefix, *arguments)
