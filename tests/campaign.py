"""Hard random problems before Clarabel: the robustness campaign, and its slice in the tests."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch

import torchlc
from torchlc.fitting.compiled.choice import takes_kernels
from torchlc.fitting.reading.assembly import read_problem

from .drawn import draw_bounded_problem, draw_multitask_problem, draw_outcome_problem, draw_problem
from .oracle import Model, array, multitask_optimum
from .outcome_models import OutcomeModel
from .problems import CLASSIFICATION, normal, summary, tensor


@dataclass
class Trial:
    FAULTS: ClassVar = (
        "not certified",
        "certified and wrong",
        "non-finite gradient",
        "gradient unlike differences",
        "backward solve flagged",
        "Clarabel failed",
    )
    seed: int
    description: str
    faults: list[tuple[str, str]]
    excess: float
    n_iter: int
    has_zero_scale: bool
    is_float32: bool
    has_kernels: bool
    has_checked_gradient: bool


def engines_for(X, y, lam, model):
    """The torch engine, and the kernels if they cover the model."""
    return ["torch"] + ["compiled"] * takes_kernels(read_problem(X, y, lam, **model), "auto")


def matches_differences(function, leaves, gradients):
    """Whether the gradient agrees with differences along one direction. None at a kink or a jump."""
    directions = [normal(*leaf.shape, seed=k) * leaf.detach().abs().mean() for k, leaf in enumerate(leaves)]
    # Mixing the rows keeps equal columns equal, where any other change would make the solution jump.
    directions[0] = normal(len(leaves[0]), len(leaves[0])) @ leaves[0].detach() / len(leaves[0]) ** 0.5
    with torch.no_grad():
        below, middle, above = (
            float(function(*(leaf + step * d for leaf, d in zip(leaves, directions, strict=True))))
            for step in (-1e-7, 0, 1e-7)
        )
    left, right, rounding = (middle - below) / 1e-7, (above - middle) / 1e-7, 1e-5 * max(1, abs(middle))
    if abs(left - right) > 1e-4 * abs(left) + rounding:
        return None
    slope = sum(float((gradient * d).sum()) for gradient, d in zip(gradients, directions, strict=True))
    return abs(slope - (left + right) / 2) <= 2e-4 * abs(slope) + 2 * rounding


def unique_outputs(fit, X, covariates, counted):
    prediction = fit.predict(X, covariates)[counted]
    prediction = prediction.log_softmax(-1) if fit.kind == "multinomial" else prediction - prediction.mean()
    return (prediction * normal(*prediction.shape).to(prediction)).sum() + fit.objective


def run(seed, problem, oracle, judge, on_path, checks_gradient):
    """Solve on each engine. `judge` gives a fit's excess over the best objective, and whether it is wrong."""
    X, y, lam, model, description = problem
    best, engines = oracle(), engines_for(X, y, lam, model)
    trial = Trial(seed, description, [], 0.0, 0, False, X.dtype == torch.float32, len(engines) > 1, False)
    moves_y = isinstance(y, torch.Tensor) and model["loss"] not in CLASSIFICATION
    leaves = [value.clone().requires_grad_() for value in (X, tensor(lam), *[y] * moves_y)]
    # Equal columns tie, and so do all columns without a constraint, since the rows sum to 0. Under an
    # operator, groups or scale groups a tie gives any of the solutions. Their predictions are unique, at
    # the samples with a weight.
    counted = tensor(model.get("sample_weight", np.ones(len(X)))) > 0
    may_tie = X[counted].unique(dim=1).shape[1] < X.shape[1] or model["constraints"] is None
    penalty = model.get("penalty", "l1")
    is_entrywise = (
        penalty != "group" if isinstance(penalty, str) else all(s.is_entrywise for s in penalty._summands())
    )
    is_unique = not may_tie or (len(engines) > 1 and is_entrywise and model.get("scale_groups") is None)
    predictions = partial(unique_outputs, X=X, covariates=model.get("covariates"), counted=counted)
    outputs = summary if is_unique else predictions
    for engine in engines:
        solver = torchlc.DouglasRachford(engine=engine)

        def fit_at(X, lam, y=y, solver=solver):
            # A path has six fits, and ends at lam.
            return torchlc.solve(
                X, y, lam * tensor([30, 15, 8, 4, 2, 1] if on_path else [1]), **model, solver=solver
            )

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits = fit_at(*leaves)
            gradients = torch.autograd.grad(outputs(fits[-1]), leaves, materialize_grads=True)
            is_flagged, matches = any("backward" in str(warning.message) for warning in caught), None
            if checks_gradient and not trial.is_float32:
                matches = matches_differences(lambda *data: outputs(fit_at(*data)[-1]), leaves, gradients)
        (excess, is_wrong), is_certified = judge(fits[-1], best), bool(fits.converged.all())
        is_finite = all(gradient.isfinite().all() for gradient in gradients)
        flags = (
            not is_certified,
            is_certified and is_wrong,
            not is_finite,
            matches is False,
            is_flagged,
            math.isnan(best),
        )
        trial.faults += [(engine, fault) for fault, flag in zip(Trial.FAULTS, flags, strict=True) if flag]
        trial.excess, trial.n_iter = max(trial.excess, excess), max(trial.n_iter, int(fits.n_iter[-1]))
        trial.has_zero_scale |= bool((fits[-1].scale == 0).any())
        trial.has_checked_gradient |= matches is not None
    return trial


def or_nan(solve):
    try:
        return solve()
    except RuntimeError:
        return math.nan


def is_infeasible(fit, C, tolerance):
    coef = array(fit.coef)
    return C is not None and np.abs(coef @ C).max() > tolerance * max(1, np.abs(coef).sum())


def run_outcome_trial(seed, is_wide=False, checks_gradient=False):
    """A survival time, several classes or a count. Every fifth is reached along a path."""
    X, y, lam, model, _ = problem = draw_outcome_problem(seed, is_wide)
    oracle = OutcomeModel(X, y, lam, **model)

    def judge(fit, best):
        reached = oracle.objective_of(fit)
        excess = max(reached - best, abs(reached - fit.objective.item()), 0) / max(abs(best), 1)
        return excess, excess > 1e-8 or is_infeasible(fit, oracle.C, 1e-10)

    return run(seed, problem, lambda: or_nan(oracle.best), judge, seed % 5 == 0, checks_gradient)


def run_multitask_trial(seed, checks_gradient=False):
    X, Y, lam, model, _ = problem = draw_multitask_problem(seed)
    try:
        optimum, objective_of = multitask_optimum(X, Y, lam, **model)
    except RuntimeError:
        optimum, objective_of = math.nan, lambda fit: fit.objective.item()

    def judge(fit, best):
        excess = max(objective_of(fit) - best, 0) / abs(best)
        return excess, excess > 1e-8

    return run(seed, problem, lambda: optimum, judge, seed % 5 == 0, checks_gradient)


def run_trial(seed, on_path=False, is_wide=False, checks_gradient=False, is_bounded=False):
    problem = draw_bounded_problem(seed) if is_bounded else draw_problem(seed, is_wide)
    X, y, lam, model, _ = problem
    oracle, is_float32 = Model(X, y, lam, **model), X.dtype == torch.float32

    def judge(fit, best):
        # Rounding the coefficients moves the predictions by this much, and an objective near 0 with them.
        rounding = (1e-7 if is_float32 else 1e-12) * float(
            (X.abs() @ fit.coef.abs() + y.abs()).detach().mean()
        )
        excess = max(oracle.objective_of(fit) - best - 4 * rounding, 0) / max(abs(best), 1e-300)
        is_off = is_infeasible(fit, oracle.C, 1e-6 if is_float32 else 1e-10)
        return excess, excess > (1e-6 if is_float32 else 1e-8) or is_off

    return run(
        seed, problem, lambda: or_nan(lambda: oracle.solve().objective), judge, on_path, checks_gradient
    )


def run_any_trial(seed):
    """The campaign's mix. Of ten seeds, five are single fits, one has bounds, one is a `MultiTask`, one is a
    path, and two have the other outcomes.

    One seed in 101 has over 600 parts, and one in 11 has its gradient checked against differences.
    """
    options = {"is_wide": seed % 101 == 0, "checks_gradient": seed % 11 == 0}
    if seed % 10 >= 8:
        return run_outcome_trial(seed // 10 * 2 + seed % 2, **options)
    if seed % 10 == 6:
        return run_multitask_trial(seed // 10, options["checks_gradient"])
    return run_trial(seed, seed % 10 == 7, is_bounded=seed % 10 == 5, **options)
