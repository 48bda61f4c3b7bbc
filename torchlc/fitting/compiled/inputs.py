"""A problem as the few tensors that the kernels' results depend on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.groups import Groups
from ...losses import Loss
from ...penalties import L1, GroupL2, Penalty, Ridge
from ...solver.kernels.records import Array, Data
from ..problem import Layout, Problem
from ..standard import orthonormal_constraints
from .losses import KERNEL_LOSSES
from .penalties import Summand, group_of


class Inputs(NamedTuple):
    """As in a `Problem`. The penalty is its levels at lam = 1, and C is orthonormal."""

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


def read_inputs(problem: Problem, summands: list[Summand]) -> Inputs:
    levels: dict[str, Tensor] = {}
    for kind, level in summands:
        levels[kind] = levels[kind] + level if kind in levels else level
    return Inputs(
        X=problem.X,
        y=problem.y,
        lam=problem.lam,
        weight=problem.weight,
        covariates=problem.covariates,
        offset=problem.offset,
        constraints=orthonormal_constraints(problem),
        rho=problem.lookup(problem.loss, "rho"),
        scale=problem.lookup(problem.loss, "scale"),
        **levels,
    )


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _or_else(tensor: Tensor | None, *shape: int) -> Array:
    return np.zeros(shape) if tensor is None else as_array(tensor)


@dataclass(frozen=True)
class Model:
    """What a problem has besides its `Inputs`."""

    loss: Loss
    n_classes: int
    intercept: bool
    is_ratio: bool
    group_of: Array
    scale_groups: Groups

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        groups = problem.groups
        return cls(
            problem.loss, problem.n_classes, problem.intercept, problem.is_ratio, group_of(problem), groups
        )

    def data(self, inputs: Inputs) -> Data:
        (n, p), kernel_loss, codes = (
            inputs.X.shape[1:],
            KERNEL_LOSSES[type(self.loss)],
            self.scale_groups.codes,
        )
        constraints, offset = _or_else(inputs.constraints, 1, p, 0), inputs.offset
        if constraints.shape[2] > 1:
            # Orthonormalising leaves rounding in the zeros, which would tie parts to other groups.
            constraints = constraints * (np.abs(constraints) > 1e-14)
        if offset is not None:
            offset = offset.mT if offset.ndim == 3 else offset.unsqueeze(1)
        scale = None if inputs.scale is None else inputs.scale.expand(-1, self.scale_groups.count)
        return Data(
            loss=kernel_loss.kind,
            n_classes=self.n_classes,
            X=as_array(inputs.X),
            covariates=_or_else(inputs.covariates, 1, n, 0),
            y=as_array(kernel_loss.response(self.loss, inputs.y.detach(), inputs.weight.detach())),
            offset=_or_else(offset, 0, 0, 0),
            weight=as_array(inputs.weight),
            l1=_or_else(inputs.l1, 1, p),
            ridge=_or_else(inputs.ridge, 1, p),
            group_level=_or_else(inputs.group_level, 1, 0),
            group_of=self.group_of,
            constraints=constraints,
            rho=np.full(1, np.inf) if inputs.rho is None else as_array(inputs.rho).reshape(-1),
            scale=_or_else(scale, 1, self.scale_groups.count),
            scale_of=np.zeros(n, np.int64) if codes is None else as_array(codes[0]),
            grams=np.zeros((0, 0, 0)),
            gram_of=np.zeros(0, np.int64),
            has_intercept=self.intercept,
            is_centred=self.intercept or self.loss._ignores_shift,
        )

    def problem(self, inputs: Inputs) -> Problem:
        """The same problem for the torch engine, as a function of `inputs`."""
        parts: list[tuple[Penalty, Tensor | None]] = [(L1(), inputs.l1), (Ridge(), inputs.ridge)]
        if inputs.group_level is not None:
            # Not from the codes themselves: a narrowed table may lack some groups.
            groups = GroupL2(range(inputs.group_level.shape[1]))
            groups.groups = torch.from_numpy(self.group_of)
            parts.append((groups, inputs.group_level))
        penalties = [penalty for penalty, level in parts if level is not None]
        named: list[tuple[Any, Any]] = [((penalty, "weights"), level) for penalty, level in parts]
        named += [((self.loss, name), getattr(inputs, name)) for name in ("rho", "scale")]
        settings = {key: tensor for key, tensor in named if tensor is not None}
        return Problem(
            X=inputs.X,
            y=inputs.y,
            lam=inputs.lam,
            is_ratio=self.is_ratio,
            covariates=inputs.covariates,
            weight=inputs.weight,
            constraints=inputs.constraints,
            constraint_precision=0.0,
            intercept=self.intercept,
            standardize=False,
            groups=self.scale_groups,
            loss=self.loss,
            penalty=sum(penalties[1:], penalties[0]),
            setting_keys=list(settings),
            settings=tuple(settings.values()),
            valid=None,
            layout=Layout((len(inputs.lam),), (), torch.float64, None, None, None, None),
            offset=inputs.offset,
        )
