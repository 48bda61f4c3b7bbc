"""`lambda_max`."""

import math

import numpy as np
import pytest
import torch

import torchlc
from torchlc import L1, lambda_max, path, solve

from ..losses.test_custom import Norm, Quantile
from ..problems import PENALTIES, make_penalty, normal, response_for, tensor
from ..resampling.test_study import DATA, X, y


def assert_critical(y, **model):
    top = lambda_max(X, y, **model)
    far, above, below = solve(X, y, top * tensor([10, 1 + 1e-7, 1 - 1e-5]), **model).coef
    assert (above - far).abs().max() < 1e-11 and (below - far).abs().max() > 1e-9


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic", "huberized-hinge"])
@pytest.mark.parametrize("name", [name for name in PENALTIES if name != "ridge"])
def test_lambda_max_is_where_the_model_begins(loss, name):
    assert_critical(
        response_for(loss, y), loss=loss, penalty=make_penalty(name, DATA.taxonomy), covariates=normal(61, 2)
    )


@pytest.mark.parametrize(
    "model",
    [
        {"constraints": None, "intercept": False},
        {"constraints": normal(16, 3), "sample_weight": torch.arange(61) % 3},
        {"penalty": L1(torch.arange(16) % 4), "scale_groups": torch.arange(61) % 2},
        {"penalty": L1(operator=normal(4, 16))},
        {"penalty": Norm()},
        {"loss": Quantile(0.3)},
        {"loss": torchlc.LeastSquares(1e-6)},
    ],
)
@pytest.mark.sweep
def test_lambda_max_of_other_models(model):
    assert_critical(y, **model)


def test_lambda_max_at_the_edges():
    assert_critical((y > y.quantile(0.8)).double(), loss="huber")
    assert lambda_max(X, y, penalty="ridge") == math.inf and lambda_max(X, 0 * y + 3) == 0
    assert not path(X, 0 * y + 3, n_lams=3).coef.any()


@pytest.mark.parametrize("constraints", [None, "zero-sum"])
@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("weights", [[0] + [1] * 15, [0] * 3 + [1] * 13, np.logspace(-5, 5, 16)])
@pytest.mark.sweep
def test_lambda_max_with_parts_that_are_hardly_penalised(weights, ridge, loss, constraints):
    penalty = L1(weights) + torchlc.Ridge() if ridge else L1(weights)
    model = {"loss": loss, "penalty": penalty, "constraints": constraints}
    response = response_for(loss, y + 3 * normal(61))
    lams = lambda_max(X, response, **model) * tensor([1 + 1e-5, 1 - 1e-3])
    above, below = solve(X, response, lams, **model).coef[:, tensor(weights) > 0]
    assert not above.any() and below.any()
