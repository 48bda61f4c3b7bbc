"""`refit`."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import refit, solve, stability_selection

from ..oracle import array
from ..resampling.test_study import DATA, FRAME, SERIES, X, y


@pytest.mark.parametrize("constraints", ["zero-sum", None, torchlc.group_constraints(np.arange(16) % 2)])
def test_refit_and_its_log_ratios(constraints):
    support = [0, 1, 4, 7, 9, 10]
    result = refit(FRAME, SERIES, [DATA.names[j] for j in support], constraints=constraints)
    C = constraints[support] if torch.is_tensor(constraints) else constraints
    assert_close(result.coef[support], solve(X[:, support], y, 0.0, constraints=C).coef)
    rebuilt = sum(w * (FRAME[top] - (FRAME[bottom] if bottom else 0)) for w, top, bottom in result.log_ratios)
    np.testing.assert_allclose(rebuilt + result.fit.intercept.item(), array(result.predict(FRAME)))
    assert len(result.log_ratios) <= 6 - (constraints is not None)
    assert result.r2 == pytest.approx(np.corrcoef(rebuilt, y)[0, 1] ** 2)
    assert result.mad_inliers == pytest.approx((result.predicted - y).abs().mean().item())


def test_empty_and_void_selections_are_results():
    empty = stability_selection(FRAME, SERIES, 10, lam=5.0)
    assert "No part reaches" in str(empty) and "No part is selected" in str(empty.refit())
    void = refit(FRAME, SERIES, ["taxon_3"])
    assert "forces 'taxon_3' to 0" in str(void) and void.r2 == 0
    for result in (empty, void):
        assert_close(result.predict(FRAME), y.mean().expand(61))


def test_a_support_that_separates_is_refitted_with_a_ridge():
    labels = X[:, 0] - X[:, 1] > (X[:, 0] - X[:, 1]).median()
    with pytest.raises(ValueError, match="Pass ridge="):
        refit(X, labels, [0, 1], loss="logistic")
    expected = solve(X[:, :2], labels, 0.01, loss="logistic", penalty="ridge").coef
    assert_close(refit(X, labels, [0, 1], ridge=0.01, loss="logistic").coef[:2], expected)
