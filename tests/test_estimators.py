"""The paper's estimators, each against its own published formulation."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import quad
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

import torchlc
from torchlc import L1, Blocks, GroupL2, Huber, LeastSquares, Ridge, Tree, solve

from .oracle import array, assert_optimal, run_clarabel
from .problems import CLASSIFICATION, assert_gradients, normal, small, summary, tensor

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


@pytest.mark.parametrize("loss", CLASSIFICATION)
def test_separable_classes_without_a_penalty(loss):
    with pytest.raises(ValueError, match="separates the classes"):
        solve(X, X[:, 0] > X[:, 1].add(X[:, 0].sub(X[:, 1]).median()), 0.0, loss=loss)
    noise = (normal(40, seed=5) > 0).double()
    assert_optimal(solve(X[:, :4], noise, 0.0, loss=loss), X[:, :4], noise, 0.0, loss=loss)


def test_quasi_separation():
    labels = normal(40, seed=5) > 0
    marker = (labels & (torch.arange(40) < 10)).double()[:, None]
    with pytest.raises(ValueError, match="separates the classes"):
        solve(X[:, :4], labels, 0.0, loss="logistic", covariates=marker)


RAGGED = [
    "k__B;p__F;c__;o__X;f__a",
    "k__B;p__F;c__;o__X;f__b",
    "k__B;p__F",
    "k__B;p__G;c__;o__X;f__a",
    "k__B;p__G;c__;o__X;f__a",
    "k__B",
]


def test_tree_of_a_ragged_taxonomy():
    tree = Tree.from_taxonomy(RAGGED)
    inner = {
        name: row.nonzero()[:, 0].tolist()
        for name, row in zip(tree.names[6:], tree.operator[6:], strict=True)
    }
    assert torch.equal(tree.operator[:6], torch.eye(6).double())
    assert inner == {"F": [0, 1, 2], "F;X": [0, 1], "G": [3, 4], "G;X": [3, 4], "a": [3, 4]}


def test_tree_of_a_parent_array():
    assert Tree.from_parents([3, 3, 4, 4, -1]).operator.tolist() == [
        [1, 0, 0],
        [0, 1, 0],
        [0, 0, 1],
        [1, 1, 0],
    ]
    with pytest.raises(ValueError, match="cycle"):
        Tree.from_parents([1, 2, 1])


def test_constraints_by_rank_follow_names():
    taxonomy = pd.Series(RAGGED, index=list("uvwxyz"))
    C = torchlc.rank_constraints(taxonomy, "phylum")
    assert C.sum().to_dict() == {"F": 3, "G": 2, "unclassified B": 1}
    table = pd.DataFrame(array(X[:, :6]), columns=list("zyxwvu"))
    assert_close(
        solve(table, y, 0.01, constraints=C).coef,
        solve(X[:, :6], y, 0.01, constraints=C.to_numpy()[::-1]).coef,
    )
    with pytest.raises(ValueError, match="another order"):
        solve(table, y, 0.01, penalty=Tree.from_taxonomy(taxonomy).penalty())


def test_tree_alpha_is_differentiable(combo):
    tree = Tree.from_taxonomy(combo.taxonomy)
    assert_gradients(
        lambda alpha: summary(solve(combo.X, combo.y, 0.15, penalty=tree.penalty(alpha))), {"alpha": 0.6}
    )
    assert_close(
        solve(combo.X, combo.y, 0.15, penalty=tree.penalty(1.0)).coef, solve(combo.X, combo.y, 0.15).coef
    )


def test_tree_aggregation(combo):
    tree = Tree.from_taxonomy(combo.taxonomy)
    model = {
        "penalty": tree.aggregate_penalty(-0.5),
        "constraints": tree.aggregate_constraints(),
        "loss": LeastSquares(1),
    }
    fit = solve(tree.aggregate(combo.X), combo.y, 2.0, **model)
    gamma, A = cp.Variable(len(tree.names)), array(tree.operator).T
    data = cp.sum_squares(array(combo.X) @ A @ gamma + cp.Variable() - array(combo.y)) / 192
    assert_solves(
        tree.leaf_coef(fit.coef), A @ gamma, data + 2 * cp.norm1(cp.multiply(A.sum(0) ** -0.5, gamma))
    )


def test_spline_design_is_the_integral():
    basis, times = torchlc.SplineBasis(0, 2, n_basis=6), torch.linspace(0, 2, 401).double()
    expected = [
        quad(lambda t, k=k: np.sin(t) * basis.evaluate(t)[k].item(), 0, 2, points=[2 / 3, 4 / 3])[0]
        for k in range(6)
    ]
    assert_close(basis.expand(times.sin()[None, :, None], times)[0], tensor(expected), rtol=0, atol=1e-4)


def test_missed_visits_are_left_out():
    basis, times, values = torchlc.SplineBasis(0, 1), torch.linspace(0, 1, 8).double(), normal(1, 8, 3)
    seen = tensor([[0, 1, 1, 0, 1, 1, 1, 0]]).bool()
    found = basis.expand(values.masked_fill(~seen[..., None], torch.nan), times, seen)
    assert_close(found, basis.expand(values[:, seen[0]], times[seen[0]]))


def test_coefficient_curves_are_recovered():
    basis, times, visits = torchlc.SplineBasis(0, 1), torch.linspace(0, 1, 30).double(), normal(150, 30, 6)
    truth = torch.outer(tensor([1, -1, 0, 0, 0, 0]), 1 + times**2)
    response = torch.trapezoid((visits * truth.T).sum(-1), times) + normal(150, seed=1) / 100
    design, model = (
        basis.expand(visits, times),
        {"penalty": basis.penalty(6), "constraints": basis.constraints(6)},
    )
    fit = solve(design, response, 0.02, **model)
    assert_optimal(fit, design, response, 0.02, **model)
    curves = basis.curves(fit.coef, times)
    assert curves.sum(0).abs().max() < 1e-12 and not curves[2:].any() and (curves - truth).abs().max() < 0.2


def test_separation_by_what_is_not_penalised_warns():
    labels = normal(40, seed=5) > 0
    marker = (labels & (torch.arange(40) < 10)).double()[:, None]
    for model in ({"covariates": marker}, {"covariates": labels[:, None] + normal(40, 1) / 10}):
        with pytest.warns(torchlc.DataWarning, match="separate the classes"):
            solve(X, labels, 0.1, loss="logistic", **model)
    apart = X[:, 0] - X[:, 1] > (X[:, 0] - X[:, 1]).median()
    with pytest.warns(torchlc.DataWarning, match="separate the classes"):
        solve(X, apart, 0.1, loss="logistic", penalty=L1([0, 0] + [1] * 10))
    assert solve(X, apart, 1e-9, loss="logistic").converged
