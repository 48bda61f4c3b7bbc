"""Seeded random responses and hard problems. They need no oracle, so the check of a GPU shares them."""

import numpy as np
import torch

import torchlc

from .problems import CLASSIFICATION, PENALTIES, REGRESSION, make_penalty, tensor

OUTCOMES = ["cox", "multinomial", "poisson"]


def draw_outcome(loss, signal, rng, censoring=0.3, n_times=None, late=False, n_strata=0, n_classes=3):
    """The arguments of `solve` for a response that follows `signal` (n,)."""
    signal = tensor(signal).detach().numpy()
    signal, n = (signal - signal.mean()) / (signal.std() or 1), len(signal)
    if loss == "poisson":
        offset = rng.normal(0, 0.5, n)
        y = rng.poisson(np.exp(signal.clip(-3, 3) + offset + rng.choice([-1, 1, 5])))
        y[0] += 1
        return {"y": y, "offset": offset, "loss": loss}
    if loss == "multinomial":
        noisy = signal + rng.normal(size=n)
        return {"y": noisy.argsort().argsort() * n_classes // n, "loss": loss}
    time, event = rng.exponential(np.exp(-signal)), rng.random(n) >= censoring
    time = time if n_times is None else 1.0 + time.argsort().argsort() * n_times // n
    event[time.argmin()] = True
    start = time * rng.uniform(0, 0.9, n) * (rng.random(n) < 0.5) if late else None
    strata = rng.integers(n_strata, size=n) if n_strata else None
    return {"y": torchlc.Survival(time, event, start, strata), "loss": loss}


def draw_table(rng, seed, is_wide):
    n, p = int(rng.choice([10, 25, 50, 90])), int(rng.choice([8, 20, 45, 100]))
    n, p = (min(n, 25), 601 + 2 * p) if is_wide else (n, p)
    data = torchlc.datasets.simulate(n, p, 4, depth=int(rng.choice([30, 300, 5000])), seed=seed)
    X, twins = data.X.clone(), rng.choice([None, None, 0, 1e-3, 1e-6])
    if twins is not None:
        # Copies of the active parts, so that they compete in the fit.
        X[:, rng.choice(p, 4, replace=False)] = X[:, data.coef != 0] + twins * tensor(rng.normal(size=(n, 4)))
    noise = rng.choice([0, 0.3, 2]) * rng.standard_t(rng.choice([1, 3, 30]), n)
    y = X @ data.coef + tensor(noise)
    return X, y.round() if rng.random() < 0.15 else y, data.taxonomy, f"{n}x{p} twins={twins}"


def draw_problem(seed, is_wide=False):
    rng = np.random.default_rng(seed)
    X, y, taxonomy, description = draw_table(rng, seed, is_wide)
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
    if seed % 3 == 0 and isinstance(model["constraints"], np.ndarray):
        # The overall sum and a repeated one change no model.
        model["constraints"] = np.c_[np.ones(p), model["constraints"], model["constraints"][:, 0]]
        description += " redundant"
    top = float(torchlc.lambda_max(X, y, **model | ({"penalty": "l1"} if name == "ridge" else {})))
    share = 10 ** rng.uniform(-4, 0.2)
    if rng.random() < 0.15:
        X, y = X.float(), y.float()
        model |= {"covariates": model["covariates"].float()} if "covariates" in model else {}
    return X, y, (top or 1.0) * share, model, f"{loss} {name} {description} lam/max={share:.1e}"


def draw_outcome_problem(seed, is_wide=False):
    rng = np.random.default_rng([seed, 1])
    X, signal, taxonomy, description = draw_table(rng, seed, is_wide)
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


def draw_bounds(rng, p):
    """Signs for some parts, and perhaps a box. They always allow 0."""
    size = rng.choice([np.inf, np.inf, 1.0, 0.05])
    sign = rng.choice([-1, 0, 1], p)
    sign[:2] = 0
    return torchlc.Bounds(np.where(sign > 0, 0, -size), np.where(sign < 0, 0, size))


def draw_bounded_problem(seed):
    X, y, lam, model, description = draw_problem(seed)
    bounds = draw_bounds(np.random.default_rng([seed, 2]), X.shape[1])
    return X, y, lam, model | {"penalty": model["penalty"] + bounds}, f"bounded {description}"


def draw_multitask_problem(seed):
    rng = np.random.default_rng([seed, 3])
    X, signal, _, description = draw_table(rng, seed, False)
    n, p = X.shape
    count = int(rng.integers(2, 5))
    Y = signal[:, None] * tensor(rng.normal(size=count)) + tensor(rng.normal(size=(n, count)))
    Y = Y * tensor(10 ** rng.uniform(-1, 1, count))
    model = {"loss": torchlc.MultiTask(1.0 if rng.random() < 0.3 else None), "penalty": "group"}
    model["constraints"] = ["zero-sum", "zero-sum", None, np.eye(3)[rng.integers(0, 3, p)]][rng.integers(4)]
    if n > 10 and rng.random() < 0.3:
        model["covariates"] = tensor(rng.normal(size=(n, 2)))
    if rng.random() < 0.3:
        model["sample_weight"] = rng.lognormal(size=n)
    share = 10 ** rng.uniform(-2, 0.2)
    lam = share * float(torchlc.lambda_max(X, Y, **model))
    return X, Y, lam, model, f"multitask of {count} {description} lam/max={share:.1e}"
