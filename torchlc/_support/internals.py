"""Every call into PyTorch's private names. `tests/test_internals.py` has a test for each."""

import ctypes
import re
import sys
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


def autograd_inside_operator() -> Any:
    """A context in which a custom operator's body can use autograd, which its caller switched off."""
    keys, excluded = torch._C.DispatchKey, torch._C._dispatch_tls_local_exclude_set()
    for key in (
        keys.AutogradFunctionality,
        keys.AutogradOther,
        keys.AutogradNestedTensor,
        keys.ADInplaceOrView,
    ):
        excluded = excluded.remove(key)
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


def has_loaded_compiler() -> bool:
    return "torch._dynamo" in sys.modules


def values_of(tensor: Tensor) -> Any:
    """`tolist`, also under a transform of `torch.func`, where PyTorch 2.7 refuses it."""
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


def is_asked_by_fsdp() -> bool:
    """Whether `fully_shard` called the caller. It has no hook that runs before it refuses a scalar."""
    return sys._getframe(2).f_globals.get("__name__", "").startswith("torch.distributed.fsdp._fully_shard")


class Unsized(Tensor):
    """An empty tensor that takes the size of the one that `torch.distributed.checkpoint` has for it.

    That loads in place, after one comparison of the two sizes, and offers no other way to learn a size.
    """

    __torch_function__: Any = torch._C._disabled_torch_function_impl

    def size(self, *dim: Any) -> Any:
        return _AnySize(self) if self.shape == (0,) and not dim else super().size(*dim)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone().as_subclass(Unsized)


class _AnySize(list[int]):
    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor.shape)
        self.tensor = tensor

    def __eq__(self, other: Any) -> bool:
        return list(self) == list(other)

    def __ne__(self, other: Any) -> bool:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("torch.distributed.checkpoint"):
            self[:] = self.tensor.resize_(other).shape
        return not self == other

    def __reduce_ex__(self, protocol: Any) -> Any:
        return torch.Size, (tuple(self),)


class Promoting(Tensor):
    """Becomes float64 in the products and layers that would refuse it beside float64. It ends at them."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        is_product = _PRODUCTS.search(name)
        with torch._C.DisableTorchFunctionSubclass():
            if name in ("__repr__", "__reduce_ex__", "__deepcopy__", "__format__"):
                return func(args[0].as_subclass(Tensor), *args[1:], **kwargs)
            if is_product and any(
                getattr(item, "dtype", None) == torch.float64 for item in (*args, *kwargs.values())
            ):
                args = tuple(item.double() if isinstance(item, cls) else item for item in args)
            result = func(*args, **kwargs)
            goes_on = (
                type(result) is Tensor
                and result.dtype == torch.float32
                and not is_product
                and name != "__get__"
            )
            return result.as_subclass(cls) if goes_on else result


_PRODUCTS = re.compile("linear|matmul|mm$|mv$|einsum|_norm$|conv")
