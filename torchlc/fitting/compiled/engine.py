"""The compiled engine: one flat problem, from its data to the fields of a `Fit`."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.batched import take
from ...solver.kernels import launch
from ...solver.kernels.records import FAILED, TIED, UNIQUE, Array, Request, Results, Solution
from ...solver.opaque import opaque
from ..problem import ROUTES, Fields, Method, Problem, Start
from .gradients import Saved, attach_gradients
from .inputs import Inputs, Model, as_array, penalty_levels, read_inputs
from .losses import KERNEL_LOSSES


class Solved:
    """The kernels' results for a problem. With `stops_at_top` they end at `lambda_max`."""

    def __init__(
        self, problem: Problem, method: Method, start: Start | None = None, stops_at_top: bool = False
    ) -> None:
        method.solver.check()
        self.method, self.levels = method, penalty_levels(problem)
        self.inputs = read_inputs(problem, self.levels)
        self.model = Model.of(problem)
        self.data, lam = self.model.data(self.inputs), as_array(problem.lam).reshape(-1)
        request = Request(
            _chains(problem if start is None else None, lam),
            lam,
            np.zeros((0, 0, 0)) if start is None else as_array(start.coef),
            np.zeros(0) if start is None else as_array(start.scale),
            as_array(start.duals)
            if start and start.duals.shape[1] == self._n_duals(problem)
            else np.zeros((0, 0)),
            problem.is_ratio,
            stops_at_top,
            method.solver.tol,
            method.solver.max_iter,
        )
        self.results = launch.fit(
            self.model.kind, self.data, problem.n_classes, request, method.solver.memory
        )
        if problem.valid is not None:
            self.results.status[~problem.valid.numpy()] = FAILED
        self.is_complete = bool((self.results.status == UNIQUE).all())

    def _n_duals(self, problem: Problem) -> int:
        n, p = problem.X.shape[1:]
        return (n + p * len(self.levels)) * problem.n_classes

    def by_status(self) -> list[Tensor]:
        """The members that are solved, those that tie, and those that were given up."""
        return [torch.from_numpy(np.flatnonzero(self.results.status == s)) for s in (UNIQUE, TIED, FAILED)]

    def tops(self) -> Fields:
        top, residual = self.results.empty.lam[:, None], self.results.residual
        return {"top": torch.from_numpy(top), "residual": torch.from_numpy(residual)}

    def as_start(self) -> Start:
        fitted = self.results.fitted
        return Start(*map(torch.from_numpy, (fitted.coef, fitted.scale, self._duals())))

    def fields(self, members: Tensor | None = None) -> Fields:
        """Those of all members, or of these."""
        inputs, results, data, duals = self.inputs, self.results, self.data, self._duals()
        if members is not None:
            inputs = Inputs._make(None if tensor is None else take(tensor, members) for tensor in inputs)
            results, data, duals = (
                _taken(results, members.numpy()),
                self.model.data(inputs),
                duals[members.numpy()],
            )
        shift = KERNEL_LOSSES[type(self.model.loss)].mean_shift(data, results.fitted)
        others = {
            "outliers": shift != 0,
            "converged": results.status == UNIQUE,
            "residual": results.residual,
            "n_iter": results.n_iter,
            "_restart": duals,
            "route": np.full(len(duals), ROUTES.index("kernels")),
        }
        fields = attach_gradients(inputs, Saved(self.model, self.method, results, shift))
        return fields | {name: torch.from_numpy(values) for name, values in others.items()}

    def _duals(self) -> Array:
        """The scores and each summand's subgradient, as the torch engine lays them out for a warm start."""
        fitted, force = self.results.fitted, self.results.force
        shares = [force]
        if len(self.levels) > 1:
            pull = fitted.lam[:, None, None] * fitted.coef[..., : force.shape[2]]
            total_l1 = np.maximum(self.data.l1, 1e-300)[:, None]
            subgradient = (force - pull * self.data.ridge[:, None]) / total_l1
            shares = [
                pull * as_array(ridge)[:, None] if l1 is None else subgradient * as_array(l1)[:, None]  # type: ignore[arg-type]
                for l1, ridge, _ in self.levels
            ]
        rows = [fitted.score * force.shape[1], *shares]
        return np.concatenate([values.reshape(len(force), -1) for values in rows], 1)


def _chains(problem: Problem | None, lam: Array) -> Array:
    """The members (M, L), where those of a row differ in lambda alone, which falls along it."""
    paths = None if problem is None else problem.paths()
    if paths is None:
        return np.arange(len(lam)).reshape(-1, 1)
    chains = paths.numpy().T
    return np.ascontiguousarray(np.take_along_axis(chains, np.argsort(-lam[chains], 1, "stable"), 1))


def _taken(record: Any, members: Array) -> Any:
    if isinstance(record, Results | Solution):
        return type(record)(*(_taken(field, members) for field in record))
    return record[members] if len(record) else record


def find_start(problem: Problem, method: Method) -> Start:
    """The kernels' solutions as constants, under any transform of `torch.func`."""

    def run(plain: Problem, count: int) -> list[Tensor]:
        flat = replace(plain, lam=plain.lam.expand(count, 1), layout=replace(plain.layout, lam_dims=()))
        return Solved(flat if count != len(problem) else plain, method).as_start().leaves()

    return Start(*opaque(run, problem, len(problem)))
