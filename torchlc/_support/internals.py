"""Every call into PyTorch's private names. `tests/test_internals.py` has a test for each."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree


def is_under_transform() -> bool:
    """Whether the caller runs under a transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def is_transformed() -> bool:
    """The same, or in forward mode. There a tensor can carry a derivative without `requires_grad`."""
    return is_under_transform() or torch.autograd.forward_ad._current_level >= 0


def count_transforms(kind: str) -> int:
    """How many `torch.func` transforms of a kind, "Jvp" or "Vmap", the caller is under."""
    return sum(level.key().name == kind for level in torch._C._functorch.get_interpreter_stack() or ())


def register_container(
    kind: type, flatten: Callable[[Any], tuple[list[Tensor], Any]], unflatten: Callable[[Any, Any], Any]
) -> None:
    """Let `torch.func` and DistributedDataParallel find the tensors inside objects of this kind."""
    _pytree.register_pytree_node(kind, flatten, unflatten)


@cache
def thread_setter(symbol: str) -> Callable[[int], int]:
    """A function of PyTorch's own OpenMP or MKL; in a build without it, one that does nothing."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), symbol)
    except (OSError, AttributeError):
        return lambda count: 0
