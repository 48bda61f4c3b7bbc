"""Tensors that were made under `torch.inference_mode`, which autograd refuses to save."""

from typing import Any

import torch
from torch import Tensor


def for_autograd(value: Any) -> Any:
    """An ordinary copy of such a tensor. Anything else stays as it is."""
    is_refused = isinstance(value, Tensor) and value.is_inference()
    return value.clone() if is_refused and torch.is_grad_enabled() else value


def make_ordinary(leaf: Tensor) -> None:
    """The same for a parameter, in place, since the caller's code refers to this very object."""
    if leaf.is_inference():
        copy = leaf.detach().clone().requires_grad_()
        torch.utils.swap_tensors(leaf, copy if type(leaf) is Tensor else type(leaf)(copy))
