"""The calls into PyTorch's private names, but for those in `_compat`. Each has a test."""

import ctypes
import sys
from collections.abc import Callable, Sequence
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


def autograd_inside_operator() -> Any:
    """A context in which a custom operator's body can use autograd, which its caller switched off."""
    keys = torch._C.DispatchKey
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in (
        keys.AutogradFunctionality,
        keys.AutogradOther,
        keys.AutogradNestedTensor,
        keys.ADInplaceOrView,
    ):
        excluded = excluded.remove(key)
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


def below_autograd() -> Any:
    """A context in which an operator's call goes past its rule for autograd."""
    return torch._C._AutoDispatchBelowAutograd()


def is_recorded(tensors: Sequence[Tensor]) -> bool:
    """Whether a tracer may see what is done with these tensors, whose values may then not be real."""
    if torch._C._len_torch_dispatch_stack() or torch.jit.is_tracing():
        return True
    return any(type(tensor) not in (Tensor, torch.nn.Parameter) for tensor in tensors)


def replace_under_transforms(namespace: str, functions: dict[str, Callable[..., Any]]) -> Any:
    """Let `torch.func` follow these functions in place of the operators of their names. Keep the result."""
    library = torch.library.Library(namespace, "IMPL")
    for name, function in functions.items():
        library.impl(name, function, "FuncTorchDynamicLayerFrontMode")
    return library


def has_loaded_compiler() -> bool:
    return "torch._dynamo" in sys.modules


def values_of(tensor: Tensor) -> Any:
    """`tolist`, also under a transform of `torch.func`, where PyTorch 2.7 refuses it."""
    if not is_under_transform():
        return tensor.tolist()
    with torch._C._DisableFuncTorch():
        return torch.func.debug_unwrap(tensor).tolist()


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
