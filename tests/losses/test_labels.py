"""How labels of classes are read."""

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

from torchlc import Survival, solve

from ..problems import normal, small

X, y = small(40)


@pytest.mark.parametrize("ways", [2, 5])
@pytest.mark.parametrize("lead", [(), (5,)])
def test_one_hot_labels_with_one_shot_are_one_problem(ways, lead):
    table, labels = normal(*lead, ways, 12), torch.arange(ways).roll(1).expand(*lead, -1)
    found, expected = (solve(table, given, 0.05, loss="multinomial") for given in (one_hot(labels), labels))
    assert found.coef.shape == (*lead, ways, 12)
    assert_close(found.coef, expected.coef)


@pytest.mark.parametrize("junk", [None, float("nan"), "padding"])
def test_junk_labels_in_rows_without_weight_are_ignored(junk):
    names, weight = [("a", "b", "c")[k % 3] for k in range(39)], torch.arange(40) < 39
    padded = np.array([*names, junk], dtype=object)
    found = solve(X, padded, 0.05, loss="multinomial", sample_weight=weight)
    assert_close(found.coef, solve(X[:39], names, 0.05, loss="multinomial").coef)
    time, event = y.exp(), torch.arange(40) % 4 > 0
    found = solve(X, Survival(time, event, strata=padded), 0.05, loss="cox", sample_weight=weight)
    assert_close(
        found.coef, solve(X[:39], Survival(time[:39], event[:39], strata=names), 0.05, loss="cox").coef
    )
