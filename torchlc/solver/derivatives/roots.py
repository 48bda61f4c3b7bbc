"""Derivatives of any order of a known root of an equation F(z, data) = 0 with a symmetric Jacobian H.

A derivative is the root of a linear equation with that same H. `_Root` therefore calls itself for its own
derivatives, and one direct solve serves them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._support.batched import Batched
from ..._support.eager import eager
from ..._support.internals import count_transforms, is_transformed
from ..._support.memory import chunks
from ..._support.precision import without_autocast
from ..._support.threads import threads_for
from ...exceptions import ConvergenceError, ConvergenceWarning, warn
from ..opaque import opaque

Tensors = tuple[Tensor, ...]
Equation = Callable[[Tensors, Tensors], Tensors]


class Conditions(Batched):
    """An equation with its data. Roots are tuples of tensors (B, m)."""

    def equation(self, root: Tensors) -> Tensors:
        """F at `root`, differentiably in it and in this record's tensors."""
        raise NotImplementedError

    def solve(self, root: Tensors, rhs: Tensors) -> tuple[Tensors, Tensor]:
        """``H⁻¹ rhs``, and whether (B,) that solve passed its check."""
        raise NotImplementedError

    def shape(self) -> tuple[int, int]:
        """The columns and the rows of a member's operators, which bound the work of a solve."""
        raise NotImplementedError


@dataclass
class _Request(Batched):
    conditions: Conditions
    root: Tensors
    rhs: Tensors


@dataclass
class _Inverse:
    """Applies H⁻¹. Its tensors travel through `_Root` as arguments, so that autograd owns them."""

    template: _Request
    n_constants: int
    memory: int | None
    raises: bool

    def __call__(self, constants: Sequence[Tensor], rhs: Sequence[Tensor]) -> Tensors:
        request = self.template.with_leaves([*constants, *rhs])
        return opaque(self._run, request, len(request.root[0]))

    def _run(self, given: _Request, count: int) -> list[Tensor]:
        root, rhs = (tuple(part.expand(count, -1) for part in parts) for parts in (given.root, given.rhs))
        request = _Request(given.conditions, root, rhs)
        width, n_rows = given.conditions.shape()
        bytes_each = 8 * width * (4 * n_rows + 3 * min(width, 4 * n_rows))
        pieces = chunks(count, bytes_each, self.memory, root[0].device)
        requests = [request] if len(pieces) == 1 else map(request.take, pieces)
        with threads_for(count * width * n_rows), without_autocast(root[0].device):
            parts = [piece.conditions.solve(piece.root, piece.rhs) for piece in requests]
        solved = torch.cat([part[1] for part in parts])
        found = [torch.cat(column) for column in zip(*(part[0] for part in parts), strict=True)]
        if solved.all():
            return found
        # Nothing is asked of a masked member, so its system may be anything.
        whole = torch.cat(rhs, -1)
        is_asked = whole.any(-1)
        self._report(~solved & is_asked & whole.isfinite().all(-1))
        return [torch.where(is_asked.unsqueeze(1), part, 0.0) for part in found]

    def _report(self, failed: Tensor) -> None:
        if not failed.any():
            return
        message = (
            f"The backward solve failed its residual check for {int(failed.sum())} of {len(failed)} fits, so "
            "their gradients are unreliable. The problem is nearly singular there; a small Ridge helps."
        )
        if self.raises:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)


@dataclass
class _Spec:
    """What `_Root` needs besides tensors. Its arguments are the root, H's constants, then the data."""

    equation: Equation
    inverse: _Inverse
    width: int

    def split(self, tensors: Sequence[Any]) -> tuple[Tensors, Tensors, Tensors]:
        middle = self.width + self.inverse.n_constants
        return tuple(tensors[: self.width]), tuple(tensors[self.width : middle]), tuple(tensors[middle:])

    def solve(self, root: Tensors, constants: Tensors, data: Tensors, rhs: Tensors) -> Tensors:
        """The differentiable solution of ``H(root, data) s = rhs``."""
        width = self.width
        equation = self.equation

        def linear(unknown: Tensors, given: Tensors) -> Tensors:
            at = given[:width]
            target = given[width : 2 * width]
            inner = given[2 * width :]
            (product,) = torch.func.vjp(lambda z: equation(z, inner), at)[1](unknown)
            return tuple(one - other for one, other in zip(product, target, strict=True))

        found = self.inverse(constants, rhs)
        return _Root.apply(_Spec(linear, self.inverse, width), *found, *constants, *root, *rhs, *data)

    def pullback(self, root: Tensors, data: Tensors, chosen: list[int]) -> Callable[[Tensors], Tensors]:
        """The transposed derivative of the equation in the chosen data."""

        def in_chosen(*values: Tensor) -> Tensors:
            replaced = dict(zip(chosen, values, strict=True))
            return self.equation(root, tuple(replaced.get(index, old) for index, old in enumerate(data)))

        if torch.is_grad_enabled() or is_transformed():
            return torch.func.vjp(in_chosen, *(data[index] for index in chosen))[1]
        # A plain first derivative takes half the time this way.
        root = tuple(part.detach() for part in root)
        data = tuple(part.detach() for part in data)
        leaves = [data[index].requires_grad_() for index in chosen]
        with torch.enable_grad():
            values = in_chosen(*leaves)

        def pull(cotangents: Tensors) -> Tensors:
            pairs = [pair for pair in zip(values, cotangents, strict=True) if pair[0].requires_grad]
            outputs = [value for value, _ in pairs]
            weights = [weight for _, weight in pairs]
            return torch.autograd.grad(outputs, leaves, weights, allow_unused=True)

        return pull


class _Root(torch.autograd.Function):
    """Returns a known root of an equation, with the derivatives that being a root implies."""

    generate_vmap_rule = True

    @staticmethod
    def forward(spec: _Spec, *tensors: Tensor) -> Tensors:
        return tuple(tensor.clone() for tensor in tensors[: spec.width])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.spec = inputs[0]
        saved = (*output, *inputs[1 + ctx.spec.width :])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    @eager
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        spec: _Spec = ctx.spec
        root, constants, data = spec.split(ctx.saved_tensors)
        chosen = [index for index, needed in enumerate(spec.split(ctx.needs_input_grad[1:])[2]) if needed]
        rhs = tuple(-cotangent for cotangent in cotangents)
        found = (
            spec.solve(root, constants, data, rhs)
            if torch.is_grad_enabled()
            else spec.inverse(constants, rhs)
        )
        gradients = dict(zip(chosen, spec.pullback(root, data, chosen)(found), strict=True))
        return (None,) * (1 + len(root) + len(constants)) + tuple(map(gradients.get, range(len(data))))

    @staticmethod
    @eager
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensors:
        spec: _Spec = ctx.spec
        root, constants, data = spec.split(ctx.saved_tensors)
        moved = spec.split(tangents)[2]
        chosen = [
            index
            for index, tensor in enumerate(data)
            if moved[index] is not None and tensor.is_floating_point()
        ]
        # Forward mode cannot nest here, so transpose the pullback, which is linear.
        pullback = spec.pullback(root, data, chosen)
        zeros = tuple(torch.zeros_like(part) for part in root)
        (change,) = torch.func.vjp(pullback, zeros)[1](tuple(moved[index] for index in chosen))
        return spec.solve(root, constants, data, tuple(-part for part in change))


def with_derivatives(conditions: Conditions, root: Tensors, memory: int | None, raises: bool) -> Tensors:
    """`root` as a differentiable function of the tensors in `conditions`."""
    # PyTorch runs a custom `jvp` with forward mode off, so an outer level would get zeros in silence.
    if count_transforms("Jvp") > 1:
        raise NotImplementedError(
            "solve cannot be differentiated in forward mode twice. "
            "Use torch.func.hessian, or jacrev for one level."
        )
    data = conditions.leaves()
    blank = (_PLACEHOLDER,) * len(root)
    empty = conditions.with_leaves([_PLACEHOLDER] * len(data))
    constants = [*(tensor.detach() for tensor in data), *root]
    inverse = _Inverse(_Request(empty, blank, blank), len(constants), memory, raises)
    spec = _Spec(lambda at, given: empty.with_leaves(given).equation(at), inverse, len(root))
    return _Root.apply(spec, *root, *constants, *data)


_PLACEHOLDER = torch.empty(0, device="cpu")
