"""Records of tensors that share a batch."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor


class Batched:
    """A record whose tensors all lead with the batch size, or with 1 where the members share them."""

    def map(self, function: Callable[[Tensor], Any]) -> Self:
        """A copy with `function` applied to every tensor, in nested records, tuples and dictionaries too."""
        copy = object.__new__(type(self))
        copy.__dict__.update({key: _map(value, function) for key, value in self.__dict__.items()})
        return copy

    def take(self, members: Tensor | slice) -> Self:
        """The given members. Shared tensors stay shared."""
        return self.map(lambda tensor: take(tensor, members))

    def put(self, members: Tensor, other: Self) -> Self:
        """A copy in which `members` are those of `other`. Neither record shares a tensor."""
        pairs = zip(self.leaves(), other.leaves(), strict=True)
        return self.with_leaves([whole.index_copy(0, members, part) for whole, part in pairs])

    def where(self, is_own: Tensor, other: Self) -> Self:
        """Own members where `is_own` (B, 1) is set, and else those of `other`."""
        pairs = zip(self.leaves(), other.leaves(), strict=True)
        return self.with_leaves([torch.where(is_own if a.ndim > 1 else is_own[:, 0], a, b) for a, b in pairs])

    @classmethod
    def concatenate(cls, pieces: list[Self]) -> Self:
        if len(pieces) == 1:
            return pieces[0]
        columns = zip(*(piece.leaves() for piece in pieces), strict=True)
        return pieces[0].with_leaves(torch.cat(column) for column in columns)

    def leaves(self) -> list[Tensor]:
        found: list[Tensor] = []
        _collect(self, found)
        return found

    def with_leaves(self, leaves: Iterable[Tensor]) -> Self:
        supply = iter(leaves)
        return self.map(lambda _: next(supply))


def take(tensor: Tensor, members: Tensor | slice) -> Tensor:
    if tensor.shape[0] == 1:
        return tensor
    return tensor[members] if isinstance(members, slice) else tensor.index_select(0, members)


def gather(tensor: Tensor, index: Tensor) -> Tensor:
    """Pick `index` (B, k) along the second dimension of `tensor` (B or 1, d, ...), member by member."""
    count, size = tensor.shape[:2]
    if count > 1:
        index = index + torch.arange(0, count * size, size, device=index.device)[:, None]
    rows = tensor.flatten(0, 1).index_select(0, index.flatten())
    return rows.view(*index.shape, *tensor.shape[2:])


def join(tensors: list[Tensor], dim: int) -> Tensor:
    """Concatenate along `dim`. The result is shared only if all of them are."""
    if len(tensors) == 1:
        return tensors[0]
    count = max(tensor.shape[0] for tensor in tensors)
    return torch.cat([t if t.shape[0] == count else t.expand(count, *t.shape[1:]) for t in tensors], dim)


def _map(value: Any, function: Callable[[Tensor], Any]) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Batched):
        return value.map(function)
    if type(value) is tuple:
        return tuple([_map(item, function) for item in value])
    if type(value) is dict:
        return {key: _map(item, function) for key, item in value.items()}
    return value


def _collect(value: Any, found: list[Tensor]) -> None:
    if isinstance(value, Batched):
        value = value.__dict__
    for item in value.values() if type(value) is dict else value:
        if isinstance(item, Tensor):
            found.append(item)
        elif type(item) in (tuple, dict) or isinstance(item, Batched):
            _collect(item, found)
