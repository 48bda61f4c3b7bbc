"""Statistics of a large table are taken in blocks of columns, which must change nothing."""

import numpy as np
import pytest
from torch.testing import assert_close

from torchlc._support import memory
from torchlc.data.compositions import column_deviations
from torchlc.nn._table_statistics import table_statistics

from ..problems import normal


@pytest.mark.parametrize("n_tables", [1, 3])
def test_deviations_and_the_priors_statistics(n_tables, monkeypatch):
    X, y = normal(n_tables, 30, 50) + 100, (normal(3, 30, seed=1) > 0).double()
    X[..., 40] = 7.0
    weight = normal(3, 30, seed=2).relu()
    weight /= weight.sum(1, keepdim=True)
    whole = table_statistics(X, y, weight)
    monkeypatch.setattr(memory, "_CACHED_ENTRIES", 100)
    assert len(memory.column_blocks(X)) == 4
    assert_close(table_statistics(X, y, weight), whole, rtol=1e-11, atol=1e-11)
    for found, table, own in zip(column_deviations(X, weight), X.expand(3, -1, -1), weight, strict=True):
        expected = np.cov(table.numpy().T, aweights=own.numpy(), ddof=0).diagonal() ** 0.5
        expected[40] = expected.max()
        assert found.numpy() == pytest.approx(expected, rel=1e-10)
