"""The interface between a convex term and the solver."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from .batched import Batched


@dataclass
class Groups(Batched):
    """A partition of m rows. `codes` is (B or 1, m), or None for a single group."""

    codes: Tensor | None = None
    count: int = 1

    def total(self, rows: Tensor) -> Tensor:
        """Sum (..., B, m) within groups, to (..., B, G)."""
        if self.codes is None:
            return rows.sum(-1, keepdim=True)
        return rows.new_zeros(*rows.shape[:-1], self.count).scatter_add(-1, self.codes.expand_as(rows), rows)

    def spread(self, values: Tensor) -> Tensor:
        """Hand each row its group's value; the result broadcasts against the rows."""
        if self.codes is None or values.shape[-1] == 1:
            return values
        lead = (*values.shape[:-2], max(values.shape[-2], self.codes.shape[0]), -1)
        return values.expand(lead).gather(-1, self.codes.expand(lead))


@dataclass
class Jacobian(Batched):
    """The derivative of `Term.dual`: ``R diag(slope) (I - P) R'``.

    P projects, in the term's metric, onto `direction` within each group. The direction has norm 1 or 0
    in a group, and the slope is constant where the direction is not 0. R is `rotation`, or the identity.
    """

    slope: Tensor
    direction: Tensor | None = None
    groups: Groups | None = None
    rotation: Tensor | None = None

    def along(self, rows: Tensor, mass: Tensor | None) -> Tensor | float:
        """P applied to (..., B, m)."""
        if self.direction is None or self.groups is None:
            return 0.0
        weighted = self.direction if mass is None else self.direction * mass
        return self.direction * self.groups.spread(self.groups.total(rows * weighted))


class Term(Batched):
    """A convex function f of m rows, in the metric of the row weights `mass` (None for 1).

    Rows have shape (..., B, m), and steps broadcast against them.
    """

    mass: Tensor | None
    separable: ClassVar[bool] = False

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        """``(v - prox(v)) / step``. With u the result, ``mass * u`` is a subgradient of f at the prox."""
        raise NotImplementedError

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        """f at `rows`, shape (B,), given the dual there. The dual keeps derivatives finite at kinks."""
        raise NotImplementedError

    def splitting_step(self, strength: Tensor) -> Tensor | float:
        """For a loss: a good step for its prox in the splitting, under a penalty of this strength."""
        return 0.5

    def restrict(self, columns: Tensor) -> Self:
        """For working sets: the term on the rows `columns` (B, k), with all others at 0."""
        raise NotImplementedError

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        """The derivative of `dual` in v. This default takes it from autograd."""
        size = v.shape[-1]
        with _private_autograd():
            term, step = self.map(torch.clone), step.clone()
            point = (v if self.separable else v.expand(size, *v.shape)).clone().requires_grad_()
            dual = term.dual(point, step)
            total = dual.sum() if self.separable else dual.diagonal(dim1=0, dim2=2).sum()
            (derivative,) = torch.autograd.grad(total, point)
        derivative = derivative.nan_to_num(0.0, 0.0, 0.0)
        if self.separable:
            return Jacobian(derivative.clamp_min(0))
        matrix = derivative.transpose(0, 1)
        if self.mass is not None:
            root = self.mass.sqrt()
            matrix = matrix * root[:, :, None] * (root > 0)[:, None] / (root + (root == 0))[:, None]
        slope, rotation = torch.linalg.eigh((matrix + matrix.mT) / 2)
        return Jacobian(slope.clamp_min(0), rotation=rotation)


class Unweighted(Term):
    """A term whose rows all have weight 1."""

    mass = None


@contextmanager
def _private_autograd() -> Iterator[None]:
    """Record a small graph whatever the caller's mode, unseen by activation checkpointing."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        # torch.func forbids hooks, and then the caller has none to hide from.
        with suppress(RuntimeError):
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach))
        yield


@dataclass
class Block(Batched):
    """One summand ``f(A x - offset)`` of the objective.

    `operator` is A transposed, (B or 1, d, m), so that picking columns of A reads contiguous memory.
    None stands for the identity on the parts.
    """

    term: Term
    operator: Tensor | None = None
    offset: Tensor | None = None

    def apply(self, x: Tensor, n_parts: int) -> Tensor:
        """A x."""
        return x[:, :n_parts] if self.operator is None else times(x, self.operator)

    def rows(self, x: Tensor, n_parts: int) -> Tensor:
        """A x - offset."""
        product = self.apply(x, n_parts)
        return product if self.offset is None else product - self.offset

    def pull(self, dual: Tensor, size: int) -> Tensor:
        """A'(mass * dual), shape (B, size)."""
        if self.term.mass is not None:
            dual = dual * self.term.mass
        if self.operator is None:
            return torch.constant_pad_nd(dual, (0, size - dual.shape[-1]))
        return times(dual, self.operator.mT)


def times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(B, a) times (B or 1, a, b). A shared matrix makes it one matrix product."""
    if matrices.shape[0] == 1:
        return vectors @ matrices.squeeze(0)
    return (vectors.unsqueeze(1) @ matrices).squeeze(1)
