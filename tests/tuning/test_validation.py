"""`cross_validate`."""

import numpy as np
import pytest
from torch.testing import assert_close

from torchlc import L1, DataWarning, LeastSquares, Ridge, cross_validate, learn_lambda, solve

from ..oracle import array
from ..problems import normal
from ..resampling.test_study import X, y


def test_cross_validation_against_a_loop():
    folds, lams = np.arange(61) % 4, [0.5, 0.25, 0.12, 0.06, 0.01]
    result = cross_validate(X, y, lams, folds, rule="1se")
    squares = np.zeros((5, 61))
    for index, fold in np.ndindex(5, 4):
        held = folds == fold
        squares[index, held] = (solve(X[~held], y[~held], lams[index]).predict(X[held]) - y[held]).square()
    error, spread = squares.mean(1), array(result.standard_error)
    np.testing.assert_allclose(array(result.error), error)
    np.testing.assert_allclose(spread, array(result.fold_errors).std(1, ddof=1) / 2, rtol=0.05)
    assert result.lam_min == lams[error.argmin()]
    assert result.lam == result.lam_1se == lams[np.argmax(error <= error.min() + spread[error.argmin()])]
    assert_close(result.fit.coef, solve(X, y, result.lam).coef)


def test_the_default_grid_goes_on_until_the_error_turns():
    table = normal(200, 15)
    labels = table @ normal(15, seed=1) + normal(200, seed=2) > 0
    model = {"loss": "logistic", "penalty": L1() + 100 * Ridge(), "constraints": None}
    least = cross_validate(table, labels, min_ratio=1e-7, n_lams=100, **model).error.min()
    assert cross_validate(table, labels, min_ratio=0.01, **model).error.min() > 1.5 * least
    assert cross_validate(table, labels, **model).error.min() < 1.03 * least
    assert learn_lambda(table, labels, **model).error < 1.03 * least


@pytest.mark.parametrize("tune", [cross_validate, learn_lambda])
def test_an_error_that_never_turns_is_reported(tune):
    table = normal(200, 15)
    with pytest.warns(DataWarning, match="still falling"):
        tune(
            table,
            table @ normal(15, seed=1),
            loss=LeastSquares(1.0),
            penalty=L1() + 1e8 * Ridge(),
            constraints=None,
        )
