"""Hard random problems, for the robustness campaign and its slice in the tests."""

import math
import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

import torchlc

from .oracle import Model, array
from .outcomes import OUTCOMES, OutcomeModel, draw_outcome
from .problems import CLASSIFICATION, PENALTIES, REGRESSION, make_penalty, summary, tensor


@dataclass
class Trial:
    FAULTS: ClassVar = (
        "not certified",
        "certified and wrong",
        "non-finite gradient",
        "backward solve flagged",
        "Clarabel failed",
    )
    seed: int
    description: str
    faults: list[str]
    excess: float
    n_iter: int
    has_zero_scale: bool
    is_float32: bool


def draw_table(rng, seed):
    n, p = int(rng.choice([10, 25, 50, 90])), int(rng.choice([8, 20, 45, 100]))
    data = torchlc.datasets.simulate(n, p, 4, depth=int(rng.choice([30, 300, 5000])), seed=seed)
    X, twins = data.X.clone(), rng.choice([None, None, 0, 1e-3, 1e-6])
    if twins is not None:
        # Copies of the active parts, so that they compete in the fit.
        X[:, rng.choice(p, 4, replace=False)] = X[:, data.coef != 0] + twins * tensor(rng.normal(size=(n, 4)))
    noise = rng.choice([0, 0.3, 2]) * rng.standard_t(rng.choice([1, 3, 30]), n)
    y = X @ data.coef + tensor(noise)
    return X, y.round() if rng.random() < 0.15 else y, data.taxonomy, f"{n}x{p} twins={twins}"


def draw_problem(seed):
    rng = np.random.default_rng(seed)
    X, y, taxonomy, description = draw_table(rng, seed)
    (n, p), loss = X.shape, str(rng.choice(2 * REGRESSION + CLASSIFICATION))
    name = str(rng.choice(3 * ["l1"] + PENALTIES))
    model = {"loss": loss, "penalty": make_penalty(name, taxonomy), "intercept": bool(rng.random() < 0.8)}
    model["constraints"] = ["zero-sum", "zero-sum", None, np.eye(3)[rng.integers(0, 3, p)]][rng.integers(4)]
    if n > 10 and rng.random() < 0.3:
        model["covariates"] = tensor(rng.normal(size=(n, 2)))
    if n > 10 and rng.random() < 0.3:
        model["sample_weight"] = rng.poisson(1.5, n) if rng.random() < 0.5 else rng.lognormal(size=n)
    if loss in CLASSIFICATION:
        y = (y.argsort().argsort() >= n * rng.uniform(0.3, 0.7)).double()
        if "covariates" in model:
            # A pair of opposite labels at every covariate value, or the covariates alone might separate.
            model["covariates"] = (torch.arange(n)[:, None] % 2).double()
            y[:4] = tensor([0, 0, 1, 1])
            if "sample_weight" in model:
                model["sample_weight"][:4] = 1
    elif (variant := rng.random()) < 0.2:
        model["loss"] = {"ls": torchlc.LeastSquares, "huber": torchlc.Huber}[loss](
            scale=10 ** rng.uniform(-1, 0.5)
        )
    elif variant < 0.35:
        model["scale_groups"] = np.arange(n) % 2
    top = float(torchlc.lambda_max(X, y, **model | ({"penalty": "l1"} if name == "ridge" else {})))
    share = 10 ** rng.uniform(-4, 0.2)
    if rng.random() < 0.15:
        X, y = X.float(), y.float()
        model |= {"covariates": model["covariates"].float()} if "covariates" in model else {}
    return X, y, (top or 1.0) * share, model, f"{loss} {name} {description} lam/max={share:.1e}"


def draw_outcome_problem(seed):
    rng = np.random.default_rng([seed, 1])
    X, signal, taxonomy, description = draw_table(rng, seed)
    (n, p), loss, name = X.shape, OUTCOMES[seed % 3], str(rng.choice(4 * ["l1"] + PENALTIES))
    if loss == "cox" and n > 50:
        # Clarabel needs a cone for each pair of an event and a sample at risk.
        X, signal, n = X[:40], signal[:40], 40
    options = {"censoring": rng.uniform(0, 0.9), "n_times": rng.choice([None, 3, 10])}
    options |= {
        "late": rng.random() < 0.3,
        "n_strata": rng.choice([0, 0, 3]),
        "n_classes": rng.integers(2, 5),
    }
    model = draw_outcome(loss, signal, rng, **options)
    model["penalty"] = "group" if name == "l1" and rng.random() < 0.2 else make_penalty(name, taxonomy)
    model["constraints"] = ["zero-sum", "zero-sum", None, np.eye(3)[rng.integers(0, 3, p)]][rng.integers(4)]
    if n > 25 and loss != "cox" and rng.random() < 0.3:
        model["covariates"] = tensor(rng.normal(size=(n, 1)))
    if rng.random() < 0.3:
        model["sample_weight"] = rng.lognormal(size=n)
    if loss == "cox" and rng.random() < 0.3:
        model["loss"] = torchlc.Cox("breslow")
    y = model.pop("y")
    top = float(torchlc.lambda_max(X, y, **model | ({"penalty": "l1"} if name == "ridge" else {})))
    share = 10 ** rng.uniform(-3, 0.2)
    return X, y, (top or 1.0) * share, model, f"{loss} {name} {description} lam/max={share:.1e}"


def along_path(X, y, lam, model):
    """The last fit of a path of six that ends at lam, and whether all were certified."""
    fits = torchlc.solve(X, y, lam * tensor([30, 15, 8, 4, 2, 1]), **model)
    return fits[-1], bool(fits.converged.all())


def run_outcome_trial(seed):
    """A survival time, several classes or a count. Every fifth is reached along a path."""
    X, y, lam, model, description = draw_outcome_problem(seed)
    leaves = [X.clone().requires_grad_(), tensor(lam).requires_grad_()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if seed % 5:
            fit = torchlc.solve(leaves[0], y, leaves[1], **model)
            is_certified = bool(fit.converged)
        else:
            fit, is_certified = along_path(leaves[0], y, leaves[1], model)
        gradients = torch.autograd.grad(summary(fit), leaves, materialize_grads=True)
    oracle = OutcomeModel(X, y, lam, **model)
    try:
        best = oracle.best()
    except RuntimeError:
        best = math.nan
    reached, coef = oracle.objective_of(fit), array(fit.coef)
    excess = max(reached - best, abs(reached - fit.objective.item()), 0) / max(abs(best), 1)
    is_infeasible = oracle.C is not None and np.abs(coef @ oracle.C).max() > 1e-10 * max(
        1, np.abs(coef).sum()
    )
    faults = find_faults(is_certified, excess > 1e-8 or is_infeasible, gradients, caught, best)
    return Trial(seed, description, faults, excess, int(fit.n_iter), False, False)


def find_faults(is_certified, is_wrong, gradients, caught, best):
    flags = (
        not is_certified,
        is_certified and is_wrong,
        not all(gradient.isfinite().all() for gradient in gradients),
        any("backward" in str(warning.message) for warning in caught),
        math.isnan(best),
    )
    return [fault for fault, flag in zip(Trial.FAULTS, flags, strict=True) if flag]


def run_trial(seed, on_path=False):
    X, y, lam, model, description = draw_problem(seed)
    leaves = [X.clone().requires_grad_(), y.clone().requires_grad_(), tensor(lam).requires_grad_()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit, is_certified = along_path(*leaves, model) if on_path else (torchlc.solve(*leaves, **model), True)
        gradients = torch.autograd.grad(summary(fit), leaves, materialize_grads=True)
    oracle, is_float32 = Model(X, y, lam, **model), X.dtype == torch.float32
    try:
        best = oracle.solve().objective
    except RuntimeError:
        best = math.nan
    # Rounding the coefficients moves the predictions by this much, and an objective near 0 with them.
    rounding = (1e-7 if is_float32 else 1e-12) * float((X.abs() @ fit.coef.abs() + y.abs()).detach().mean())
    reached = oracle.objective_of(fit)
    excess = max(reached - best - 4 * rounding, 0) / max(abs(best), 1e-300)
    coef = array(fit.coef)
    violation = 0 if oracle.C is None else np.abs(oracle.C.T @ coef).max()
    is_infeasible = violation > (1e-6 if is_float32 else 1e-10) * max(1, np.abs(coef).sum())
    is_wrong = excess > (1e-6 if is_float32 else 1e-8) or is_infeasible
    faults = find_faults(is_certified and bool(fit.converged), is_wrong, gradients, caught, best)
    return Trial(seed, description, faults, excess, int(fit.n_iter), bool((fit.scale == 0).any()), is_float32)


def run_any_trial(seed):
    """The campaign's mix: of ten seeds, seven single fits, one path, and two with the other outcomes."""
    return run_outcome_trial(seed // 10 * 2 + seed % 2) if seed % 10 >= 8 else run_trial(seed, seed % 10 == 7)
