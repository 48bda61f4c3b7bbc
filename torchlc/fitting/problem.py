"""One validated problem object, with all batch dimensions flattened into one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._support.batched import Batched
from .._support.component import Component
from .._support.groups import Groups
from ..losses import Loss
from ..penalties import Penalty, theory
from ..solver.options import DouglasRachford

# The fields of a `Fit` by name, each with the flat batch in front.
Fields = dict[str, Tensor]
# The field "route" holds positions in this.
ROUTES = ("kernels", "newton", "douglas-rachford", "algorithm1", "unrolled")


@dataclass(frozen=True)
class Method:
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


@dataclass(frozen=True)
class Layout:
    """How the caller had arranged and named the data. `lam_dims` are those along which lam alone varies."""

    shape: tuple[int, ...]
    lam_dims: tuple[int, ...]
    dtype: torch.dtype
    n_groups: int | None
    names: list[str] | None
    covariate_names: list[str] | None
    sample_ids: list[str] | None
    # The names of the classes or the strata.
    levels: list[Any] | None = None
    has_offset: bool = False
    # Along the last dimension of the batch.
    outcome_names: list[str] | None = None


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
    penalty: Penalty
    setting_keys: list[tuple[Component, str]]
    settings: tuple[Tensor, ...]
    valid: Tensor | None
    layout: Layout
    designs: list[tuple[Tensor, Tensor]] | None = None
    # For `standardize`, from before X was centred: only its level tells a constant column from rounding.
    deviations: Tensor | None = None
    # (B or 1, n), or (B or 1, n, K) for K classes. Poisson's is part of y.
    offset: Tensor | None = None
    has_infinite_weights: bool = False

    def __len__(self) -> int:
        return self.lam.shape[0]

    @property
    def class_shape(self) -> tuple[int, ...]:
        """(K,) where each class has its own coefficients, and else ()."""
        return (self.y.shape[-1],) if self.loss._outcome.has_class_axis else ()

    @property
    def n_classes(self) -> int:
        """The rows of coefficients: K, or 1."""
        return math.prod(self.class_shape)

    def lookup(self, owner: Component, name: str) -> Any:
        key = (owner, name)
        return self.settings[self.setting_keys.index(key)] if key in self.setting_keys else None

    def by_design(self) -> Iterator[tuple[Tensor, "Problem"]]:
        """One problem for each of `designs`, with the positions of its members."""
        for design, members in self.designs or ():
            yield members, replace(self, X=design, designs=None).subset(members)

    def subset(self, members: Tensor) -> "Problem":
        """These members as a batch of their own."""
        return replace(self.take(members), layout=replace(self.layout, shape=(len(members),), lam_dims=()))

    def spread_against_lambda_0(self) -> float:
        """For a single problem; see `theory.spread_against_lambda_0`."""
        if self.standardize:
            return 1.0
        return theory.spread_against_lambda_0(self.X, self.weight, self.lookup(self.penalty, "weights"))

    def paths(self) -> Tensor | None:
        """The members as (L, M), where those of a column differ in lambda alone; None if none do."""
        shape, dims = self.layout.shape, self.layout.lam_dims
        if not dims:
            return None
        members = torch.arange(len(self), device=self.lam.device).view(shape)
        ordered = members.movedim(dims, tuple(range(len(dims))))
        return ordered.reshape(ordered.shape[: len(dims)].numel(), -1)
