import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import cross_validate, learn_hyperparameters, learn_lambda

from ..problems import small, tensor


def assert_as_good_as_a_grid(X, y, folds, **model):
    learned = learn_lambda(X, y, folds, progress=False, **model)
    grid = cross_validate(X, y, folds=folds, n_lams=100, progress=False, **model)
    assert learned.error <= 1.002 * grid.error.min()
    assert learned.error == learned.history["error"].min()
    assert learned.error == pytest.approx(cross_validate(X, y, [learned.lam], folds, **model).error.item())
    assert_close(learned.fit.coef, torchlc.solve(X, y, learned.lam, **model).coef)


@pytest.mark.parametrize("loss", ["ls", "huber"])
@pytest.mark.parametrize("study", ["combo", "soil"])
def test_real_data(study, loss, request):
    data = request.getfixturevalue(study)
    assert_as_good_as_a_grid(data.X, data.y, np.arange(len(data.y)) % 5, loss=loss)


@pytest.mark.parametrize(("seed", "loss"), list(enumerate(["ls", "ls", "huber", "huber", "logistic"])))
def test_simulated_data(seed, loss):
    assert_as_good_as_a_grid(*small(60, 40, seed, loss), 5, loss=loss)


def test_a_lone_start_in_the_flat_region_recovers():
    X, y = small(60, 20)
    with torch.no_grad():
        lone = learn_lambda(X, y, init=100.0, n_starts=0, steps=30)
    assert lone.fit.coef.any() and lone.error < 1.02 * learn_lambda(X, y).error


def test_bounds_and_the_step_limit_hold():
    result = learn_lambda(*small(60, 20), bounds=(0.3, 0.4), steps=3)
    lams = result.history["lam"]
    assert lams.min() >= 0.3 - 1e-12 and lams.max() <= 0.4 + 1e-12 and result.history["step"].max() <= 2


DATA = torchlc.datasets.simulate(60, 24, noise=1.0, depth=150, outlier_share=0.1)
TREE, CLADE = torchlc.Tree.from_taxonomy(DATA.taxonomy), torch.arange(24) // 2
SETTINGS = {
    "part weights": (24, lambda raw: {"penalty": torchlc.L1(raw.exp())}),
    "clade weights": (12, lambda raw: {"penalty": torchlc.L1(raw.exp()[CLADE])}),
    "rho": ((), lambda raw: {"loss": torchlc.Huber(1 + raw.exp())}),
    "alpha": ((), lambda raw: {"penalty": TREE.penalty(raw.sigmoid())}),
    "pseudocount": ((), lambda raw: {"X": torchlc.clr(DATA.counts, raw.exp() / 8)}),
}


# Eight steps are few, and may pass through a pseudocount that is too large.
@pytest.mark.filterwarnings("ignore:The error was still falling", "ignore:pseudocount is larger")
@pytest.mark.parametrize("name", SETTINGS)
def test_other_hyperparameters(name):
    shape, settings = SETTINGS[name]
    raw = tensor(np.zeros(shape)).requires_grad_()
    result = learn_hyperparameters(DATA.X, DATA.y, lambda: settings(raw), [raw], lam=0.1, steps=8, held_out=0)
    assert result.error < result.history["error"][0]
    best = {"X": DATA.X, "y": DATA.y} | settings(raw.detach())
    assert result.error == pytest.approx(cross_validate(**best, lams=[0.1]).error.item())
    assert_close(result.fit.coef, torchlc.solve(**best, lam=0.1).coef)
