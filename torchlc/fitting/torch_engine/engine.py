"""The torch engine: one flat problem, from its data to the fields of a `Fit`, in torch operations."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._support.checks import plain
from ..._support.internals import is_transformed
from ..._support.threads import threads_for
from ...exceptions import DataWarning, SeparationError, is_resampling, warn
from ...losses import Huber
from ...solver.critical import critical_lambda
from ...solver.derivatives.implicit import attach_derivatives, wants_derivatives
from ...solver.form import Form, Point, has_run_off
from ...solver.general import schedule
from ...solver.general.algorithm1 import Algorithm1
from ...solver.ledger import Outcome
from ...solver.options import DouglasRachford
from ...solver.routes import minimise
from ..problem import ROUTES, Fields, Method, Problem, Start
from ..simplify import simplified
from .classes import Stacking
from .readout import read_fields
from .separation import escapes_penalty, may_be_separated, runs_away, separated
from .standard import Units, standard_form
from .whitening import whiten

_EXACT = DouglasRachford()

_ERROR_OF_LAMBDA_MAX = 1e-8


def fit(problem: Problem, method: Method, start: Start | None = None) -> Fields:
    """Each field with the flat batch in front."""
    with threads_for(len(problem) * problem.X[0].numel() * problem.n_classes**2):
        if method.solver.tol and (whitening := whiten(problem)):
            return whitening.restore(_fit_classes(whitening.problem, method, None))
        return _fit_classes(problem, method, start)


def _fit_classes(problem: Problem, method: Method, start: Start | None) -> Fields:
    if not problem.class_shape:
        return _fit(problem, method, None if start is None else _raw_point(problem, start))
    stacking = Stacking.of(problem)
    return stacking.restore(
        _fit(stacking.problem, method, None if start is None else stacking.raw_point(start))
    )


def _raw_point(problem: Problem, start: Start) -> Point:
    coef = start.coef[:, 0]
    return Point(coef if problem.intercept else coef[:, :-1], (start.duals,))


def _unit_form(problem: Problem) -> Form:
    """The form at lam = 1."""
    problem = replace(problem, lam=torch.ones_like(problem.lam))
    return standard_form(Stacking.of(problem).problem if problem.class_shape else problem)[0]


def critical_lambdas(
    problem: Problem, solver: DouglasRachford, precision: float = 1e-10
) -> tuple[Tensor, Tensor]:
    """`lambda_max` (B, 1) of each member, and the residual (B,) behind it. It is exact under any solver."""
    whitening = whiten(problem)
    return _critical(_unit_form(whitening.problem if whitening else problem), solver, precision)


def _critical(form: Form, solver: DouglasRachford, precision: float = 1e-10) -> tuple[Tensor, Tensor]:
    return critical_lambda(form, replace(_EXACT.settings(keep_graph=False), memory=solver.memory), precision)


def typical_lambdas(problem: Problem) -> Tensor:
    """The lam (B,) at which the penalty's duals are as large as the loss's, whatever the data's units."""
    strength = _unit_form(simplified(problem).problem).strength
    strength = strength.reshape(len(strength), -1).mean(1)
    return 1 / strength.masked_fill(strength == 0, 1.0)


def _fit(problem: Problem, method: Method, start: Point | None) -> Fields:
    solver = method.solver
    masks = method.on_failure == "mask"
    margin: Tensor | float = 1.0
    if problem.is_ratio:
        top, _ = _critical(standard_form(replace(problem, lam=torch.ones_like(problem.lam)))[0], solver)
        if plain(top).isinf().any():
            raise ValueError(
                "lam_ratio is a share of lambda_max, which is infinite for a ridge alone. Pass lam."
            )
        if any(summand.kind in ("groups", "classes") for summand in problem.penalty):
            # This lambda_max comes from a fit. Within its error below the true one, groups enter at 1e-10.
            margin = 1 + _ERROR_OF_LAMBDA_MAX * (problem.lam == 1).double()
        problem = replace(problem, lam=problem.lam * top, is_ratio=False)
    form, units = standard_form(replace(problem, lam=problem.lam * margin), keep_graph=method.unrolls)
    outcome = _run(problem, form, units, method, start and units.restart(start))
    point = outcome.point
    error = outcome.residual
    converged = error <= solver.tol
    keep = converged if solver.tol else error.isfinite()
    if problem.valid is not None:
        keep = keep & problem.valid
        error = error.masked_fill(~problem.valid, math.inf)
    keep = _unless_separated(form, point, keep, masks, problem.covariates is not None)
    is_exact = bool(plain(keep).all())
    if not is_exact and not method.unrolls:
        point = outcome.point = point.map(lambda tensor: tensor.nan_to_num(0.0, 0.0, 0.0))
    if not method.unrolls and wants_derivatives(form):
        if (steadied := _hold_idle_weights(problem, form, units, point)) is not None:
            problem = steadied
            form, units = standard_form(steadied)
        point = attach_derivatives(form, outcome, solver.memory, method.on_failure == "raise")
    fields = read_fields(
        problem, form, units, point, (is_exact or masks) and not method.unrolls and solver.tol > 0
    )
    if masks and not is_exact:
        fields = {
            name: torch.where(keep.view(-1, *[1] * (t.ndim - 1)), t, t.new_zeros(()))
            for name, t in fields.items()
        }
        converged = converged & keep
    route = _route(outcome, method)
    return {**fields, "converged": converged, "residual": error, "n_iter": outcome.n_iter, "route": route}


def _route(outcome: Outcome, method: Method) -> Tensor:
    if method.unrolls or not method.solver.scaled:
        return torch.full_like(outcome.n_iter, ROUTES.index("unrolled" if method.unrolls else "algorithm1"))
    return torch.where(outcome.is_general, ROUTES.index("douglas-rachford"), ROUTES.index("newton"))


def _run(problem: Problem, form: Form, units: Units, method: Method, start: Point | None) -> Outcome:
    settings = method.solver.settings(keep_graph=method.unrolls)
    if not form.has_proxes and not (settings.finish and method.solver.scaled):
        raise ValueError(
            f"{type(problem.loss).__name__} has no prox in the exact solver, which fits it by Newton's "
            f"method "
            'alone. Leave out backward="unroll", and tol=0, finish=False or scaled=False in solver. '
            "UnrolledLogContrast unrolls counts and classes."
        )
    if method.solver.scaled and not method.unrolls:
        return minimise(form, settings, start, problem.paths())
    if method.solver.scaled:
        return schedule.unroll(form.dense(), settings, start)
    with torch.set_grad_enabled(method.unrolls and torch.is_grad_enabled()):
        raw_form, raw_units = standard_form(problem, scaled=False)
        iterations = Algorithm1(raw_form.dense(), settings, start and raw_units.from_raw(units.to_raw(start)))
        rough = schedule.follow(
            form, settings, lambda count: units.from_raw(raw_units.to_raw(iterations.run(count)))
        )
    if not settings.finish:
        return rough if method.unrolls else rough.map(Tensor.detach)
    outcome = minimise(form, settings, rough.point)
    return replace(outcome, n_iter=outcome.n_iter + rough.n_iter)


def _unless_separated(form: Form, point: Point, keep: Tensor, masks: bool, has_covariates: bool) -> Tensor:
    if not form.has_proxes:
        return _unless_unbounded(form, point, keep, masks)
    if not may_be_separated(form, point):
        return keep
    if (separable := separated(form, point)) is not None:
        if not masks and plain(separable).any():
            raise SeparationError(
                "lam is 0 and a hyperplane separates the classes in y, so there is no unique finite fit. "
                "Pass lam > 0."
            )
        keep = keep & ~separable
    if not is_resampling() and escapes_penalty(form, point, has_covariates):
        warn(
            "Covariates, cohorts or unpenalised parts separate the classes in y, for some samples or all, "
            "so their coefficients have no finite value. Ignore their size; the other coefficients hold.",
            DataWarning,
        )
    return keep


def _unless_unbounded(form: Form, point: Point, keep: Tensor, masks: bool) -> Tensor:
    if (escapes := runs_away(form, point)) is None:
        return keep
    is_unpenalised = (escapes & (form.strength[:, 0] == 0)) | (~keep & has_run_off(form, point))
    if is_unpenalised.any() and not masks:
        raise SeparationError(
            "lam is 0 and the likelihood has no finite optimum: some combination of the columns predicts y "
            "perfectly, for some samples or all. Pass lam > 0."
        )
    if not is_resampling() and (escapes & ~is_unpenalised).any():
        warn(
            "The covariates or the unpenalised parts predict y perfectly, for some samples or all, so their "
            "coefficients have no finite value. Ignore their size; the other coefficients hold.",
            DataWarning,
        )
    return keep & ~is_unpenalised


def _hold_idle_weights(problem: Problem, form: Form, units: Units, point: Point) -> Problem | None:
    """The problem with a gradient of 0 for the weights that have none, or None if there are no such.

    They are the weights of 0 in a group whose scale is 0, but for a loss whose slope stays bounded.
    """
    weight = problem.weight
    groups = problem.groups
    if not (weight.requires_grad or is_transformed()) or plain(weight).all() or not form.has_proxes:
        return None
    is_idle = read_fields(problem, form, units, point, True)["scale"] == 0
    if isinstance(problem.loss, Huber):
        is_idle = is_idle & (groups.total(weight) == 0)
    is_idle = groups.spread(is_idle) & (weight == 0)
    if not plain(is_idle).any():
        return None
    weight = weight * ~is_idle
    return replace(problem, weight=weight / weight.sum(-1, keepdim=True))
