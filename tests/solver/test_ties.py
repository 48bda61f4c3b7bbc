"""Of many solutions, the one of least norm."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchlc
from tests.problems import normal


def least_shift(coef):
    """By Clarabel. A shift that all classes share changes no probability, and must not raise the penalty."""
    shift = cp.Variable(coef.shape[1])
    moved = cp.vstack([row + shift for row in coef])
    constraints = [cp.sum(shift) == 0, cp.sum(cp.abs(moved)) <= np.abs(coef).sum() + 1e-9]
    cp.Problem(cp.Minimize(cp.sum_squares(moved)), constraints).solve("CLARABEL")
    return moved.value


@pytest.mark.parametrize("n_classes", [3, 4])
def test_classes_get_the_least_norm_from_any_start(n_classes, either_engine):
    X = normal(12, 40, 8)
    y = (X[..., :n_classes] + normal(12, 40, n_classes, seed=1)).argmax(-1)
    model = {"loss": torchlc.Multinomial(n_classes)}
    fits = torchlc.solve(X, y, 0.01, **model)
    for coef in fits.coef.numpy():
        np.testing.assert_allclose(coef, least_shift(coef), atol=1e-4)
    warm = torchlc.solve(X, y, 0.01, warm_start=torchlc.solve(X, y, 0.002, **model), **model)
    torch.testing.assert_close(warm.coef, fits.coef)
