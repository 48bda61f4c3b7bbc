"""Every loss with every penalty, and with every option that it can meet, as one fit with its gradients."""

import dataclasses

import numpy as np
import torch

import torchlc

from .drawn import OUTCOMES, draw_outcome
from .problems import CLASSIFICATION, PENALTIES, REGRESSION, make_penalty, normal, response_for, summary

DATA = torchlc.datasets.simulate(70, 12, 4)
ROWS = torch.arange(70)

OPTIONS = {
    "weights": {"sample_weight": (ROWS % 3).double()},
    "covariates": {"covariates": normal(70, 2)},
    "standardize": {"standardize": True},
    "no intercept": {"intercept": False},
    "constraints": {"constraints": torchlc.group_constraints(torch.arange(12) // 4)},
    "lam_ratio": {"lam": None, "lam_ratio": 0.3},
    "a path": {"lam": torch.tensor([0.2, 0.1, 0.05, 0.02], dtype=torch.float64)},
    "infinite weights": {"penalty": torchlc.L1(torch.where(torch.arange(12) == 3, torch.inf, 1.0))},
}
OF_REGRESSION = {
    "scale groups": {"scale_groups": ROWS % 2},
    "offset": {"offset": normal(70, seed=1)},
    "a scale of 0": {"sample_weight": (ROWS < 9).double(), "lam": 0.01},
}
OF_CLASSES = {"balanced": {"class_weight": "balanced"}}


def response(loss, **design):
    if loss in OUTCOMES:
        return draw_outcome(loss, DATA.y, np.random.default_rng(0), **design)
    return {"y": response_for(loss, DATA.y), "loss": loss}


def every_model():
    for loss in (*REGRESSION, *CLASSIFICATION, *OUTCOMES):
        for name in PENALTIES:
            yield f"{loss}, {name}", response(loss) | {"penalty": make_penalty(name, DATA.taxonomy)}
        options = OPTIONS | (OF_REGRESSION if loss in REGRESSION else {})
        options |= OF_CLASSES if loss in (*CLASSIFICATION, "multinomial") else {}
        for name, option in options.items():
            yield f"{loss}, {name}", response(loss) | option
    for kind in (torchlc.LeastSquares, torchlc.Huber):
        yield f"{kind.__name__}, a fixed scale", {"y": DATA.y, "loss": kind(scale=0.7)}
    blocks = torchlc.Blocks([torchlc.LeastSquares(), torchlc.Huber()], ties=[[1.0], [2.0]])
    yield "Blocks, tied scales", {"y": DATA.y, "loss": blocks, "scale_groups": ROWS % 2}
    yield "multinomial, parts across classes", response("multinomial") | {"penalty": "group"}
    for name, design in (
        ("ties", {"n_times": 8}),
        ("strata", {"n_strata": 3}),
        ("late entry", {"late": True}),
    ):
        yield f"cox, {name}", response("cox", **design)


MODELS = dict(every_model())


def moved(value, device):
    """An argument of `solve` on the device. Losses and penalties follow X by themselves."""
    if isinstance(value, torchlc.Survival):
        fields = {name: moved(field, device) for name, field in vars(value).items()}
        return dataclasses.replace(value, **fields)
    return torch.as_tensor(value).to(device) if isinstance(value, torch.Tensor | np.ndarray) else value


def fit_on(device, name):
    """The fit's coefficients, certificate and gradient in X, brought back to the CPU."""
    model = {key: moved(value, device) for key, value in ({"lam": 0.05} | MODELS[name]).items()}
    X = DATA.X.to(device, copy=True).requires_grad_()
    fit = torchlc.solve(X, **model, on_failure="raise")
    (gradient,) = torch.autograd.grad(summary(fit), X)
    return [tensor.detach().cpu() for tensor in (fit.coef, fit.objective, gradient)]
