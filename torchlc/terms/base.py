"""The interface between a convex term and the solver."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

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


class Levels(NamedTuple):
    """The penalty ``sum_j l1_j |r_j| + ridge_j r_j² / 2 + linear_j r_j``. A part that is absent is None."""

    l1: Tensor | None = None
    ridge: Tensor | None = None
    linear: Tensor | None = None

    @staticmethod
    def total(summands: "list[Levels]") -> "Levels":
        given = [[levels[kind] for levels in summands if levels[kind] is not None] for kind in range(3)]
        return Levels(*[sum(levels[1:], levels[0]) if levels else None for levels in given])  # type: ignore[type-var]


class Term(Batched):
    """A convex function f of m rows, in the metric of the row weights `mass` (None for 1).

    Rows have shape (..., B, m), and steps broadcast against them.
    """

    mass: Tensor | None
    has_free_scale = False
    separable: ClassVar[bool] = False
    # Whether a loss with `margins` falls without ever reaching its infimum.
    never_flat: ClassVar[bool] = False
    is_constraint: ClassVar[bool] = False
    # A penalty with a kink at 0 can empty the model. For a norm, a dual norm says where it does.
    has_kink: ClassVar[bool] = True
    is_norm: ClassVar[bool] = False
    # Whether `dual` takes a step for each row.
    takes_uneven_steps: ClassVar[bool] = True
    # A smooth loss may have none. Its `dual` is then its score at v, whatever the step.
    has_prox: ClassVar[bool] = True
    # Whether `restrict` is defined.
    can_restrict: ClassVar[bool] = False

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        """``(v - prox(v)) / step``. With u the result, ``mass * u`` is a subgradient of f at the prox."""
        raise NotImplementedError

    def pushed(self, rows: Tensor, step: Tensor, dual: Tensor) -> Tensor:
        """The v at which `dual` returns this dual, if it is the right one for `rows`."""
        return rows.addcmul(step, dual) if self.has_prox else rows

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        """f at `rows`, shape (B,), given the dual there. The dual keeps derivatives finite at kinks."""
        raise NotImplementedError

    def splitting_step(self, strength: Tensor) -> Tensor | float:
        """For a loss: a good step for its prox in the splitting, under a penalty of this strength."""
        return 0.5

    def smooth(self) -> "SmoothLoss | None":
        """For a loss: itself, if Newton's method on the support can use its derivatives."""
        return None

    def scales_and_shifts(self, v: Tensor, dual: Tensor, step: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """For a loss: its scales (B, G) at the prox of v, and the mean shifts (B, n) of its outliers."""
        return None, None

    def equal_scales(self, scales: Tensor) -> Tensor:
        """For a loss with free scales: one for each sample, projected to be equal within their groups."""
        raise NotImplementedError

    def prox_with_own_scales(self, scales: Tensor, v: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """For a loss with free scales: the prox in which each sample has a scale of its own."""
        raise NotImplementedError

    def may_have_kink(self, v: Tensor, step: Tensor) -> Tensor | bool:
        """For a loss: whether (B,) its slope at the prox of v can be one of many."""
        return False

    def margins(self, rows: Tensor) -> Tensor | None:
        """For a loss that a hyperplane can bring to its infimum: what grows on the way there."""
        return None

    def with_tied_scales(self) -> "Term":
        """For a loss with free scales: the same function of its rows and then its scales."""
        raise NotImplementedError

    def levels(self) -> Levels | None:
        """For a penalty: its levels, if it is of that entrywise kind."""
        return None

    def row_levels(self) -> Tensor | None:
        """For a penalty: how hard (B or 1, m) it holds each row at 0, if that is known."""
        return None

    def pooled(self, sizes: Tensor) -> Tensor:
        """For a penalty: for each row, the norm of `sizes` (B, m) over all the rows that enter with it."""
        return sizes

    def scaled(self, factor: Tensor) -> Self:
        """For a penalty: the term times `factor` (B, 1)."""
        raise NotImplementedError

    def for_classes(self, count: int) -> "Term":
        """For a penalty: the term on `count` copies of its rows, one after the other."""
        raise NotImplementedError

    def restrict(self, columns: Tensor) -> Self:
        """For working sets: the term on the rows `columns` (B, k), with all others at 0."""
        raise NotImplementedError

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        """The derivative of `dual` in v. This default takes it from autograd."""
        size = v.shape[-1]
        with private_autograd():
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


class SmoothLoss(Term):
    """A loss with a gradient everywhere. `scale` (B, 1) is its free scale, and ignored if it has none."""

    mass: Tensor

    @property
    def knee(self) -> Tensor | None:
        """For Huber's loss, the bound (B or 1, 1) on the score."""
        return None

    def smooth(self) -> "SmoothLoss | None":
        return self

    def total(self, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        """The loss (B, 1), up to a constant."""
        raise NotImplementedError

    def score(self, rows: Tensor, scale: Tensor) -> Tensor:
        """The gradient over `mass`, (B, m), differentiably."""
        raise NotImplementedError

    def first_scale(self, like: Tensor) -> Tensor:
        """The scale to begin with, which broadcasts against the rows."""
        return torch.ones_like(like)

    def best_scale(self, rows: Tensor) -> Tensor:
        """The free scale (B, 1) that minimises the loss at `rows`."""
        raise NotImplementedError

    def inlier_mass(self, score: Tensor) -> Tensor:
        """`mass` on the rows whose score varies with the scale, and 0 elsewhere."""
        return self.mass if self.knee is None else self.mass * (score.abs() < self.knee)

    def hessian_times(self, directions: Tensor, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        """The Hessian at `rows` times each of `directions` (B, k, m)."""
        return directions * (self.mass * self.curvature(score, scale)).unsqueeze(1)

    def curvature(self, score: Tensor, scale: Tensor) -> Tensor:
        """For a loss that is a sum over rows: each one's second derivative, from its first."""
        raise NotImplementedError


class ProxFreeLoss(SmoothLoss):
    """A loss that is known by its first two derivatives alone. It may couple its rows."""

    has_prox: ClassVar[bool] = False

    def score_change(self, directions: Tensor, rows: Tensor, score: Tensor) -> Tensor:
        """The derivative of `score` along each of `directions` (B, k, m)."""
        raise NotImplementedError

    def hessian_times(self, directions: Tensor, rows: Tensor, score: Tensor, scale: Tensor) -> Tensor:
        return self.score_change(directions, rows, score).mul_(self.mass.unsqueeze(1))

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        return self.score(v, step)

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return self.total(rows, dual, dual).squeeze(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        return Jacobian(torch.zeros_like(v), at=v)


class Unweighted(Term):
    """A term whose rows all have weight 1."""

    mass = None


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


@dataclass
class Block(Batched):
    """One summand ``f(A x - offset)`` of the objective.

    `operator` is A transposed, (B or 1, d, m), so that picking columns of A reads contiguous memory.
    None stands for the identity on the parts.
    """

    term: Term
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
