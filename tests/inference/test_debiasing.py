"""`debias`, against its definition."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchlc
from torchlc import solve

from ..oracle import array, run_clarabel
from ..problems import normal


@pytest.mark.parametrize(("n", "p"), [(50, 10), (14, 24)])
def test_debiasing_against_its_definition(n, p):
    design, response = normal(n, p), normal(n, seed=1)
    result = torchlc.debias(design, response, gamma=0.12)
    Q = np.eye(p) - 1 / p
    Z, gammas = array(design - design.mean(0)) @ Q, array(result.gamma)
    S, rows = Z.T @ Z / n, []
    for i in range(p):
        m = cp.Variable(p)
        bounded_from = run_clarabel(cp.Problem(cp.Minimize(cp.norm_inf(S @ m - Q[i]))))
        assert (
            gammas[i] == 0.12 if bounded_from < 0.12 else bounded_from <= gammas[i] <= 1.1001 * bounded_from
        )
        run_clarabel(
            cp.Problem(cp.Minimize(cp.sum_squares(Z @ m) / (2 * n) - Q[i] @ m + gammas[i] * cp.norm1(m)))
        )
        rows.append(m.value)
    assert (gammas > 0.12).any() == (p > n)
    M, fit = Q @ np.array(rows), solve(design, response)
    residual = array(response - fit.predict(design))
    variance = residual @ residual / (n - 1 - max(int(fit.coef.count_nonzero()) - 1, 0))
    np.testing.assert_allclose(array(result.estimate), array(fit.coef) + M @ Z.T @ residual / n, atol=1e-6)
    np.testing.assert_allclose(array(result.covariance), variance * M @ S @ M.T / n, atol=1e-6)
    assert torch.equal(result.p_value < 0.05, result.lower * result.upper > 0)


def test_intervals_cover_in_an_easy_case():
    covered = []
    for seed in range(15):
        data = torchlc.datasets.simulate(300, 20, 4, outlier_share=0, seed=seed)
        result = torchlc.debias(data.X, data.y, covariates=normal(300, 1))
        covered.append((result.lower <= data.coef) & (data.coef <= result.upper))
    assert 0.88 < torch.cat(covered).double().mean() < 0.99
