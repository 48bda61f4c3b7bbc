"""The tensors of one call: checked for finite values, broadcast against each other, and flattened."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_finite, is_finite, plain

_NON_FINITE_REMEDY = 'Remove such values, or pass on_failure="mask" to skip the fits that hold them.'
_MASK_REMEDY = ' To skip such fits, as in a training loop, pass on_failure="mask".'
# Sums of squares of data beyond this, or its inverse, leave the range of float64.
_LARGEST = 1e140
# The data, and the dimensions over which each has one unit. None stands for all but the batch.
_UNIT_DIMS = {"X": None, "y": None, "offset": None, "covariates": -2, "constraints": -2}


class Batch:
    """With `masks`, a member with bad data is marked in `valid`. Otherwise it is an error."""

    def __init__(self, masks: bool) -> None:
        self.masks = masks
        self.leads: dict[str, tuple[int, ...]] = {}
        self.valid: Tensor | None = None
        self.shape: tuple[int, ...] = ()

    def admit(
        self,
        name: str,
        tensor: Any,
        n_event: int,
        weight: Tensor | None = None,
        may_be_infinite: bool = False,
    ) -> Any:
        """The tensor in float64. `n_event` of its dimensions are no batch; `weight` is that of its rows."""
        if not isinstance(tensor, Tensor):
            return tensor
        tensor = tensor if tensor.dtype == torch.float64 else tensor.double()
        if lead := tuple(tensor.shape[:-n_event]):
            self.leads[name + "'" * sum(key.rstrip("'") == name for key in self.leads)] = lead
            self._broadcast()
        dims = (_UNIT_DIMS[name] or tuple(range(-n_event, 0))) if name in _UNIT_DIMS else None
        if is_finite(tensor) if dims is None else _is_in_range(tensor, dims):
            return tensor
        counts = True if weight is None else (weight if n_event == 1 else weight[..., None]).bool()
        is_bad = tensor.isnan() if may_be_infinite else ~tensor.isfinite()
        if not self.masks:
            shown = torch.where(is_bad & counts, tensor, 0.0)
            check_finite(name, shown.squeeze(-1) if name == "lam" else shown, _NON_FINITE_REMEDY)
        else:
            self._drop((is_bad & counts).flatten(-n_event).any(-1))
        if dims is None:
            return torch.where(is_bad, 1.0, tensor)
        size = torch.where(~is_bad & counts, tensor.detach().abs(), 0.0).amax(dims, keepdim=True)
        self.refuse_or_drop(
            ((size > _LARGEST) | ((size > 0) & (size < 1 / _LARGEST))).flatten(-n_event).any(-1),
            f"{name} is of a size outside {1 / _LARGEST:g} to {_LARGEST:g}{{}}, where its squares leave the "
            "range of float64. Change its unit.",
        )
        return torch.where(is_bad | (tensor.abs() > _LARGEST), 1.0, tensor)

    def _broadcast(self) -> None:
        try:
            self.shape = np.broadcast_shapes(*self.leads.values())
        except ValueError:
            found = ", ".join(f"{name} {shape}" for name, shape in self.leads.items())
            raise ValueError(f"The leading (batch) dimensions do not broadcast: {found}.") from None

    def _drop(self, members: Tensor) -> None:
        self.valid = ~members if self.valid is None else self.valid & ~members

    def refuse_or_drop(self, members: Tensor, message: str) -> None:
        """`message` has a place for which member it is."""
        flags = plain(members)
        if flags.any():
            if not self.masks:
                place = f" in the fit at index {flags.nonzero()[0].tolist()}" if flags.ndim else ""
                raise ValueError(message.format(place) + _MASK_REMEDY)
            self._drop(members)

    def lam_dims(self) -> tuple[int, ...]:
        """The dimensions along which nothing varies but lam."""
        others = np.broadcast_shapes(
            (1,) * len(self.shape), *(s for key, s in self.leads.items() if key != "lam")
        )
        return tuple(dim for dim, size in enumerate(self.shape) if size > 1 == others[dim])

    def flatten(self, tensor: Any, n_event: int) -> Any:
        """(B or 1, ...)."""
        if not isinstance(tensor, Tensor):
            return tensor
        if tensor.ndim == n_event:
            return tensor.unsqueeze(0)
        lead, event = tensor.shape[:-n_event], tensor.shape[-n_event:]
        if n_event == 2 and not tensor.requires_grad:
            # A matrix that was only expanded is still shared.
            tensor = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride()[:-2])]
            lead = tensor.shape[:-2]
        if math.prod(lead) == 1:
            return tensor.reshape(1, *event)
        return tensor.expand(*self.shape, *event).reshape(math.prod(self.shape), *event)


def _is_in_range(tensor: Tensor, dims: int | tuple[int, ...]) -> bool:
    """Whether all is finite and of a usable size, by one pass with no temporary. Zeros get a second look."""
    norms = plain(torch.linalg.vector_norm(tensor.detach(), dim=dims))
    if norms.numel() == 1:
        return 1e6 / _LARGEST < norms.item() < _LARGEST
    return bool(((norms > 1e6 / _LARGEST) & (norms < _LARGEST)).all())
