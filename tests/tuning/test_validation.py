"""`cross_validate`."""

import numpy as np
from torch.testing import assert_close

from torchlc import cross_validate, solve

from ..oracle import array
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
