"""A problem as the few tensors that the kernels' results depend on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.groups import Groups
from ...data.compositions import column_deviations
from ...losses import Loss
from ...penalties import L1, Ridge
from ...penalties.norms import ByPart
from ...solver.kernels import records
from ...solver.kernels.records import Array, Data
from ...terms.base import Levels
from ..problem import Layout, Problem
from ..standard import orthonormal_constraints
from .losses import KERNEL_LOSSES


class Inputs(NamedTuple):
    """As in a `Problem`. The penalty is its levels (B or 1, p) at lam = 1, and C is orthonormal."""

    X: Tensor
    y: Tensor
    lam: Tensor
    weight: Tensor
    covariates: Tensor | None
    l1: Tensor | None
    ridge: Tensor | None
    constraints: Tensor | None
    rho: Tensor | None
    scale: Tensor | None


def penalty_levels(problem: Problem) -> list[Levels]:
    """Those of each summand, with `standardize` taken into them."""
    levels = problem.penalty._entrywise_levels(problem.lookup, problem.X.new_ones(1, problem.X.shape[-1]))
    if not problem.standardize:
        return levels
    deviations = column_deviations(problem.X, problem.weight)
    return [
        Levels(
            None if l1 is None else l1 * deviations, None if ridge is None else ridge * deviations.square()
        )
        for l1, ridge, _ in levels
    ]


def read_inputs(problem: Problem, levels: list[Levels]) -> Inputs:
    total = Levels.total(levels)
    return Inputs(
        problem.X,
        problem.y,
        problem.lam,
        problem.weight,
        problem.covariates,
        total.l1,
        total.ridge,
        orthonormal_constraints(problem),
        problem.lookup(problem.loss, "rho"),
        problem.lookup(problem.loss, "scale"),
    )


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


@dataclass(frozen=True)
class Model:
    """What a problem has besides its `Inputs`."""

    loss: Loss
    intercept: bool
    is_ratio: bool
    is_by_part: bool

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        is_by_part = bool(problem.class_shape) and type(problem.penalty) is ByPart
        return cls(problem.loss, problem.intercept, problem.is_ratio, is_by_part)

    @property
    def kind(self) -> type:
        """The record that selects the kernels."""
        return records.ByPart if self.is_by_part else KERNEL_LOSSES[type(self.loss)].kind

    def directions(self, coef: Array) -> Array:
        """The gradient of the penalty's norm at `coef` (B, K, p), and 0 where that is 0."""
        if not self.is_by_part:
            return np.sign(coef)
        return coef / np.maximum(np.linalg.norm(coef, axis=1, keepdims=True), 1e-300)

    def data(self, inputs: Inputs) -> Data:
        (n, p), C = inputs.X.shape[1:], inputs.constraints
        y = KERNEL_LOSSES[type(self.loss)].response(self.loss, inputs.y.detach(), inputs.weight.detach())
        constraints = np.zeros((1, p, 0)) if C is None else as_array(C)
        if constraints.shape[2] > 1:
            # Orthonormalising leaves rounding in the zeros, which would tie parts to other groups.
            constraints = constraints * (np.abs(constraints) > 1e-14)
        return Data(
            as_array(inputs.X),
            np.zeros((1, n, 0)) if inputs.covariates is None else as_array(inputs.covariates),
            as_array(y),
            as_array(inputs.weight),
            np.zeros((1, p)) if inputs.l1 is None else as_array(inputs.l1),
            np.zeros((1, p)) if inputs.ridge is None else as_array(inputs.ridge),
            constraints,
            np.full(1, np.inf) if inputs.rho is None else as_array(inputs.rho).reshape(-1),
            np.zeros(1) if inputs.scale is None else as_array(inputs.scale).reshape(-1),
            self.intercept,
            self.intercept or self.loss._ignores_shift,
        )

    def problem(self, inputs: Inputs) -> Problem:
        """The same problem for the torch engine, as a function of `inputs`."""
        kinds = ((ByPart if self.is_by_part else L1, inputs.l1), (Ridge, inputs.ridge))
        parts = [(kind(), level) for kind, level in kinds if level is not None]
        named: list[tuple[Any, Any]] = [((part, "weights"), level) for part, level in parts]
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
            groups=Groups(),
            loss=self.loss,
            penalty=parts[0][0] if len(parts) == 1 else parts[0][0] + parts[1][0],
            setting_keys=list(settings),
            settings=tuple(settings.values()),
            valid=None,
            layout=Layout((len(inputs.lam),), (), torch.float64, None, None, None, None),
        )
