"""What is kept from one call to the next never hides a change."""

import pytest
import torch

import torchlc
from tests.problems import normal, small

X, Y = small()


def test_values_are_checked_in_every_call():
    layer = torchlc.LogContrastLayer(0.2, on_failure="raise")
    layer(X, Y)
    with pytest.raises(ValueError, match="X"):
        layer(X.index_fill(0, torch.tensor(3), torch.nan), Y)
    with pytest.raises(ValueError, match="y"):
        layer(X, Y.index_fill(0, torch.tensor(3), torch.inf))


def test_a_layer_sees_settings_that_change_between_calls(either_engine):
    weights = torch.ones(12, dtype=torch.float64)
    layer = torchlc.LogContrastLayer(0.2, loss=torchlc.Huber(1.5), penalty=torchlc.L1(weights))

    def assert_as(**model):
        torch.testing.assert_close(layer(X, Y).coef, torchlc.solve(X, Y, 0.2, **model).coef)

    assert_as(loss=torchlc.Huber(1.5))
    layer.loss.rho = 1.1
    assert_as(loss=torchlc.Huber(1.1))
    layer.penalty.weights = normal(3, 12).exp()
    assert_as(loss=torchlc.Huber(1.1), penalty=torchlc.L1(normal(3, 12).exp()))
    layer.loss = torchlc.LeastSquares()
    layer.penalty = torchlc.Ridge()
    assert_as(penalty="ridge")
