"""Many outcomes give what a loop over them gives."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc.sklearn import LogContrastRegressor

from ..problems import normal, small

X, y = small(40)
Y = torch.stack([y + normal(40, seed=1), 1000 * (X[:, 0] - X[:, 5] + normal(40, seed=2)), normal(40, seed=3)])
NAMES = ["butyrate", "taurine", "noise"]
MODELS = {
    "ls": (Y, {}),
    "huber": (Y, {"loss": "huber", "covariates": normal(40, 2), "sample_weight": normal(40).exp()}),
    "logistic": ((Y.median(1, True).values < Y).double(), {"loss": "logistic", "class_weight": "balanced"}),
    "poisson": (
        (Y / Y.std(1, keepdim=True)).exp().clamp_max(30).round(),
        {"loss": "poisson", "offset": normal(40) / 4},
    ),
    "ridge": (Y, {"penalty": "ridge"}),
    "ridge, fixed scale": (Y, {"penalty": "ridge", "loss": torchlc.LeastSquares(2.0), "intercept": False}),
}


def with_gaps(values):
    gappy = values.clone()
    gappy[1, [0, 7, 8]] = torch.nan
    return gappy


def alone(values, model):
    """The arguments for one outcome, with its gaps as weights of 0."""
    return {
        "y": values.nan_to_num(0.0),
        **model,
        "sample_weight": model.get("sample_weight", 1.0) * ~values.isnan(),
    }


@pytest.mark.parametrize("name", MODELS)
def test_cross_validation_is_that_of_a_loop(name, either_engine):
    values, model = with_gaps(MODELS[name][0]), MODELS[name][1]
    found = torchlc.cross_validate(X, values, n_lams=6, min_ratio=0.1, **model)
    assert found.lam.shape == (3,) == found.fit.batch_shape and found.predict(
        X, model.get("covariates"), offset=0
    ).shape == (3, 40)
    for k in range(3):
        own = torchlc.cross_validate(X, n_lams=6, min_ratio=0.1, **alone(values[k], model))
        assert found[k].lam == pytest.approx(own.lam) == found.lam[k].item()
        for field in ("lams", "error", "standard_error", "folds", "out_of_fold"):
            assert_close(getattr(found, field)[k], getattr(own, field), rtol=1e-6, atol=1e-7)
        assert_close(found.fit.coef[k], own.fit.coef)


@pytest.mark.parametrize("constraints", ["zero-sum", None, normal(60, 3)])
def test_the_closed_form_holds_where_a_ridge_interpolates(constraints):
    wide, lams = normal(40, 60), [30.0, 1.0, 0.3, 1e-4]
    model = {"penalty": "ridge", "constraints": constraints}
    found = torchlc.cross_validate(wide, Y[::2], lams, **model)
    assert torchlc.solve(wide, Y[0], lams[-1], **model).scale == 0
    for k, values in enumerate(Y[::2]):
        assert_close(found.error[k], torchlc.cross_validate(wide, values, lams, **model).error)


@pytest.mark.parametrize("name", ["huber", "logistic", "poisson"])
def test_paths_and_their_tops_are_those_of_a_loop(name):
    values, model = with_gaps(MODELS[name][0]), MODELS[name][1]
    found, tops = (
        torchlc.path(X, values, n_lams=5, min_ratio=0.2, **model),
        torchlc.lambda_max(X, values, **model),
    )
    assert found.coef.shape == (3, 5, 12) and found.select().batch_shape == (3,)
    for k in range(3):
        own = torchlc.path(X, n_lams=5, min_ratio=0.2, **alone(values[k], model))
        assert_close((found.coef[k], found.gic[k], tops[k]), (own.coef, own.gic, own.lams[0]))


@pytest.mark.parametrize("name", MODELS)
def test_solve_takes_gaps_in_a_frame_but_not_in_a_tensor(name):
    values, model = with_gaps(MODELS[name][0]), MODELS[name][1]
    fit = torchlc.solve(X, pd.DataFrame(values.T.numpy(), columns=NAMES), 0.05, **model)
    assert fit.outcome_names == NAMES
    for k in range(3):
        assert_close(fit.coef[k], torchlc.solve(X, lam=0.05, **alone(values[k], model)).coef)
    with pytest.raises(ValueError, match="NaN"):
        torchlc.solve(X, values, 0.05, **model)


def test_learned_lambdas_are_those_of_a_loop():
    found = torchlc.learn_lambda(X, with_gaps(Y), n_starts=4, steps=4)
    for k, values in enumerate(with_gaps(Y)):
        own = torchlc.learn_lambda(X, n_starts=4, steps=4, **alone(values, {}))
        assert (found.lam[k].item(), found.error[k].item()) == pytest.approx((own.lam, own.error))


def test_a_shared_ratio_has_the_least_mean_error_in_any_units():
    found = torchlc.cross_validate(X, Y, shared=True, n_lams=20)
    ratios = found.lam / torchlc.lambda_max(X, Y)
    best = (found.error / found.error[:, :1]).mean(0).argmin()
    assert_close(ratios, (found.lams[0, best] / found.lams[0, 0]).expand(3))
    rescaled = torchlc.cross_validate(X, Y / Y.std(1, keepdim=True), shared=True, n_lams=20)
    assert_close(rescaled.lam, found.lam)
    learned = torchlc.learn_lambda(X, Y, shared=True)
    scaled = lambda errors: (errors / found.error[:, 0]).mean()  # noqa: E731
    assert scaled(learned.error) < 1.02 * scaled(found.error[:, best])


def test_outcomes_keep_their_names(tmp_path):
    ids = [f"s{row}" for row in range(40)]
    table, outcomes = (
        pd.DataFrame(X.numpy(), ids).add_prefix("taxon"),
        pd.DataFrame(Y.T.numpy(), ids, NAMES)[::-1],
    )
    fit = torchlc.solve(table, outcomes)
    fit.save(tmp_path / "fit.pt")
    assert (
        list(torchlc.Fit.load(tmp_path / "fit.pt").to_frame()) == NAMES and fit[1:].outcome_names == NAMES[1:]
    )
    assert_close(fit.coef, torchlc.solve(X, Y).coef)
    assert torchlc.solve(table, outcomes, torch.tensor([[0.1], [0.2]]))[1].outcome_names == NAMES
    for procedure in (torchlc.cross_validate, torchlc.path, torchlc.learn_lambda):
        found = pickle.loads(pickle.dumps(copy.deepcopy(procedure(table, outcomes))))
        assert list(found.to_frame().index) == NAMES and "taurine" in str(found)
        assert_close(found["taurine"].fit.coef, found.fit.coef[1])
        assert set(found.fit[2].outcome_names) == {"noise"}


@pytest.mark.parametrize("lam", ["theoretical", 0.2, "cv"])
def test_the_regressor_takes_a_column_for_each_outcome(lam):
    outcomes = pd.DataFrame(with_gaps(Y).T.numpy(), columns=NAMES)
    model = LogContrastRegressor(lam).fit(X.numpy(), outcomes)
    assert model.fit_.outcome_names == NAMES and model.lam_.shape == (3,)
    for k, name in enumerate(NAMES):
        own = LogContrastRegressor(lam).fit(X.numpy(), outcomes[name].fillna(0), outcomes[name].notna())
        np.testing.assert_allclose(model.predict(X.numpy())[:, k], own.predict(X.numpy()), atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torchlc.solve(X, Y, 0.1, penalty="group"), "pass loss=torchlc.MultiTask"),
        (lambda: torchlc.cross_validate(X, Y, penalty="group"), "pass loss=torchlc.MultiTask"),
        (lambda: torchlc.cross_validate(X, Y.T), "Transpose"),
        (
            lambda: torchlc.path(X, Y * torch.tensor([[1.0], [torch.nan], [1.0]])),
            "under two values of 'outcome 1'",
        ),
        (lambda: torchlc.path(X, Y / torch.tensor([[1.0], [0.0], [1.0]])), "finite|inf"),
        (lambda: torchlc.cross_validate(X, Y, n_lams=2).refit(), "Pick one"),
        (lambda: torchlc.plot.cv_curve(torchlc.cross_validate(X, Y, n_lams=2)), "Pick one"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
