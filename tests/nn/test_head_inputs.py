"""Slips in what a head is given."""

import pytest
import torch

import torchlc

from ..problems import normal


def test_a_column_of_lambdas_beside_as_many_episodes_is_told_of():
    X, y = normal(4, 30, 8), normal(4, 30)
    head = torchlc.LogContrastHead()
    with pytest.warns(torchlc.DataWarning, match="4 by 4 fits.*lam.squeeze"):
        head(X, X, y, lam=torch.full((4, 1), 0.1))
    assert head(X, X, y, lam=torch.full((3, 1), 0.1)).shape == (3, 4, 30)


@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.numpy])
def test_tables_of_different_sizes_get_the_advice_to_pad(convert):
    with pytest.raises(ValueError, match="padding.*sample_weight of 0"):
        torchlc.solve([convert(normal(n, 8)) for n in (20, 30)], [convert(normal(n)) for n in (20, 30)])
