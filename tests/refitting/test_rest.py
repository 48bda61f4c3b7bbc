"""A refit beside the geometric mean of the other parts."""

import pytest

import torchlc
from torchlc import DataWarning

from ..problems import normal


def test_the_rest_keeps_the_signal_of_parts_that_rise_together():
    logs = normal(200, 20)
    ill = logs[:, 0] + logs[:, 1] + normal(200, seed=1) > 0
    with pytest.warns(DataWarning, match="rest=True"):
        assert torchlc.refit(logs, ill, [0, 1], loss="logistic").auc < 0.6
    stable = torchlc.stability_selection(logs, ill, 20, loss="logistic")
    assert stable.refit().auc > 0.85 and "/ gm rest)" in stable.refit().formula
    assert stable.refit().coef.sum().abs() < 1e-12 and stable.expected_false <= 1
