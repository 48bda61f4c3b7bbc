"""`MultiTask`, against Clarabel, separate fits, scikit-learn and central differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import MultiTaskLasso
from torch.testing import assert_close

import torchlc
from torchlc import L1, Bounds, GroupL2, MultiTask, Ridge, solve
from torchlc.sklearn import LogContrastRegressor

from ..oracle import multitask_optimum
from ..problems import assert_gradients, normal, small, summary, tensor

pytestmark = pytest.mark.usefixtures("either_engine")
N, P, K = 30, 10, 3
X = small(N, P)[0]
Y = (
    (X[:, :3] - X[:, 3:6]) @ normal(3, K, seed=1)
    + normal(N, K, seed=2) * tensor([0.3, 1, 2])
    + tensor([5, 0, -1e3])
)
Z = normal(N, 2, seed=3)
FRAME = pd.DataFrame(Y.numpy(), columns=["acetate", "butyrate", "lactate"])
GAPPY = FRAME.mask(np.random.default_rng(0).random((N, K)) < 0.2)
SHARED = {"loss": MultiTask(), "penalty": "group"}


def assert_optimal(fit, X, Y, lam, **model):
    best, objective_of = multitask_optimum(X, Y, lam, **model)
    assert fit.converged and fit.objective.item() == pytest.approx(objective_of(fit), rel=1e-9)
    assert fit.objective <= best + 1e-8 * abs(best)


@pytest.mark.parametrize("scale", [None, 0.7])
@pytest.mark.parametrize(
    "model",
    [
        {"penalty": "group"},
        {
            "penalty": "group",
            "covariates": Z,
            "sample_weight": np.arange(N) % 4,
            "constraints": np.eye(2)[np.arange(P) % 2],
        },
        {"penalty": "group", "intercept": False, "constraints": None},
        {"penalty": L1() + GroupL2(np.arange(P) // 2) + Ridge()},
        {"penalty": GroupL2(range(P)) + Bounds([0] * 4 + [None] * 6)},
        {"penalty": L1(operator=torch.eye(P).diff(dim=0))},
    ],
)
def test_fits_are_optimal_with_gaps(scale, model):
    y = GAPPY if model.get("intercept", True) else GAPPY - FRAME.mean()
    assert_optimal(
        solve(X, y, 0.2, loss=MultiTask(scale), **model), X, y, 0.2, loss=MultiTask(scale), **model
    )


@pytest.mark.parametrize("y", [FRAME, GAPPY, FRAME[["acetate"]]])
@pytest.mark.parametrize("scale", [None, 0.7])
def test_with_l1_it_is_separate_fits(y, scale):
    fit = solve(X, y, 0.1, loss=MultiTask(scale), covariates=Z)
    each = solve(X, y, 0.1, loss=torchlc.LeastSquares(scale), covariates=Z)
    for name in ("coef", "intercept", "covariate_coef", "scale"):
        assert_close(getattr(fit, name), getattr(each, name).view_as(getattr(fit, name)))
    assert_close(fit.objective, each.objective.sum())
    assert fit.coef.shape == (y.shape[1], P) and fit.predict(X, Z).shape == fit.score.shape == y.shape
    assert list(fit.to_frame()) == list(y) and "scale" in str(fit)


def test_with_a_fixed_scale_it_is_scikit_learns():
    expected = MultiTaskLasso(0.3, tol=1e-13, max_iter=100_000).fit(X, Y)
    fit = solve(X, Y, 0.3, loss=MultiTask(1.0), penalty="group", constraints=None)
    assert_close(fit.coef, tensor(expected.coef_), rtol=0, atol=1e-7)
    assert (fit.coef.any(0) == fit.coef.all(0)).all() and not fit.coef.all()
    estimator = LogContrastRegressor(0.3, loss=MultiTask(1.0), penalty="group", constraints=None)
    assert estimator.fit(X.numpy(), Y.numpy()).predict(X.numpy()) == pytest.approx(
        expected.predict(X), abs=1e-6
    )


def test_scales_of_0_on_a_wide_table_and_of_a_constant_outcome():
    wide = small(12, 30)[0]
    y = torch.cat([normal(12, 2), torch.full((12, 1), 0.1)], 1)
    fit = solve(wide, y, 0.02, **SHARED)
    assert_optimal(fit, wide, y, 0.02, **SHARED)
    assert not fit.scale.any() and not fit.coef[2].any()
    assert_gradients(lambda X: summary(solve(X, y[:, :2], 0.02, **SHARED)), {"X": wide}, rtol=1e-5)


@pytest.mark.parametrize("level", ["lam", "lam_ratio"])
@pytest.mark.parametrize("has_scale", [False, True])
def test_gradients(level, has_scale):
    def result(X, y, share, weight, covariates, offset, scale=None):
        options = {"sample_weight": weight, "covariates": covariates, "offset": offset, level: share}
        return summary(solve(X, y, loss=MultiTask(scale), penalty="group", **options))

    inputs = {
        "X": X,
        "y": Y - Y.mean(0),
        "share": 0.3,
        "weight": normal(N).exp(),
        "covariates": Z,
        "offset": normal(N, K),
    }
    assert_gradients(result, inputs | ({"scale": 0.8} if has_scale else {}), rtol=1e-5)


def test_the_weights_gradient_with_gaps_and_a_second_derivative():
    assert_gradients(
        lambda weight: summary(solve(X, GAPPY, 0.3, sample_weight=weight, **SHARED)),
        {"weight": normal(N).exp()},
    )

    def slope(lam):
        with torch.enable_grad():
            lam = lam if lam.requires_grad else lam.requires_grad_()
            return torch.autograd.grad(summary(solve(X, GAPPY, lam, **SHARED)), lam, create_graph=True)[0]

    assert_gradients(slope, {"lam": 0.3}, rtol=1e-5)


def test_a_batch_a_head_and_a_warm_start():
    tables = torch.stack([X, X.flip(0)]).float().requires_grad_()
    head = torchlc.LogContrastHead(lam_ratio=0.3, learn_lam=True, **SHARED)
    prediction = head(tables[:, 20:], tables[:, :20], Y[:20].float())
    prediction.sum().backward()
    assert prediction.shape == (2, 10, K) and prediction.dtype == torch.float32 and tables.grad.any()
    fit = head.fit(X, GAPPY)
    assert_close(head.to_linear()(X), fit.predict(X))
    other = torchlc.LogContrastHead(lam_ratio=0.3, learn_lam=True, **SHARED)
    other.load_state_dict(head.state_dict())
    assert other.fitted.class_names == list(GAPPY) and torch.equal(other(X), head(X))
    again = solve(X, GAPPY, fit.lam, warm_start=fit, **SHARED)
    assert again.n_iter < fit.n_iter
    assert_close(again.coef, fit.coef)
    assert solve(X[None][:0], Y, 0.3, **SHARED).scale.shape == (0, K)


def test_a_path_and_cross_validation_with_gaps():
    path = torchlc.path(X, GAPPY, n_lams=6, **SHARED)
    assert path.fits.converged.all() and not path.coef[0].any() and path.select("bic").coef.shape == (K, P)
    assert solve(X, GAPPY, 0.999 * path.lams[0], **SHARED).coef.any() and "Path of 6" in str(path)
    found = pickle.loads(pickle.dumps(torchlc.cross_validate(X, GAPPY, path.lams[2:4], 3, **SHARED)))
    predicted = torch.zeros(N, K, dtype=torch.float64)
    for fold in range(3):
        test = found.folds == fold
        predicted[test] = solve(
            X[~test], GAPPY[~test.numpy()].reset_index(drop=True), found.lam, **SHARED
        ).predict(X[test])
    assert_close(found.out_of_fold, predicted)
    assert found.error.min() == pytest.approx(((GAPPY - predicted.numpy()) ** 2).mean().mean())
    assert found.fit.class_names == list(GAPPY) and "lactate = " in found.refit(rest=False).formula
    torchlc.plot.predictions(found)


def test_selection_finds_the_shared_parts():
    selection = torchlc.stability_selection(X, GAPPY / GAPPY.std(), 10, **SHARED)
    assert set(range(6)) <= set(selection.selected.tolist())
    assert selection.frequency[:6].min() >= selection.frequency[6:].max()


@pytest.mark.parametrize(
    ("y", "model", "message"),
    [
        (Y.T, {}, r"shape \(..., 30, K\).*Transpose"),
        (tensor(GAPPY.to_numpy()), {}, "y holds NaN"),
        (GAPPY.assign(lactate=np.nan), {}, "an outcome without any value"),
        (Y, {"scale_groups": np.arange(N) % 2}, "a scale each"),
        (FRAME, {"loss": "ls"}, r"pass loss=torchlc.MultiTask\(\)"),
    ],
)
def test_refusals(y, model, message):
    with pytest.raises(ValueError, match=message):
        solve(X, y, 0.1, **SHARED | model)
