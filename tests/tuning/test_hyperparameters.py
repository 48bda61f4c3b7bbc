import warnings

import pytest
import torch
from torch.testing import assert_close

import torchlc

from ..problems import normal

X = normal(120, 40)
SIGNAL = X[:, 0] - X[:, 1] + X[:, 2] - X[:, 3]


def learn_weights(y, **options):
    raw = torch.zeros(40, dtype=torch.float64, requires_grad=True)
    settings = lambda: {"penalty": torchlc.L1(raw.exp())}  # noqa: E731
    return torchlc.learn_hyperparameters(X, y, settings, [raw], **options), raw.detach()


def test_shuffled_labels_gain_nothing_on_samples_that_no_gradient_saw():
    errors, n_warned = [], 0
    for seed in range(6):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            learned, _ = learn_weights(normal(120, seed=seed + 1) > 0, lam=0.05, loss="logistic")
        n_warned += any("gained nothing" in str(warning.message) for warning in caught)
        assert len(learned.history["step"]) < 50 and "no gradient saw" in str(learned)
        errors.append(learned.held_out_error)
    assert n_warned >= 5 and sum(errors) / 6 > 0.67


def test_a_real_gain_is_kept_and_its_error_is_that_of_an_ordinary_fit():
    y, groups = SIGNAL + normal(120, seed=1), torch.arange(120) // 3
    learned, raw = learn_weights(y, lam=0.45, groups=groups)
    held = learned.is_held_out
    assert held.sum() == 24 and not set(groups[held].tolist()) & set(groups[~held].tolist())
    fit = torchlc.solve(X[~held], y[~held], 0.45, penalty=torchlc.L1(raw.exp()))
    assert learned.held_out_error == pytest.approx((fit.predict(X[held]) - y[held]).square().mean().item())
    assert learned.held_out_error < learned.history["held_out_error"][0] / 2
    assert_close(learned.fit.coef, torchlc.solve(X, y, 0.45, penalty=torchlc.L1(raw.exp())).coef)


@pytest.mark.filterwarnings("ignore:Learning gained nothing")
def test_the_samples_that_are_held_out_move_no_parameter():
    y = SIGNAL + normal(120, seed=1)
    first, _ = learn_weights(y, lam=0.3, steps=5)
    second, _ = learn_weights(y + 5 * first.is_held_out, lam=0.3, steps=5)
    assert_close(first.history["error"], second.history["error"])


def test_folds_that_are_cohorts_are_held_out_whole():
    cohorts = torch.arange(120) // 30
    learned, _ = learn_weights(SIGNAL + normal(120, seed=1), lam=0.45, folds=cohorts)
    assert learned.is_held_out.sum() == 30 and len(cohorts[learned.is_held_out].unique()) == 1


@pytest.mark.filterwarnings("ignore:The error was still falling")
def test_many_outcomes_share_the_parameters():
    Y = SIGNAL + normal(3, 120, seed=1)
    Y[0, :5] = torch.nan
    learned, raw = learn_weights(Y, lam=0.45, steps=15)
    assert raw[:4].max() < raw[4:].min() and learned.lam.shape == (3,)
    assert_close(
        learned.fit.coef[0], torchlc.solve(X[5:], Y[0, 5:], 0.45, penalty=torchlc.L1(raw.exp())).coef
    )


NOISY = SIGNAL + normal(120, seed=9)


def learn_elastic_net(start, **options):
    logs = torch.tensor(start, dtype=torch.float64, requires_grad=True)

    def settings():
        return {"penalty": logs[0].exp() * torchlc.L1() + logs[1].exp() * torchlc.Ridge()}

    return torchlc.learn_hyperparameters(X, NOISY, settings, [logs], lam=1.0, held_out=0, **options)


@pytest.mark.parametrize("start", [[-1.2, 1.0], [-7.0, -6.0]])
def test_the_default_reaches_a_grid(start):
    learned = learn_elastic_net(start)
    penalties = [torchlc.L1() + ridge * torchlc.Ridge() for ridge in (0.01, 0.1, 1, 10)]
    grid = [
        torchlc.cross_validate(X, NOISY, folds=learned.folds, n_lams=15, penalty=own) for own in penalties
    ]
    assert learned.error <= 1.005 * min(own.error.min() for own in grid)


def test_an_error_that_still_falls_is_told_of():
    with pytest.warns(torchlc.ConvergenceWarning, match="still falling"):
        learn_elastic_net([-1.2, 1.0], optimiser="adam", steps=8)
    with pytest.raises(ValueError, match="optimiser"):
        learn_elastic_net([0.0, 0.0], optimiser="sgd")


def test_rprop_comes_back_from_a_step_out_of_range():
    lam = torch.tensor(0.29, dtype=torch.float64, requires_grad=True)
    learned = torchlc.learn_hyperparameters(X, NOISY, lambda: {"lam": lam}, [lam], held_out=0)
    assert learned.error <= 1.005 * torchlc.learn_lambda(X, NOISY, learned.folds).error


@pytest.mark.parametrize("kind", [torch.Tensor.requires_grad_, torch.nn.Parameter])
def test_both_learners_take_tensors_of_inference_mode(kind):
    def learn():
        data = (X * 1, NOISY * 1)
        model = {"covariates": X[:, :2] ** 2, "sample_weight": X[:, 0].abs()}
        raw = kind(torch.full((), -1.0, dtype=torch.float64))
        settings = lambda: {"lam": raw.exp()}  # noqa: E731
        learned = torchlc.learn_hyperparameters(*data, settings, [raw], steps=4, held_out=0, **model)
        return learned.lam, torchlc.learn_lambda(*data, n_starts=2, **model).lam

    with torch.inference_mode():
        found = learn()
    assert found == pytest.approx(learn())


@pytest.mark.filterwarnings("ignore:The error was still falling")
def test_infinite_weights_stay_and_the_others_are_learned():
    logs = (-torchlc.solve(X, NOISY, 0.1).coef.abs().log()).requires_grad_()
    is_out = logs.isinf()
    settings = lambda: {"penalty": torchlc.L1(logs.exp())}  # noqa: E731
    learned = torchlc.learn_hyperparameters(X, NOISY, settings, [logs], lam=0.05, steps=10, held_out=0)
    assert len(learned.history["error"]) == 10 and learned.error < learned.history["error"][0]
    assert is_out.any() and (logs.isinf() == is_out).all()
