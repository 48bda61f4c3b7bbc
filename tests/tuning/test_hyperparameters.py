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


def test_many_outcomes_share_the_parameters():
    Y = SIGNAL + normal(3, 120, seed=1)
    Y[0, :5] = torch.nan
    learned, raw = learn_weights(Y, lam=0.45, steps=15)
    assert raw[:4].max() < raw[4:].min() and learned.lam.shape == (3,)
    assert_close(
        learned.fit.coef[0], torchlc.solve(X[5:], Y[0, 5:], 0.45, penalty=torchlc.L1(raw.exp())).coef
    )
