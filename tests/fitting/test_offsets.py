"""An offset under every loss, on both engines and in the procedures."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import DataWarning, solve

from ..drawn import draw_outcome
from ..problems import assert_gradients, normal, small, summary

pytestmark = pytest.mark.usefixtures("either_engine")
X, Y = small(40, 8)
LOSSES = ["ls", "huber", "logistic", "squared-hinge", "multinomial", "poisson", "cox"]


def response(loss):
    if loss in ("multinomial", "poisson", "cox"):
        return draw_outcome(loss, Y, np.random.default_rng(0))["y"]
    return Y if loss in ("ls", "huber") else Y.median() < Y


def offset_for(loss):
    return normal(*(40, 3)[: 1 + (loss == "multinomial")], seed=5) / 2


class ShiftedL1(torchlc.Penalty):
    separable = True

    def __init__(self, centre):
        super().__init__()
        self.centre = centre

    def value(self, z):
        return (z - self.centre).abs().sum(-1)

    def prox(self, v, step):
        return v - (v - self.centre).clamp(-step, step)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_predictions_of_another_model_shrink_towards_that_model(loss):
    other = normal(8, seed=3) / 4
    other -= other.mean()
    offset = X @ other
    offset = offset[:, None].expand(-1, 3) if loss == "multinomial" else offset
    fit = solve(X, response(loss), 0.03, loss=loss, offset=offset)
    expected = solve(X, response(loss), 0.03, loss=loss, penalty=ShiftedL1(other))
    assert_close(fit.objective, expected.objective)
    assert_close(fit.coef + other, expected.coef, rtol=0, atol=1e-7)
    if loss == "cox":
        assert_close(fit.predict_survival(X, [0.5], offset=offset), expected.predict_survival(X, [0.5]))


@pytest.mark.parametrize("loss", LOSSES)
def test_gradients_with_an_offset(loss):
    assert_gradients(
        lambda **data: summary(solve(y=response(loss), loss=loss, **data)),
        {"X": X, "offset": offset_for(loss), "lam_ratio": 0.3, "sample_weight": normal(40).exp()},
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_held_out_predictions_have_their_offset(loss):
    model, folds = {"loss": loss, "offset": offset_for(loss) + 2}, torch.arange(40) % 2
    cv = torchlc.cross_validate(X, response(loss), [0.05], folds, **model)
    fit = solve(X, response(loss), 0.05, sample_weight=folds, **model)
    assert_close(cv.out_of_fold[::2], fit.predict(X, offset=model["offset"])[::2])

    def procedure(X, y, **model):
        return solve(X, y, 0.05, **model)

    found = torchlc.evaluate(X, response(loss), procedure, folds=folds, n_permutations=0, **model)
    assert_close(found.out_of_fold, cv.out_of_fold)
    refit = torchlc.refit(X, response(loss), [0, 1], ridge=0.1, rest=False, **model)
    assert_close(refit.predicted, refit.predict(X, offset=model["offset"]))


def test_a_fit_that_had_an_offset_warns_without_one_also_after_saving():
    fit = torchlc.Fit.from_state_dict(solve(X, Y, offset=offset_for("ls")).state_dict())
    with pytest.warns(DataWarning, match="fitted with an offset.*offset=0"):
        bare = fit.predict(X)
    assert_close(fit.predict(X, offset=0), bare)
    assert solve(X, Y.abs(), 0.1, loss="poisson").predict(X).isfinite().all()


def test_an_offset_that_separates_the_classes_is_no_separation():
    labels = Y.median() < Y
    assert solve(X[:, :2], labels, 0.0, loss="logistic", offset=3 * (labels.double() - 0.5)).converged
