"""The learned prior."""

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

import torchlc
from torchlc import PenaltyPrior
from torchlc.lightning import train_prior
from torchlc.sklearn import LogContrastClassifier

from .. import studies
from ..problems import assert_gradients, normal, summary

DATA = torchlc.datasets.simulate(90, 60)
X, y = DATA.X, (DATA.y > DATA.y.median()).double()


def test_no_order_total_or_row_without_weight_changes_the_weights():
    prior, parts, rows = PenaltyPrior.pretrained(), normal(60).argsort(), normal(90).argsort()
    l1, ridge = prior.weights(X, y)
    assert_close(prior.weights((X + 5 * normal(90, 1))[rows][:, parts], y[rows]), (l1[parts], ridge[parts]))
    padded = prior.weights(torch.cat([X, normal(9, 60)]), torch.cat([y, y[:9] - 100]), torch.arange(99) < 90)
    assert_close(padded, (l1, ridge))
    assert "Quinn" in prior.note


def test_the_fit_is_differentiable_in_the_prior():
    prior = PenaltyPrior.pretrained()

    def function(output):
        penalty = torch.func.functional_call(prior, {"output": output}, (X, y))
        return summary(torchlc.solve(X, y, 1.0, loss="logistic", penalty=penalty))

    assert_gradients(function, {"output": prior.output.detach()})


def test_outside_its_range_it_stays_bounded_and_says_so():
    with pytest.warns(torchlc.DataWarning, match="outside the range.*log sd"):
        l1, ridge = PenaltyPrior.pretrained().weights(1e6 * X, y)
    assert (l1 / (1e6 * X).std(0)).log().abs().max() < 9 and ridge.isfinite().all()


@pytest.mark.parametrize(("lam", "most_parts"), [("prior", 209), ("sparse-prior", 5)])
def test_the_classifier_suits_raw_proportions_of_a_study_that_it_has_not_seen(data_root, lam, most_parts):
    study, train = studies.yachida(), np.arange(504) % 3 > 0
    table = study.table().to_numpy()
    model = LogContrastClassifier(lam).fit(table[train], study.labels[train])
    assert roc_auc_score(study.labels[~train], model.decision_function(table[~train])) > 0.62
    assert 2 <= np.count_nonzero(model.coef_) <= most_parts and abs(model.coef_.sum()) < 1e-10


@pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:.*LeafSpec")
def test_training_learns_that_the_least_variable_parts_matter(tmp_path):
    def study(n, p, seed):
        logs = normal(n, p, seed=seed) * torch.where(torch.arange(p) < 4, 0.5, 1.5)
        return {"X": logs, "y": logs[:, :2].sum(1) > logs[:, 2:4].sum(1)}

    prior = train_prior(
        [study(60, 20, 0), study(80, 30, 1)], PenaltyPrior(0, False), steps=40, learning_rate=0.1
    )
    prior.save(tmp_path / "prior.json")
    new = study(70, 25, 2)
    relative = PenaltyPrior.load(tmp_path / "prior.json").weights(**new)[0] / new["X"].std(0)
    assert relative[:4].max() < relative[4:].min() / 2
