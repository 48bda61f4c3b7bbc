"""Classes that can be separated."""

import pytest
import torch

import torchlc
from torchlc import L1, solve

from ...oracle import assert_optimal
from ...problems import CLASSIFICATION, normal
from ..test_estimators import X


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
