"""How samples are dealt into folds."""

import numpy as np
import torch

from torchlc import cross_validate

from .test_study import X, y


def test_grouped_and_stratified_folds():
    subjects, labels = np.arange(61) // 3, y > y.quantile(0.75)
    grouped = cross_validate(X, y, [0.1], groups=subjects).folds
    assert all(len(grouped[subjects == subject].unique()) == 1 for subject in subjects)
    assert grouped.bincount().min() >= 12
    stratified = cross_validate(X, labels, [0.1], loss="logistic").folds
    assert stratified[labels].bincount().tolist() == [3] * 5
    assert not torch.equal(
        cross_validate(X, y, [0.1], seed=1, stratify=True).folds, cross_validate(X, y, [0.1]).folds
    )
