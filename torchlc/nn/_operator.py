"""The exact fit as an operator of `torch.library`, so that a compiler or an exporter sees one node.

Inside, it is the ordinary eager fit. Where autograd simply runs it, as in an exported program, the operator
gives way to that code. It does so under any transform too, since PyTorch would take an operator's tangent as
0.

A compiler records the backward pass as a second operator. That differentiates the eager fit of the forward
pass. If the graph has moved the solution to other memory meanwhile, it fits again, starting from there.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._support.checks import check_finite
from .._support.eager import eager
from .._support.internals import (
    autograd_inside_operator,
    below_autograd,
    is_recorded,
    is_transformed,
    replace_under_transforms,
)
from ..exceptions import quiet
from ..fitting.fit import TENSOR_FIELDS, Fit
from ..terms.base import private_autograd
from ._recorded_call import FIELDS, WANTED, fields_of, recorded_call

_CONSTANT = ("outliers", "converged", "residual", "n_iter", "_restart")
_DIFFERENTIABLE = [place for place, name in enumerate(FIELDS) if name not in _CONSTANT]
_RESTART = FIELDS.index("_restart")

# The inputs and the fields of eager fits that await their backward pass. The key is the memory of an output
# that the graph saves for that pass, so an entry lives no longer than the graph.
_AWAITING: WeakKeyDictionary[Any, tuple[list[Tensor], list[Tensor]]] = WeakKeyDictionary()


def _eager_fields(tensors: Sequence[Tensor], names: str, settings: str) -> list[Tensor]:
    return recorded_call(names, settings).fields(tensors)


def _leaves(tensors: Sequence[Tensor], wanted: Sequence[int]) -> list[Tensor]:
    return [tensor.detach().requires_grad_(place in wanted) for place, tensor in enumerate(tensors)]


def _copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors]


def _fit(tensors: Sequence[Tensor], names: str, settings: str) -> list[Tensor]:
    call = recorded_call(names, settings)
    with autograd_inside_operator(), private_autograd() if call.wanted else torch.no_grad():
        leaves = _leaves(tensors, call.wanted)
        fields = call.fields(leaves)
    outputs = _copies(fields)
    if call.wanted:
        _AWAITING[outputs[_RESTART].untyped_storage()] = (leaves, fields)
    return outputs


def _gradients(
    tensors: Sequence[Tensor],
    solution: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    wanted: Sequence[int],
    names: str,
    settings: str,
) -> list[Tensor]:
    """Those of the `wanted` positions among `tensors`."""
    with autograd_inside_operator(), torch.enable_grad():
        leaves, fields = _AWAITING.pop(solution[_RESTART].untyped_storage(), ([], []))
        if not leaves:
            leaves = _leaves(tensors, wanted)
            with quiet():
                fields = fields_of(recorded_call(names, settings).solve(leaves, Fit(*solution))[0])  # type: ignore[arg-type]
        inputs = [leaves[place] for place in wanted]
        pairs = [
            (fields[place], cotangent)
            for place, cotangent in zip(_DIFFERENTIABLE, cotangents, strict=True)
            if cotangent.numel() and fields[place].requires_grad and cotangent.any()
        ]
        if not pairs:
            return [leaf.new_zeros(leaf.shape) for leaf in inputs]
        outputs, weights = map(list, zip(*pairs, strict=True))
        return _copies(torch.autograd.grad(outputs, inputs, weights, materialize_grads=True))


class _RecordedFit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, names: str, settings: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.wanted = [place for place, tensor in enumerate(tensors) if tensor.requires_grad]
        ctx.names = names
        ctx.settings = settings
        bare = recorded_call(names, settings).names
        marked = [name + WANTED if place in ctx.wanted else name for place, name in enumerate(bare)]
        with below_autograd():
            fields = fit_operator(list(tensors), " ".join(marked), settings)
        ctx.save_for_backward(*tensors, *fields[: len(TENSOR_FIELDS)])
        ctx.mark_non_differentiable(*(fields[FIELDS.index(name)] for name in _CONSTANT))
        ctx.set_materialize_grads(False)
        return tuple(fields)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        tensors = saved[: -len(TENSOR_FIELDS)]
        solution = saved[-len(TENSOR_FIELDS) :]
        none = solution[0].new_empty(0)
        cotangents = [none if given[place] is None else given[place] for place in _DIFFERENTIABLE]
        found = _backward_operator(tensors, solution, cotangents, ctx.wanted, ctx.names, ctx.settings)
        by_place = dict(zip(ctx.wanted, found, strict=True))
        return None, None, *(by_place.get(place) for place in range(len(tensors)))


def _wants_derivatives(tensors: Sequence[Tensor]) -> bool:
    return is_transformed() or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


def _fit_under_autograd(tensors: Sequence[Tensor], names: str, settings: str) -> list[Tensor]:
    if not _wants_derivatives(tensors):
        with below_autograd():
            return fit_operator(tensors, names, settings)
    if is_recorded(tensors):
        return list(_RecordedFit.apply(names, settings, *tensors))
    return _eager_fields(tensors, names, settings)


def _checked_copy(tensor: Tensor, name: str) -> Tensor:
    """A copy of `tensor`, which is refused by its name if it holds NaN or infinity."""
    check_finite(name, tensor)
    return tensor.clone()


class _RecordedCheck(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, name: str) -> Tensor:
        with below_autograd():
            return finite(tensor, name)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return cotangent, None


def _check_under_autograd(tensor: Tensor, name: str) -> Tensor:
    return _RecordedCheck.apply(tensor, name) if is_recorded([tensor]) else _checked_copy(tensor, name)


def _blank_fields(tensors: Sequence[Tensor], names: str, settings: str) -> list[Tensor]:
    return recorded_call(names, settings).blank_fields(tensors)


def _blank_gradients(tensors: Any, solution: Any, cotangents: Any, wanted: Any, *_: Any) -> list[Tensor]:
    return [tensors[place].new_empty(tensors[place].shape) for place in wanted]


def _define(name: str, schema: str, body: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """Each reads values on the host, which a CUDA graph cannot record. PyTorch 2.7 has no tag for that."""
    tags = [
        getattr(torch.Tag, tag)
        for tag in ("pt2_compliant_tag", "cudagraph_unsafe")
        if hasattr(torch.Tag, tag)
    ]
    torch.library.define(f"torchlc::{name}", schema, tags=tags)
    torch.library.impl(f"torchlc::{name}", "default", eager(body))
    torch.library.register_fake(f"torchlc::{name}", shapes)
    return getattr(torch.ops.torchlc, name).default


fit_operator = _define("fit", "(Tensor[] tensors, str names, str settings) -> Tensor[]", _fit, _blank_fields)
_backward_operator = _define(
    "fit_backward",
    "(Tensor[] tensors, Tensor[] solution, Tensor[] cotangents, SymInt[] wanted, str names, str settings) "
    "-> Tensor[]",
    _gradients,
    _blank_gradients,
)
finite = _define(
    "finite",
    "(Tensor tensor, str name) -> Tensor",
    _checked_copy,
    lambda tensor, name: torch.empty_like(tensor),
)
torch.library.impl("torchlc::fit", "Autograd", eager(_fit_under_autograd))
torch.library.impl("torchlc::finite", "Autograd", eager(_check_under_autograd))
_UNDER_TRANSFORMS = replace_under_transforms("torchlc", {"fit": _eager_fields, "finite": _checked_copy})
