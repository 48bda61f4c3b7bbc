"""Held-out metrics, against scikit-learn."""

import torch
from sklearn import metrics
from torch.testing import assert_close

import torchlc
from torchlc import solve

DATA = torchlc.datasets.simulate(80, 16, 4, outlier_share=0)
X, y = DATA.X, DATA.y


def test_held_out_scores_are_those_of_scikit_learn():
    labels = (y > y.quantile(0.7)).double()
    model = {"lams": [0.05], "loss": "logistic", "class_weight": "balanced"}
    ours, theirs = (
        torchlc.cross_validate(X, labels, metric=m, **model) for m in ("auc", metrics.roc_auc_score)
    )
    assert_close(ours.score, theirs.score)
    train = ours.folds != 0
    weight = 1 / torch.where(labels == 1, labels[train].sum(), (1 - labels[train]).sum())
    expected = solve(X[train], labels[train], 0.05, loss="logistic", sample_weight=weight[train]).predict(
        X[~train]
    )
    assert_close(ours.out_of_fold[~train], expected)
