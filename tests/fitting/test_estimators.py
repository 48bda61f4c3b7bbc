"""The paper's estimators, each against its own published formulation."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

import torchlc
from torchlc import L1, Blocks, GroupL2, Huber, LeastSquares, Ridge, solve

from ..oracle import array, assert_optimal, run_clarabel
from ..problems import assert_gradients, normal, small, summary, tensor

X, y = small(40, 12)
GROUPS = torch.arange(40) % 3


def assert_solves(fit, b, objective, constraints=()):
    run_clarabel(cp.Problem(cp.Minimize(objective), [cp.sum(b) == 0, *constraints]))
    np.testing.assert_allclose(array(fit), b.value, atol=2e-5)


def test_aitchison_and_bacon_shone_is_regression_on_additive_log_ratios():
    ratios = np.c_[X[:, :-1] - X[:, -1:], np.ones(40)]
    assert_close(solve(X, y, 0.0).coef[:-1], tensor(np.linalg.lstsq(ratios, y, rcond=None)[0][:-1]))


def test_lin_and_shi():
    b, C = cp.Variable(12), torchlc.group_constraints(list("aaaabbbbcccc"))
    fit = solve(X, y, 0.2, loss=LeastSquares(scale=1), constraints=C, intercept=False)
    assert_solves(
        fit.coef, b, cp.sum_squares(array(X) @ b - array(y)) / 80 + 0.2 * cp.norm1(b), [array(C).T @ b == 0]
    )


def test_mean_shift_is_the_two_penalty_problem():
    b, shift, second = cp.Variable(12), cp.Variable(40), 0.03
    fit = solve(X, y, 0.1, loss=Huber(rho=40 * second, scale=1), intercept=False)
    data = cp.sum_squares(array(X) @ b - array(y) - shift) / 80
    assert_solves(fit.coef, b, data + 0.1 * cp.norm1(b) + second * cp.norm1(shift))
    np.testing.assert_allclose(array(fit.mean_shift), shift.value, atol=1e-5)
    assert fit.outliers.any() and torch.equal(fit.outliers, fit.mean_shift != 0)


def test_scale_is_the_size_of_the_shifted_residual():
    fit = solve(X, y, loss="huber")
    assert_close(fit.scale, (fit.predict(X) - y - fit.mean_shift).square().mean().sqrt())


@pytest.mark.parametrize("loss", ["ls", "huber"])
def test_one_scale_reaches_zero_alone(loss):
    data = torchlc.datasets.simulate(60, 10, noise=0.0)
    groups = np.where(np.arange(60) < 40, "exact", "noisy")
    response = data.y + normal(60) * tensor(groups == "noisy")
    fit = solve(data.X, response, 0.02, loss=loss, scale_groups=groups)
    assert fit.scale[0] == 0 and fit.scale[1] > 0.5
    assert_optimal(fit, data.X, response, 0.02, loss=loss, scale_groups=groups == "noisy")


@pytest.mark.parametrize("loss", ["ls", "huber", Blocks([Huber(), LeastSquares(), Huber(0.8, scale=2.0)])])
@pytest.mark.parametrize("lam", [0.01, 0.1])
@pytest.mark.sweep
def test_scale_groups_and_blocks(loss, lam):
    weights = normal(2, 40).div(2).exp()
    options = {"loss": loss, "scale_groups": GROUPS}
    fits = solve(X, y, lam, sample_weight=weights, **options)
    assert fits.scale.shape == (2, 3)
    assert_optimal(fits[1], X, y, lam, sample_weight=weights[1], **options)
    assert_gradients(
        lambda **data: summary(solve(**data, **options)),
        {"X": X, "y": y, "lam": lam, "sample_weight": weights},
    )


def test_a_fixed_scale_for_each_group():
    scales = tensor([0.5, 1.0, 4.0])
    fit = solve(X, y, 0.1, loss=LeastSquares(scales), scale_groups=GROUPS)
    assert_optimal(fit, X, y, 0.1, loss=Blocks([LeastSquares(s) for s in scales]), scale_groups=GROUPS)
    assert torch.equal(fit.scale, scales)


@pytest.mark.parametrize("ties", [[[1.0], [2.0], [0.5]], [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]])
@pytest.mark.parametrize("lam", [0.01, 0.2])
@pytest.mark.sweep
def test_tied_scales(ties, lam):
    losses = [Huber(), LeastSquares(), Huber(2.0)]
    b, b0, shift = cp.Variable(12), cp.Variable(), cp.Variable(40)
    sigma, r, total = np.array(ties) @ cp.Variable(len(ties[0])), array(X) @ b + b0 - array(y), 0
    for g, rho in enumerate([1.345, 1e3, 2.0]):
        rows = array(GROUPS) == g
        total += (
            cp.quad_over_lin((r - shift)[rows], sigma[g]) / 2
            + rows.sum() * sigma[g] / 2
            + rho * cp.norm1(shift[rows])
        )
    objective = total / 40 + lam * cp.norm1(b)
    fit = solve(X, y, lam, loss=Blocks(losses, ties), scale_groups=GROUPS)
    assert_solves(fit.coef, b, objective)
    assert fit.objective.item() == pytest.approx(objective.value, rel=1e-8)
    np.testing.assert_allclose(array(fit.scale), sigma.value, atol=1e-4)

    def function(ties, **data):
        return summary(solve(**data, loss=Blocks(losses, ties), scale_groups=GROUPS))

    assert_gradients(function, {"X": X, "y": y, "lam": lam, "ties": ties})


def test_tying_all_scales_is_one_scale():
    tied = solve(X, y, loss=Blocks([Huber()] * 3, torch.ones(3, 1)), scale_groups=GROUPS)
    assert_close(tied.coef, solve(X, y, loss="huber").coef)


def test_penalty_settings_are_differentiable():
    def function(weights, multiplier, operator, group_weights):
        penalty = L1(weights, operator) + multiplier * (Ridge() + GroupL2(np.arange(12) // 4, group_weights))
        return summary(solve(X, y, 0.05, penalty=penalty))

    assert_gradients(
        function,
        {
            "weights": normal(5).exp(),
            "multiplier": 0.7,
            "operator": normal(5, 12),
            "group_weights": normal(3).exp(),
        },
    )


def test_logistic_agrees_with_scikit_learn():
    labels = y > y.median()
    fit = solve(X, labels, 0.05, loss="logistic", penalty=Ridge(), constraints=None)
    peer = LogisticRegression(C=1 / (40 * 0.05), tol=1e-12, solver="newton-cholesky").fit(
        array(X), labels.numpy()
    )
    np.testing.assert_allclose(array(fit.predict_proba(X)), peer.predict_proba(array(X))[:, 1], atol=1e-8)
