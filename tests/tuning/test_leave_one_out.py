"""Approximate leave-one-out, against exact refits."""

import numpy as np
import pytest
import torch

import torchlc
from torchlc import L1, Bounds, GroupL2, Ridge
from torchlc.tuning.leave_one_out import approximate_error

from ..problems import normal

N = 120
X = normal(N, 15)
SIGNAL = X[:, 0] - X[:, 1] + 0.5 * (X[:, 2] - X[:, 3])
Y = SIGNAL + normal(N, seed=1)
COUNTS = np.random.default_rng(0).poisson(np.exp(0.4 * SIGNAL.numpy()))
MODELS = {
    "ls": (Y, {}),
    "huber": (Y, {"loss": "huber"}),
    "covariates": (Y, {"covariates": normal(N, 2, seed=2) * torch.tensor([1e-6, 1e6])}),
    "weights": (Y, {"sample_weight": torch.arange(N) % 3 + 1}),
    "elastic net": (Y, {"penalty": L1() + 3 * Ridge(), "standardize": True}),
    "groups": (Y, {"penalty": GroupL2(np.arange(15) // 3)}),
    "bounds": (Y, {"penalty": L1() + Bounds(-0.5, 0.5)}),
    "logistic": (Y > 0, {"loss": "logistic"}),
    "poisson": (COUNTS, {"loss": "poisson", "offset": 0.1 * X[:, 9]}),
    "multinomial": ((Y > -1).long() + (Y > 1), {"loss": "multinomial"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_near_the_exact_error_and_chooses_as_well(name):
    y, model = MODELS[name]
    path = torchlc.path(X, y, n_lams=6, min_ratio=0.05, **model)
    exact = torchlc.cross_validate(X, y, path.lams, np.arange(N), **model).error
    approximate = [approximate_error(path._study, fit) for fit in path.fits]
    assert approximate[1:] == pytest.approx(exact[1:].tolist(), rel=0.04)
    assert exact[path.lams == path.select("loo").lam] <= 1.02 * exact.min()


def test_it_is_exact_for_a_ridge_with_a_fixed_scale():
    model = {"loss": torchlc.LeastSquares(1.0), "penalty": "ridge"}
    path = torchlc.path(X, Y, [0.3], **model)
    # Without one sample the weights sum to 1 again, which lambda must follow.
    exact = torchlc.cross_validate(X, Y, [0.3 * N / (N - 1)], np.arange(N), **model).error
    assert approximate_error(path._study, path.fits[0]) == pytest.approx(exact.item(), rel=1e-9)


def test_each_of_many_outcomes_chooses_for_itself():
    chosen = torchlc.path(X, torch.stack([Y, X[:, 5] - X[:, 6] + Y]), n_lams=8).select("loo")
    assert chosen.lam[0] == pytest.approx(torchlc.path(X, Y, n_lams=8).select("loo").lam.item())


def test_a_loss_that_couples_samples_is_refused():
    path = torchlc.path(X, torchlc.Survival(Y.exp(), Y < 1), n_lams=2, loss="cox")
    with pytest.raises(ValueError, match="loss is Cox. Use cross_validate"):
        path.select("loo")
