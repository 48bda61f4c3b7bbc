"""One validated problem object, with all batch dimensions flattened into one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._support.batched import Batched
from .._support.groups import Groups
from ..losses import Loss
from ..penalties import theory
from ..penalties.bounds import Box
from ..penalties.summands import Summand
from ..solver.options import DouglasRachford

# The fields of a `Fit` by name, each with the flat batch in front.
Fields = dict[str, Tensor]
# The field "route" holds positions in this.
ROUTES = ("kernels", "newton", "douglas-rachford", "algorithm1", "unrolled")


class Method(NamedTuple):
    """The arguments of `solve` that say how, and not what."""

    solver: DouglasRachford
    unrolls: bool = False
    on_failure: str = "warn"


@dataclass
class Start(Batched):
    """An earlier solution in the data's units, for each member.

    `coef` (B, K, p + q + 1) has the parts', the covariates' and the intercept, for K classes or 1.
    `scale` is (B, G), and `duals` is a fit's `_restart`.
    """

    coef: Tensor
    scale: Tensor
    duals: Tensor


class Names(NamedTuple):
    """What the caller had called the data."""

    parts: list[str] | None = None
    covariates: list[str] | None = None
    samples: list[str] | None = None
    # Those of the classes or the strata.
    levels: list[Any] | None = None
    # Along the last dimension of the batch.
    outcomes: list[str] | None = None


class Layout(NamedTuple):
    """How the caller wants a fit. `lam_dims` are the dimensions of the batch along which lam alone varies."""

    shape: tuple[int, ...]
    lam_dims: tuple[int, ...] = ()
    dtype: torch.dtype = torch.float64
    # Whether `scale` has a dimension for the groups, or for the outcomes.
    has_scale_groups: bool = True

    def shape_of(self, name: str, flat_shape: tuple[int, ...]) -> tuple[int, ...]:
        """That of a field of a `Fit`."""
        return self.shape if name == "scale" and not self.has_scale_groups else self.shape + flat_shape[1:]

    def arranged(self, fields: Fields) -> Fields:
        """Flat fields in this layout. The times in a baseline keep float64, in which alone they differ."""
        found = {}
        for name, tensor in fields.items():
            tensor = tensor if name == "route" else tensor.reshape(self.shape_of(name, tuple(tensor.shape)))
            found[name] = (
                tensor.to(self.dtype) if tensor.is_floating_point() and name != "_baseline" else tensor
            )
        return found


@dataclass
class Problem(Batched):
    """Tensors are float64 and lead with the batch size, or with 1 where shared.

    `lam` (B, 1) is never shared; with `is_ratio` it is a share of `lambda_max`. `valid` (B,) marks the
    members that were not masked. Where X is too large to copy for each, `designs` lists the distinct ones.
    """

    X: Tensor
    y: Tensor
    lam: Tensor
    is_ratio: bool
    covariates: Tensor | None
    weight: Tensor
    constraints: Tensor | str | None
    constraint_precision: float
    intercept: bool
    standardize: bool
    groups: Groups
    loss: Loss
    # Those of the loss, or of its blocks, by owner and name.
    settings: dict[tuple[Loss, str], Tensor]
    penalty: tuple[Summand, ...]
    valid: Tensor | None
    layout: Layout
    names: Names = Names()
    designs: list[tuple[Tensor, Tensor]] | None = None
    # For `standardize`, from before X was centred: only its level tells a constant column from rounding.
    deviations: Tensor | None = None
    # (B or 1, n), or (B or 1, n, K) for K classes.
    offset: Tensor | None = None
    has_infinite_weights: bool = False
    bounds: Box | None = None

    def __len__(self) -> int:
        return self.lam.shape[0]

    @property
    def class_shape(self) -> tuple[int, ...]:
        """(K,) where each class, or each outcome, has its own coefficients, and else ()."""
        return (self.y.shape[-1],) if self.loss._outcome.has_class_axis else ()

    @property
    def n_classes(self) -> int:
        """The rows of coefficients: K, or 1."""
        return math.prod(self.class_shape)

    @property
    def n_free_rows(self) -> int:
        """Those of the intercepts. The logits of K classes have one fewer, since only their differences
        count."""
        return self.n_classes if self.loss._outcome.is_many else max(self.n_classes - 1, 1)

    @property
    def is_centred(self) -> bool:
        """Whether a shift of all predictions is free."""
        return self.intercept or self.loss._outcome.has_times

    @property
    def has_entrywise_penalty(self) -> bool:
        return all(summand.is_entrywise for summand in self.penalty)

    def lookup(self, owner: Any, name: str) -> Any:
        return self.settings.get((owner, name))

    def by_design(self) -> Iterator[tuple[Tensor, "Problem"]]:
        """One problem for each of `designs`, with the positions of its members."""
        for design, members in self.designs or ():
            yield members, replace(self, X=design, designs=None).subset(members)

    def subset(self, members: Tensor) -> "Problem":
        """These members as a batch of their own."""
        return replace(self.take(members), layout=Layout((len(members),)))

    def path_of(self, members: Tensor) -> "Problem":
        """These members, which differ in lambda alone, as a batch that shares all else."""
        valid = None if self.valid is None else self.valid[members]
        layout = Layout((len(members),), lam_dims=(0,))
        return replace(self.take(members[:1]), lam=self.lam[members], valid=valid, layout=layout)

    def spread_against_lambda_0(self) -> float:
        """For a single problem; see `theory.spread_against_lambda_0`."""
        if self.standardize:
            return 1.0
        weights = cast(Tensor | None, self.penalty[0].weights)
        return theory.spread_against_lambda_0(self.X, self.weight, weights)

    def paths(self) -> Tensor | None:
        """The members as (L, M), where those of a column differ in lambda alone; None if none do."""
        shape = self.layout.shape
        dims = self.layout.lam_dims
        if not dims:
            return None
        members = torch.arange(len(self), device=self.lam.device).view(shape)
        ordered = members.movedim(dims, tuple(range(len(dims))))
        return ordered.reshape(ordered.shape[: len(dims)].numel(), -1)
