"""Losses that a user writes."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import solve

from ..manual import run_page
from ..oracle import assert_optimal
from ..problems import assert_gradients, small, summary, tensor

X, y = small(40, 12)
PAGE = run_page("docs/extending.md")


class LogCosh(torchlc.Loss):
    """Smooth, and so known by its value alone."""

    def value(self, prediction, y):
        return torch.logaddexp(prediction - y, y - prediction)


class Quantile(PAGE["Quantile"]):
    def expression(self, eta, y):
        return cp.maximum(self.tau * (y - eta), (self.tau - 1) * (y - eta))


class NegativePart(PAGE["NegativePart"]):
    def expression(self, z):
        return cp.sum(cp.neg(z))


class Norm(torchlc.Penalty):
    def value(self, z):
        return z.norm(dim=-1)

    def prox(self, v, step):
        return v * (1 - step / v.norm(dim=-1, keepdim=True).clamp_min(1e-150)).relu()


@pytest.mark.parametrize("tau", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("penalty", [torchlc.L1(), torchlc.L1() + torchlc.Ridge()])
@pytest.mark.sweep
def test_the_quantile_loss_of_the_docs(tau, penalty):
    options = {"loss": Quantile(tau), "penalty": penalty}
    lams, weights = [0.003, 0.05, 0.2], torch.arange(120).view(3, 40) % 7
    for fit, lam, w in zip(
        solve(X, y, tensor(lams), sample_weight=weights, **options), lams, weights, strict=True
    ):
        assert_optimal(fit, X, y, lam, sample_weight=w, **options)

    def function(tau, **data):
        return summary(solve(**data, loss=Quantile(tau), penalty=penalty))

    assert_gradients(function, {"X": X, "y": y, "lam": 0.05, "tau": tau + 0.003})


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_custom_loss_in_extreme_units(unit):
    assert_close(
        solve(X, y * unit, 0.05, loss=Quantile(0.31)).coef / unit, solve(X, y, 0.05, loss=Quantile(0.31)).coef
    )


def test_parameters_of_a_custom_loss_belong_to_the_layer():
    layer = torchlc.LogContrastLayer(0.05, loss=Quantile(torch.nn.Parameter(tensor(0.31))))
    layer(X, y).objective.backward()
    assert dict(layer.named_parameters())["loss.tau"].grad != 0
    with torch.inference_mode():
        assert layer(X, y).converged


def test_faults_in_a_custom_class_are_named():
    captured = tensor(1.0).requires_grad_()
    faults = {
        "must define prox": {"prox": torchlc.Penalty.prox},
        "gradient would be lost": {"prox": lambda self, v, step: v / (1 + step * captured)},
        "not differentiable": {"prox": lambda self, v, step: (v / (1 + step)).detach()},
        "must return a tensor of shape": {"value": lambda self, z: z.abs()},
    }
    for message, methods in faults.items():
        with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
            solve(X, y, 0.1, penalty=type("Faulty", (Norm,), methods)())


@pytest.mark.parametrize("base", [torchlc.L1, torchlc.Huber, torchlc.Logistic])
def test_a_prox_that_would_be_ignored_is_refused(base):
    with pytest.raises(TypeError, match="would be ignored"):
        type("Own", (base,), {"prox": lambda *_: None})
