"""A problem as the few tensors that the kernels' results depend on."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import penalties
from ..._support.groups import Groups
from ...losses import Loss
from ...penalties import GroupL2
from ...penalties.bounds import Box
from ...penalties.summands import Kind, Summand
from ...solver.kernels.memory.records import LOSSES, NO_DATA, Array, Data
from ..constraints import DisjointSums, disjoint_sums, orthonormal_constraints
from ..problem import Layout, Problem
from .losses import as_array, kernel_loss, kernel_name
from .penalties import Level, group_of

_NO_KNEE = np.full(1, np.inf)
_ENTRYWISE: tuple[Kind, ...] = ("l1", "ridge")


class Inputs(NamedTuple):
    """As in a `Problem`. The penalty is its levels at lam = 1. C is orthonormal, or in `Model.sums`."""

    X: Tensor
    y: Tensor
    lam: Tensor
    weight: Tensor
    covariates: Tensor | None
    offset: Tensor | None
    constraints: Tensor | None
    rho: Tensor | None
    scale: Tensor | None
    l1: Tensor | None = None
    ridge: Tensor | None = None
    group_level: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None

    def want_gradients(self) -> bool:
        return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in self)

    def with_own_memory(self) -> "Inputs":
        """The caller's tensors may change before the backward pass. X, which may be large, is left."""
        shared = ("y", "lam", "covariates", "offset", "rho", "scale", "lower", "upper")
        return self._replace(
            **{name: tensor.clone() for name in shared if (tensor := getattr(self, name)) is not None}
        )


def read_inputs(problem: Problem, model: "Model", levels: list[Level]) -> Inputs:
    totals: dict[str, Tensor] = {}
    for name, values in levels:
        totals[name] = totals[name] + values if name in totals else values
    if problem.bounds is not None:
        totals |= {"lower": problem.bounds.lower, "upper": problem.bounds.upper}
    return Inputs(
        X=problem.X,
        y=problem.y,
        lam=problem.lam,
        weight=problem.weight,
        covariates=problem.covariates,
        offset=problem.offset,
        constraints=orthonormal_constraints(problem) if model.sums is None else None,
        rho=problem.lookup(problem.loss, "rho"),
        scale=problem.lookup(problem.loss, "scale"),
        **totals,
    )


def _or_else(tensor: Tensor | None, *shape: int) -> Array:
    return np.zeros(shape) if tensor is None else as_array(tensor)


def _with_sums(data: Data, sums: DisjointSums) -> Data:
    is_open = ~as_array(sums.is_alone)[None]
    return data._replace(
        may_rise=data.may_rise & is_open if len(data.may_rise) else is_open,
        may_fall=data.may_fall & is_open if len(data.may_fall) else is_open,
        constraints=np.ascontiguousarray(as_array(sums.values)[None, :, None][..., : sums.n_sums]),
        first_constraint=as_array(sums.codes),
        n_constraints=sums.n_sums,
    )


class Model(NamedTuple):
    """What a problem has besides its `Inputs`."""

    loss: Loss
    kernel: str
    n_classes: int
    intercept: bool
    is_centred: bool
    is_ratio: bool
    group_of: Array
    scale_groups: Groups
    sums: DisjointSums | None

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        return cls(
            loss=problem.loss,
            kernel=str(kernel_name(problem.loss)),
            n_classes=problem.n_classes,
            intercept=problem.intercept,
            is_centred=problem.is_centred,
            is_ratio=problem.is_ratio,
            group_of=group_of(problem),
            scale_groups=problem.groups,
            sums=disjoint_sums(problem),
        )

    def data(self, inputs: Inputs) -> Data:
        _, n, p = inputs.X.shape
        constraints = _or_else(inputs.constraints, 1, p, 0)
        if constraints.shape[2] > 1:
            # Orthonormalising leaves rounding in the zeros, which would tie parts to other groups.
            constraints = constraints * (np.abs(constraints) > 1e-14)
        offset = inputs.offset
        if offset is not None:
            offset = offset.mT if offset.ndim == 3 else offset.unsqueeze(1)
        scale = None if inputs.scale is None else inputs.scale.expand(-1, self.scale_groups.count)
        codes = self.scale_groups.codes
        data = Data(
            loss=LOSSES.index(self.kernel),
            n_classes=self.n_classes,
            X=as_array(inputs.X),
            covariates=_or_else(inputs.covariates, 1, n, 0),
            y=kernel_loss(self.kernel).response(self.loss, inputs.y, inputs.weight),
            offset=_or_else(offset, 0, 0, 0),
            weight=as_array(inputs.weight),
            l1=_or_else(inputs.l1, 1, p),
            ridge=_or_else(inputs.ridge, 1, p),
            group_level=_or_else(inputs.group_level, 1, 0),
            group_of=self.group_of,
            may_rise=NO_DATA.may_rise if inputs.upper is None else as_array(inputs.upper) > 0,
            may_fall=NO_DATA.may_fall if inputs.lower is None else as_array(inputs.lower) < 0,
            constraints=constraints,
            first_constraint=NO_DATA.first_constraint,
            n_constraints=constraints.shape[2],
            rho=_NO_KNEE if inputs.rho is None else as_array(inputs.rho).reshape(-1),
            scale=_or_else(scale, 1, self.scale_groups.count),
            scale_of=np.zeros(n, np.int64) if codes is None else as_array(codes[0]),
            grams=NO_DATA.grams,
            gram_of=NO_DATA.gram_of,
            has_intercept=self.intercept,
            is_centred=self.is_centred,
        )
        return data if self.sums is None else _with_sums(data, self.sums)

    def of_parts(self, parts: Array) -> "Model":
        group_of = self.group_of[parts] if len(self.group_of) else self.group_of
        return self._replace(
            group_of=group_of, sums=self.sums and self.sums.of_parts(torch.from_numpy(parts))
        )

    def problem(self, inputs: Inputs) -> Problem:
        """The same problem for the torch engine, as a function of `inputs`."""
        summands = [
            Summand(penalties._shared(kind), kind, weights=level)
            for kind, level in zip(_ENTRYWISE, (inputs.l1, inputs.ridge), strict=True)
            if level is not None
        ]
        if inputs.group_level is not None:
            groups = Groups(torch.from_numpy(self.group_of)[None], inputs.group_level.shape[1])
            summands.append(Summand(GroupL2([0]), "groups", weights=inputs.group_level, groups=groups))
        settings = {"rho": inputs.rho, "scale": inputs.scale}
        return Problem(
            X=inputs.X,
            y=inputs.y,
            lam=inputs.lam,
            is_ratio=self.is_ratio,
            covariates=inputs.covariates,
            weight=inputs.weight,
            constraints=inputs.constraints if self.sums is None else self.sums.matrix(),
            constraint_precision=0.0,
            intercept=self.intercept,
            standardize=False,
            groups=self.scale_groups,
            loss=self.loss,
            settings={(self.loss, name): tensor for name, tensor in settings.items() if tensor is not None},
            penalty=tuple(summands),
            valid=None,
            layout=Layout((len(inputs.lam),)),
            offset=inputs.offset,
            bounds=None if inputs.lower is None or inputs.upper is None else Box(inputs.lower, inputs.upper),
        )
