"""Two promises of format 2 that PyTorch's distributed code offers no public way to keep.

A learned lambda is a scalar, and also works under `fully_shard`, which refuses scalars. A parameter of shape
(1,) would need no shim. But the optimiser states that users stored have the scalar's shape and would fail in
their next step, and no hook of ours sees them load. So the shape changes only when `fully_shard` asks.

A fresh head loads a distributed checkpoint of a fitted one, though it cannot know the sizes beforehand. An
entry that is no tensor would need no shim, but programs map over state dicts, to average them for instance.
"""

import sys
from typing import Any

import torch
from torch import Tensor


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
