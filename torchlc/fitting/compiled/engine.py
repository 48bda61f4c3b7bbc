"""The compiled engine: one flat problem, from its data to the fields of a `Fit`."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.batched import take
from ...penalties.bounds import Box
from ...solver.kernels.calling import launch
from ...solver.kernels.memory.records import (
    FAILED,
    NO_MEMBER,
    TIED,
    UNIQUE,
    Array,
    Data,
    Request,
    Results,
    Solution,
)
from ...solver.opaque import opaque
from ..problem import ROUTES, Fields, Layout, Method, Problem, Start
from .gradients import Saved, as_fields, attach_gradients
from .inputs import Inputs, Model, read_inputs
from .losses import as_array, kernel_loss
from .penalties import has_kinks_everywhere, levels_of
from .row_space import RowSpace, is_worthwhile
from .sharing import Twins, with_grams

_LONG_CHAIN = 10
_WORTH_TWO_CHAINS = 2_500_000
_ON_KERNELS = np.array([ROUTES.index("kernels")], np.int64)


class Solved:
    """The kernels' results for a problem. With `stops_at_top` they end at `lambda_max`."""

    def __init__(
        self, problem: Problem, method: Method, start: Start | None = None, stops_at_top: bool = False
    ) -> None:
        method.solver.check()
        self.method = method
        self.model = Model.of(problem)
        self.levels = levels_of(problem)
        self.inputs = read_inputs(problem, self.model, self.levels)
        self.wants_gradients = self.inputs.want_gradients()
        if self.wants_gradients:
            self.inputs = self.inputs.with_own_memory()
        self.data = self.model.data(self.inputs)
        lam = as_array(problem.lam).reshape(-1)
        chains = _interleaved(_chains(problem if start is None else None, lam), self.data)
        settings: dict[str, Any] = {"tol": method.solver.tol, "max_iter": method.solver.max_iter}
        settings["keeps_top"] = self.wants_gradients
        request = Request(chains, lam, is_ratio=problem.is_ratio, stops_at_top=stops_at_top, **settings)
        if start is not None:
            request = request._replace(start=as_array(start.coef), start_scale=as_array(start.scale))
            if start.duals.shape[1] == self._n_duals(problem):
                request = request._replace(start_duals=as_array(start.duals))
        memory = method.solver.memory
        self.space = RowSpace(self.data, request, memory) if is_worthwhile(self.data, request) else None
        if self.space is None:
            self.data, request = with_grams(self.data, request)
        self.results = launch.fit(self.data, request, memory) if self.space is None else self.space.results
        if problem.bounds is not None:
            self._hand_over_at(problem.bounds, problem.is_ratio)
        if problem.valid is not None:
            self.results.status[~problem.valid.numpy()] = FAILED
        self.is_complete = np.count_nonzero(self.results.status == UNIQUE) == len(lam)

    def _hand_over_at(self, bounds: Box, is_ratio: bool) -> None:
        """The kernels know only the bounds of 0, and have no gradient for those.

        A solution that keeps the others too stands. Any other is a start for the torch engine, as a tie is.
        """
        status = self.results.status
        lower = as_array(bounds.lower)
        upper = as_array(bounds.upper)
        has_others = np.nan_to_num(np.r_[lower, upper], posinf=0.0, neginf=0.0).any()
        if is_ratio and has_others and not has_kinks_everywhere(self.data):
            # The empty model then has parts, which may meet those bounds.
            status[:] = FAILED
        if not len(self.results.fitted.coef):
            return
        parts = Twins(self.results.twin).shared(self.results.fitted.coef)[..., : lower.shape[1]]
        is_outside = ((parts < lower[:, None]) | (parts > upper[:, None])).any((1, 2))
        needs_gradient = self.wants_gradients and (bounds.lower.requires_grad or bounds.upper.requires_grad)
        status[(status == UNIQUE) & (is_outside | needs_gradient)] = TIED

    def _n_duals(self, problem: Problem) -> int:
        n, p = problem.X.shape[1:]
        return (n + p * len(self.levels)) * problem.n_classes

    def by_status(self) -> list[Tensor]:
        """The members that are solved, those that tie, and those that were given up."""
        return [torch.from_numpy(np.flatnonzero(self.results.status == s)) for s in (UNIQUE, TIED, FAILED)]

    def tops(self) -> Fields:
        top = self.results.empty.lam[:, None]
        residual = self.results.residual
        return {"top": torch.from_numpy(top), "residual": torch.from_numpy(residual)}

    def as_start(self) -> Start:
        fitted = self.results.fitted
        return Start(*map(torch.from_numpy, (fitted.coef, fitted.scale, self._duals())))

    def fields(self, layout: Layout) -> Fields:
        return self._fields(self.inputs, self.data, self.results, self._duals(), self.space, layout)

    def fields_of(self, members: Tensor) -> Fields:
        """The flat fields of these members."""
        inputs = Inputs._make(None if tensor is None else take(tensor, members) for tensor in self.inputs)
        results = _taken(self.results, members.numpy())
        duals = self._duals()[members.numpy()]
        return self._fields(inputs, self.model.data(inputs), results, duals, None, Layout((len(members),)))

    def _fields(
        self,
        inputs: Inputs,
        data: Data,
        results: Results,
        duals: Array,
        space: RowSpace | None,
        layout: Layout,
    ) -> Fields:
        shift = kernel_loss(self.model.kernel).mean_shift(data, results.fitted)
        saved = Saved(self.model, self.method, data, results, shift, Twins(results.twin), space, layout)
        fields = attach_gradients(inputs, saved) if self.wants_gradients else saved.outputs()
        constants = {
            "outliers": shift != 0,
            "converged": results.status == UNIQUE,
            "residual": results.residual,
            "n_iter": results.n_iter,
            "_restart": duals,
        }
        fields.update(as_fields(constants, layout))
        fields["route"] = torch.from_numpy(_ON_KERNELS.repeat(len(duals)))
        return fields

    def _duals(self) -> Array:
        """The scores and each summand's subgradient, as the torch engine lays them out for a warm start."""
        force = self.results.force
        shares = [force] if len(self.levels) == 1 else self._split(force)
        rows = [self.results.fitted.score * force.shape[1], *shares]
        return np.concatenate([values.reshape(len(force), -1) for values in rows], 1)

    def _split(self, force: Array) -> list[Array]:
        """The ridge takes its gradient, L1 as much of the rest as it can, and the groups what is left."""
        data = self.data
        lam = self.results.fitted.lam[:, None, None]
        parts = Twins(self.results.twin).shared(self.results.fitted.coef)[..., : force.shape[2]]
        kinked = force - lam * parts * data.ridge[:, None]
        bound = lam * data.l1[:, None]
        of_l1 = kinked.clip(-bound, bound) if data.group_level.size else kinked
        shares = []
        for kind, level in self.levels:
            if kind == "group_level":
                shares.append(kinked - of_l1)
            elif kind == "ridge":
                shares.append(lam * parts * as_array(level)[:, None])
            else:
                shares.append(of_l1 * (as_array(level) / np.maximum(data.l1, 1e-300))[:, None])
        return shares


def _chains(problem: Problem | None, lam: Array) -> Array:
    """The members (M, L), where those of a row differ in lambda alone, which falls along it."""
    if problem is not None and problem.layout.lam_dims == (0,) and len(problem.layout.shape) == 1:
        return np.argsort(-lam, kind="stable").astype(np.int64)[None]
    paths = None if problem is None else problem.paths()
    if paths is None:
        return np.arange(len(lam), dtype=np.int64).reshape(-1, 1)
    chains = paths.numpy().T
    return np.ascontiguousarray(np.take_along_axis(chains, np.argsort(-lam[chains], 1, "stable"), 1))


def _interleaved(chains: Array, data: Data) -> Array:
    """One long chain with groups as two, of every other member, which two threads can share.

    A fit with groups costs little more from a start that is twice as far. This does not ask how many threads
    there are, since no result may depend on that.
    """
    is_long = chains.shape[1] >= _LONG_CHAIN and chains.size * data.X[0].size >= _WORTH_TWO_CHAINS
    if len(chains) > 1 or not data.group_level.size or not is_long:
        return chains
    members = np.append(chains[0], np.full(chains.size % 2, NO_MEMBER))
    return np.ascontiguousarray(members.reshape(-1, 2).T)


def _taken(record: Any, members: Array) -> Any:
    if isinstance(record, Results | Solution):
        return type(record)(*(_taken(field, members) for field in record))
    return record[members] if len(record) else record


def find_start(problem: Problem, method: Method) -> Start:
    """The kernels' solutions as constants, under any transform of `torch.func`."""

    def run(plain: Problem, count: int) -> list[Tensor]:
        flat = replace(plain, lam=plain.lam.expand(count, 1), layout=Layout((count,)))
        return Solved(flat if count != len(problem) else plain, method).as_start().leaves()

    return Start(*opaque(run, problem, len(problem)))
