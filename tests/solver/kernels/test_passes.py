"""A path skips passes over a wide table, and is still optimal on every column."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from tests.problems import normal

KERNELS = torchlc.DouglasRachford(engine="compiled")
X = normal(60, 2500)
Y = X[:, :6] @ torch.tensor([2.0, -2.0] * 3).double() + normal(60, seed=1)
FIXED = {"y": Y, "loss": torchlc.LeastSquares(1.0)}
MODELS = {
    "least squares": FIXED,
    "a fold": FIXED | {"sample_weight": np.arange(60) % 5 > 0},
    "weights": FIXED | {"sample_weight": normal(60, seed=2).exp(), "standardize": True},
    "groups": FIXED | {"penalty": torchlc.GroupL2(torch.arange(2500) // 5)},
    "a free scale": {"y": Y, "loss": "huber"},
    "two classes": {"y": Y > 0, "loss": "logistic"},
    "three classes": {"y": Y.argsort().argsort() // 20, "loss": "multinomial", "penalty": "group"},
}


@pytest.mark.parametrize("name", MODELS)
def test_each_fit_of_a_path_is_the_fit_from_a_cold_start(name):
    model = MODELS[name] | {"solver": KERNELS}
    # An odd count, since a long path of groups is dealt out to two threads in turn.
    along = torchlc.path(X, n_lams=25, min_ratio=0.2, **model)
    for index in (3, 12, 23, 24):
        assert_close(along.coef[index], torchlc.solve(X, lam=along.lams[index], **model).coef)


def test_no_column_breaks_the_conditions_of_the_lasso():
    along = torchlc.path(X, Y, loss=FIXED["loss"], constraints=None, solver=KERNELS)
    slopes = (Y - along.fits.predict(X)) @ X / 60
    assert (slopes.abs().amax(1) <= along.lams * (1 + 1e-9)).all()
    assert_close(slopes * (along.coef != 0), along.lams[:, None] * along.coef.sign())
