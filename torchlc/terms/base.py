"""The interface between a convex term and the solver."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from .._support.batched import Batched, gather
from .._support.groups import Groups
from .classes import ClassDesign
from .sparse import Operator, SparseMatrix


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
    # For a loss without a prox: the rows at which its Hessian stands in for all this.
    at: Tensor | None = None

    def along(self, rows: Tensor, mass: Tensor | None) -> Tensor | float:
        """P applied to (..., B, m)."""
        if self.direction is None or self.groups is None:
            return 0.0
        weighted = self.direction if mass is None else self.direction * mass
        return self.direction * self.groups.spread(self.groups.total(rows * weighted))


class Term(Batched):
    """A convex function f of m rows, in the metric of the row weights `mass` (None for 1).

    Rows have shape (..., B, m), and steps broadcast against them. This is all that splitting and the
    certificate ask. `LossTerm` and `PenaltyTerm` add what the faster routes can use.
    """

    mass: Tensor | None
    separable: ClassVar[bool] = False
    is_constraint: ClassVar[bool] = False
    # Whether `dual` takes a step for each row.
    takes_uneven_steps: ClassVar[bool] = True
    # A smooth loss may have none. Its `dual` is then its score at v, whatever the step.
    has_prox: ClassVar[bool] = True

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        """``(v - prox(v)) / step``. With u the result, ``mass * u`` is a subgradient of f at the prox."""
        raise NotImplementedError

    def pushed(self, rows: Tensor, step: Tensor, dual: Tensor) -> Tensor:
        """The v at which `dual` returns this dual, if it is the right one for `rows`."""
        return rows.addcmul(step, dual) if self.has_prox else rows

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        """f at `rows`, shape (B,), given the dual there. The dual keeps derivatives finite at kinks."""
        raise NotImplementedError

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        """The derivative of `dual` in v. This default takes it from autograd."""
        size = v.shape[-1]
        with private_autograd():
            term = self.map(torch.clone)
            step = step.clone()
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


@contextmanager
def private_autograd() -> Iterator[None]:
    """Record a small graph whatever the caller's mode, unseen by activation checkpointing."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        # torch.func forbids hooks, and then the caller has none to hide from.
        with suppress(RuntimeError):
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach))
        yield


AnyTerm = TypeVar("AnyTerm", bound=Term)


@dataclass
class Block(Batched, Generic[AnyTerm]):
    """One summand ``f(A x - offset)`` of the objective.

    `operator` is A transposed, (B or 1, d, m), so that picking columns of A reads contiguous memory.
    None stands for the identity on the parts.
    """

    term: AnyTerm
    operator: Operator | ClassDesign | None = None
    offset: Tensor | None = None

    @property
    def matrix(self) -> Tensor:
        """The operator, where it is known to be dense."""
        assert isinstance(self.operator, Tensor)
        return self.operator

    def on_columns(self, columns: Tensor) -> Tensor:
        """The operator on the positions `columns` (B, k) of x, as a dense (B, k, m)."""
        if isinstance(self.operator, SparseMatrix | ClassDesign):
            return self.operator.dense_rows(columns)
        return gather(self.matrix, columns)

    def resized(self, size: int) -> "Block":
        """The block on an x of this size. The entries that come or go play no part in it."""
        if isinstance(self.operator, SparseMatrix):
            return replace(self, operator=replace(self.operator, shape=(1, size, self.operator.shape[2])))
        if self.operator is None:
            return self
        padding = (0, 0, 0, size - self.operator.shape[1])
        return replace(self, operator=torch.constant_pad_nd(self.matrix, padding).contiguous())

    def dense(self) -> "Block":
        if isinstance(self.operator, SparseMatrix | ClassDesign):
            return Block(self.term, self.operator.dense(), self.offset)
        return self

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
        if isinstance(self.operator, Tensor):
            return times(dual, self.operator.mT)
        return self.operator.right_times(dual)


def times(vectors: Tensor, matrices: Operator | ClassDesign) -> Tensor:
    """(B, a) times (B or 1, a, b). A shared matrix makes it one matrix product."""
    if not isinstance(matrices, Tensor):
        return matrices.left_times(vectors)
    if matrices.shape[0] == 1:
        return vectors.mm(matrices.squeeze(0))
    return (vectors.unsqueeze(1) @ matrices).squeeze(1)
