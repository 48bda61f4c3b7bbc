"""Fits with a scale of 0, which are linear programs, against Clarabel."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from tests.oracle import assert_optimal
from tests.problems import normal

KERNELS = torchlc.DouglasRachford(engine="compiled")
X, Y = normal(30, 90), normal(30, seed=1)
OPTIONS = {
    "plain": {},
    "no constraint": {"constraints": None, "intercept": False},
    "weights": {"sample_weight": np.arange(30) % 4, "penalty": torchlc.L1(normal(90, seed=2).div(3).exp())},
    "clades": {"constraints": np.eye(9)[np.arange(90) % 9]},
    "dense constraints": {"constraints": normal(90, 3, seed=3)},
    "covariates": {"covariates": normal(30, 2, seed=4)},
    "two scales": {"scale_groups": np.arange(30) % 2},
}


@pytest.mark.parametrize("loss", ["ls", "huber"])
@pytest.mark.parametrize("name", OPTIONS)
def test_a_cold_fit_and_a_path_are_optimal(name, loss):
    model = {"loss": loss, **OPTIONS[name]}
    lams = torchlc.lambda_max(X, Y, **model) * torch.logspace(0, -2, 12).double()
    along = torchlc.solve(X, Y, lams, **model, solver=KERNELS)
    alone = torchlc.solve(X, Y, lams[-1], **model, solver=KERNELS)
    assert along.converged.all() and along.route == alone.route == "kernels"
    assert not alone.scale.any()
    assert_optimal(alone, X, Y, lams[-1], **model)
    assert_close(along.coef[-1], alone.coef)


@pytest.mark.usefixtures("either_engine")
@pytest.mark.parametrize("loss", ["ls", "huber"])
def test_redundant_constraints_change_no_fit(loss):
    clades = np.eye(5)[np.arange(90) % 5]
    redundant = np.c_[np.ones(90), clades, clades[:, 1]]
    found, expected = (torchlc.solve(X, Y, 0.005, loss=loss, constraints=C) for C in (redundant, clades))
    assert found.converged and found.scale == 0
    assert_close(found.coef, expected.coef)
