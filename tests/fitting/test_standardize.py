"""`standardize=True`."""

import pytest
from torch.testing import assert_close

import torchlc
from torchlc import solve

from ..problems import PENALTIES, assert_gradients, make_penalty, normal, summary

DATA = torchlc.datasets.simulate(80, 16, 4, outlier_share=0)
X, y = DATA.X, DATA.y


@pytest.mark.parametrize("name", PENALTIES)
def test_standardizing_is_the_fit_on_each_members_own_scaled_columns(name):
    penalty, weights = make_penalty(name, DATA.taxonomy), normal(2, 80) > -0.5
    fits = solve(X, y, 0.1, penalty=penalty, standardize=True, sample_weight=weights)
    deviations = X[weights[1]].std(0, correction=0)
    expected = solve(
        X[weights[1]] / deviations, y[weights[1]], 0.1, penalty=penalty, constraints=1 / deviations[:, None]
    )
    assert_close(fits.coef[1], expected.coef / deviations)
    assert_gradients(lambda X: summary(solve(X, y, 0.1, penalty=penalty, standardize=True)), {"X": X})
