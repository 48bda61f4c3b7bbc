"""Running data-dependent code on plain tensors, whatever transform the caller is under."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._support.batched import Batched
from .._support.internals import is_transformed

Request = TypeVar("Request", bound=Batched)


def opaque(
    function: Callable[[Request, int], Sequence[Tensor]], request: Request, size: int
) -> tuple[Tensor, ...]:
    """`function(request, batch size)` without derivatives. Under `vmap`, its dimension joins the batch.

    Tensors in the request lead with `size` or 1, and those of the result with `size`.
    """

    if not is_transformed():
        return _in_inference_mode(function, request, size)

    def on_leaves(count: int, *leaves: Tensor) -> Sequence[Tensor]:
        return function(request.with_leaves(leaves), count)

    return _Opaque.apply(on_leaves, size, *(leaf.detach() for leaf in request.leaves()))


def _in_inference_mode(function: Callable[..., Sequence[Tensor]], *arguments: Any) -> tuple[Tensor, ...]:
    with torch.inference_mode():
        results = function(*arguments)
    # Autograd cannot save tensors made in inference mode; their clones it can.
    return tuple(result.detach().clone() if result.requires_grad else result.clone() for result in results)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Sequence[Tensor]], size: int, *leaves: Tensor) -> tuple[Tensor, ...]:
        return _in_inference_mode(function, size, *leaves)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)
        ctx.n_outputs = len(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[None, ...]:
        return (None,) * ctx.n_outputs

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], function: Any, size: int, *leaves: Tensor) -> Any:
        count = info.batch_size

        def merge(leaf: Tensor, dim: int | None) -> Tensor:
            if dim is None and leaf.shape[0] == 1:
                return leaf
            leaf = leaf[None] if dim is None else leaf.movedim(dim, 0)
            return leaf.expand(count, size, *leaf.shape[2:]).flatten(0, 1)

        results = _Opaque.apply(function, count * size, *map(merge, leaves, in_dims[2:]))
        return tuple(result.unflatten(0, (count, size)) for result in results), (0,) * len(results)
