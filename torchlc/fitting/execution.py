"""One flat problem, from its data to the fields of a `Fit`."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._support.checks import plain
from ..exceptions import DataWarning, SeparationError, warn
from ..losses import Huber
from ..solver import driver
from ..solver.algorithm1 import Algorithm1
from ..solver.form import Point, extent
from ..solver.implicit import attach_derivatives, find_solution
from ..solver.ledger import Outcome
from ..solver.options import DouglasRachford
from ..solver.single import solve_single
from .direct import Steps, fit_directly, is_transformed
from .problem import Problem
from .readout import read_fields, read_single
from .separation import escapes_penalty, separated
from .standard import Standard, standardise
from .whitening import whiten


def fit_problem(
    problem: Problem, solver: DouglasRachford, unrolls: bool, on_failure: str, start: Point | None
) -> dict[str, Tensor]:
    if solver.tol and (whitening := whiten(problem)):
        return whitening.restore(_fit(whitening.problem, solver, unrolls, on_failure, None))
    return _fit(problem, solver, unrolls, on_failure, start)


def _fit(
    problem: Problem, solver: DouglasRachford, unrolls: bool, on_failure: str, start: Point | None
) -> dict[str, Tensor]:
    read = partial(_read, solver=solver, unrolls=unrolls, on_failure=on_failure)

    def evaluate(problem: Problem, standard: Standard) -> tuple[Outcome, dict[str, Tensor]]:
        point = None if start is None else _restart(start, standard)
        if problem.valid is None and (found := solve_single(standard.form, solver.settings(False), point)):
            return read_single(problem, standard, *found)
        outcome = _run(problem, standard, solver, False, start)
        return outcome, read(problem, standard, outcome, attaches=False)

    steps = Steps(evaluate, partial(read, attaches=True), solver.memory)
    if not unrolls and solver.scaled and (fields := fit_directly(problem, steps)):
        return fields
    standard = standardise(problem, keep_graph=unrolls)
    return read(problem, standard, _run(problem, standard, solver, unrolls, start), attaches=not unrolls)


def _read(
    problem: Problem,
    standard: Standard,
    outcome: Outcome,
    *,
    attaches: bool,
    solver: DouglasRachford,
    unrolls: bool,
    on_failure: str,
) -> dict[str, Tensor]:
    form, point, error, masks = standard.form, outcome.point, outcome.residual, on_failure == "mask"
    converged = error <= solver.tol
    keep = converged if solver.tol else error.isfinite()
    if problem.valid is not None:
        keep, error = keep & problem.valid, error.masked_fill(~problem.valid, math.inf)
    if (separable := separated(form, point)) is not None:
        if not masks and plain(separable).any():
            raise SeparationError(
                "lam is 0 and a hyperplane separates the classes in y, so there is no unique finite fit. "
                "Pass lam > 0."
            )
        keep = keep & ~separable
    if escapes_penalty(form, point):
        warn(
            "The covariates or the unpenalised parts separate the classes in y, for some samples or all, "
            "so their coefficients have no finite value. Ignore their size, or merge or drop those terms.",
            DataWarning,
        )
    is_exact = bool(plain(keep).all())
    if not is_exact and not unrolls:
        point = point.map(lambda tensor: tensor.nan_to_num(0.0, 0.0, 0.0))

    step = (extent(point) / form.balance(point)).detach()
    if attaches:
        if (steadied := _hold_idle_weights(problem, standard, point, step)) is not None:
            problem, standard = steadied, standardise(steadied)
            form = standard.form
        point = attach_derivatives(form, point, step, solver.memory, on_failure == "raise")
    fields = read_fields(
        problem, standard, point, step, (is_exact or masks) and not unrolls and solver.tol > 0
    )
    if masks and not is_exact:
        fields = {
            name: torch.where(keep.view(-1, *[1] * (t.ndim - 1)), t, t.new_zeros(()))
            for name, t in fields.items()
        }
        converged = converged & keep
    return {**fields, "converged": converged, "residual": error, "n_iter": outcome.n_iter}


def _hold_idle_weights(problem: Problem, standard: Standard, point: Point, step: Tensor) -> Problem | None:
    """The problem with a gradient of 0 for the weights that have none, or None if there are no such.

    They are the weights of 0 in a group whose scale is 0, but for Huber's, whose slope stays bounded.
    """
    weight, groups = problem.weight, problem.groups
    if not (weight.requires_grad or is_transformed()) or plain(weight).all():
        return None
    is_idle = read_fields(problem, standard, point, step, True)["scale"] == 0
    if isinstance(problem.loss, Huber):
        is_idle = is_idle & (groups.total(weight) == 0)
    is_idle = groups.spread(is_idle) & (weight == 0)
    if not plain(is_idle).any():
        return None
    weight = weight * ~is_idle
    return replace(problem, weight=weight / weight.sum(-1, keepdim=True))


def _run(
    problem: Problem, standard: Standard, solver: DouglasRachford, unrolls: bool, raw: Point | None
) -> Outcome:
    settings, form = solver.settings(keep_graph=unrolls), standard.form
    start = None if raw is None else _restart(raw, standard)
    if solver.scaled:
        return driver.unroll(form, settings, start) if unrolls else find_solution(form, settings, start)
    with torch.set_grad_enabled(unrolls and torch.is_grad_enabled()):
        iterations = Algorithm1(
            standardise(problem, scaled=False).form, settings, start and standard.to_raw(start)
        )
        outcome = driver.follow(form, settings, lambda count: standard.from_raw(iterations.run(count)))
    return outcome if unrolls else driver.polish(form, settings, outcome.map(Tensor.detach))


def _restart(raw: Point, standard: Standard) -> Point:
    """The start in standard units. The duals of a fit to other samples or terms are left behind."""
    form = standard.form
    raw, blank = raw.with_batch(len(form)), standard.to_raw(form.origin())
    widths = [form.size - raw.x.shape[-1], *(dual.shape[-1] for dual in blank.duals)]
    rest = raw.duals[0] if raw.duals[0].shape[-1] == sum(widths) else raw.x.new_zeros(len(form), sum(widths))
    tied, *duals = rest.split(widths, -1)
    return standard.from_raw(Point(torch.cat([raw.x, tied], -1), tuple(duals)))
