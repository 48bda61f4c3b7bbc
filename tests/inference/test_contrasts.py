"""The regressions behind `associations`, against SciPy and statsmodels."""

import numpy as np
import pytest
from scipy import stats

from torchlc.inference.contrasts import Contrast

from .associations.test_procedure import IS_CASE, N


def test_pairs_get_the_paired_t_test_and_single_samples_the_robust_error():
    import statsmodels.api as sm

    values = np.random.default_rng(3).normal(size=(N, 4)) * (1 + np.arange(N)[:, None] ** 2 / 2000)
    paired = Contrast(1.0 * IS_CASE, np.zeros((N, 0)), np.arange(N) // 2)
    slope, error = paired.slopes(values)
    assert slope / error == pytest.approx(stats.ttest_rel(values[1::2], values[::2]).statistic)
    assert paired.is_within and paired.df == pytest.approx(N / 2 - 1)
    x, other = np.arange(N) ** 3.0, np.sin(np.arange(N))[:, None]
    expected = sm.OLS(values[:, 0], np.c_[x, other, np.ones(N)]).fit(cov_type="HC2")
    slope, error = Contrast(x, other, np.arange(N)).slopes(values)
    assert (slope[0], error[0]) == pytest.approx((expected.params[0], expected.bse[0]))
