"""The checks of a call's values, which no call goes without."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._support.checks import check_finite, check_nonnegative, is_finite, plain
from ..._support.inference_mode import for_autograd

_NON_FINITE_REMEDY = 'Remove such values, or pass on_failure="mask" to skip the fits that hold them.'
_MASK_REMEDY = ' To skip such fits, as in a training loop, pass on_failure="mask".'
# Sums of squares of data beyond this, or its inverse, leave the range of float64.
_LARGEST = 1e140
# The data, and the dimensions over which each has one unit. None stands for all but the batch.
_UNIT_DIMS = {"X": None, "y": None, "offset": None, "covariates": -2, "constraints": -2}


class Values:
    """With `masks`, a member with bad data is marked in `valid`. Otherwise it is an error."""

    def __init__(self, masks: bool) -> None:
        self.masks = masks
        self.valid: Tensor | None = None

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
        tensor = for_autograd(tensor) if tensor.dtype == torch.float64 else tensor.double()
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

    def admit_level(self, name: str, level: Tensor, n_event: int, may_be_infinite: bool = False) -> Tensor:
        """The same for what must be 0 or more, such as lam and weights."""
        if _is_finite_and_nonnegative(level):
            return for_autograd(level) if level.dtype == torch.float64 else level.double()
        check_nonnegative(name, level)
        if n_event:
            return self.admit(name, level, n_event, may_be_infinite=may_be_infinite)
        return self.admit("lam", level.unsqueeze(-1), 1).squeeze(-1)

    def normalised(self, weight: Tensor) -> Tensor:
        total = weight.sum(-1, keepdim=True)
        if plain(total).all():
            return weight / total
        is_empty = total.detach() == 0
        self.refuse_or_drop(
            is_empty[..., 0], "sample_weight is 0 for every sample{}. Give some samples weight."
        )
        weight = weight + is_empty
        return weight / weight.sum(-1, keepdim=True)


def _is_finite_and_nonnegative(tensor: Tensor) -> bool:
    values = plain(tensor)
    if values.dtype == torch.bool or values.numel() == 0:
        return True
    if values.numel() == 1:
        return 0 <= values.item() < math.inf
    # The root of a negative number is NaN, so one sum tells both.
    return math.isfinite(values.sqrt().sum())


def _is_in_range(tensor: Tensor, dims: int | tuple[int, ...]) -> bool:
    """Whether all is finite and of a usable size, by one pass with no temporary. Zeros get a second look."""
    tensor = tensor.detach() if tensor.requires_grad else tensor
    # Over rows a sum is far quicker than a norm. Unless it cancels, it shows that no column is too small.
    is_large = dims == -2 and tensor.numel() > 100_000
    if is_large and (plain(tensor.sum(-2)).abs() > 1e12 / _LARGEST).all():
        return _is_in_range(tensor, (-2, -1))
    norms = plain(torch.linalg.vector_norm(tensor, dim=dims))
    if norms.numel() == 1:
        return 1e6 / _LARGEST < norms.item() < _LARGEST
    return bool(((norms > 1e6 / _LARGEST) & (norms < _LARGEST)).all())
