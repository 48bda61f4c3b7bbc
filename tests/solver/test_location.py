"""The closed form of the model with an intercept alone, against the solver that it stands in for."""

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc.solver import critical

from ..problems import normal

ON_TORCH = torchlc.DouglasRachford(engine="torch")


def top_and_gradients(y, weight, rho):
    inputs = [value.clone().requires_grad_() for value in (normal(40, 9), y, weight, rho)]
    X, y, weight, rho = inputs
    loss = torchlc.Huber(rho) if rho.isfinite() else "ls"
    top = torchlc.solve(X, y, lam_ratio=1.0, loss=loss, sample_weight=weight, solver=ON_TORCH).lam
    return top, *torch.autograd.grad(top.sum(), inputs, materialize_grads=True)


@pytest.mark.parametrize("rho", [1.1, 1.345, 3.0, torch.inf])
def test_lambda_max_and_its_gradients_are_the_solvers(rho, monkeypatch):
    y, weight = normal(6, 40, seed=1).exp(), normal(6, 40, seed=2).abs()
    weight[:, :5] = 0
    found = []
    closed_form = critical.intercept_scores
    monkeypatch.setattr(
        critical, "intercept_scores", lambda form: found.append(closed_form(form)) or found[0]
    )
    direct = top_and_gradients(y, weight, torch.tensor(rho, dtype=torch.float64))
    assert found[0] is not None
    monkeypatch.setattr(critical, "intercept_scores", lambda form: None)
    assert_close(
        direct, top_and_gradients(y, weight, torch.tensor(rho, dtype=torch.float64)), atol=1e-9, rtol=0
    )


def test_a_scale_of_zero_is_left_to_the_solver():
    X, y = normal(40, 9), normal(40, seed=1).exp() * (torch.arange(40) < 12)
    top = torchlc.lambda_max(X, y, loss="huber", solver=ON_TORCH)
    above, below = (
        torchlc.solve(X, y, share * top, loss="huber", solver=ON_TORCH) for share in (1.001, 0.999)
    )
    assert above.scale == 0 and not above.coef.any() and below.coef.any()
