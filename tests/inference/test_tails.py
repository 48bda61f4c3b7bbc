"""The tails of test statistics, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchlc.inference import tails

Z = torch.tensor([0.0, 0.3, 1.0, 1.96, 3.5, 6.0, 12.0], dtype=torch.float64)


def test_the_normal_tail():
    assert tails.normal_tail(Z).numpy() == pytest.approx(2 * stats.norm.sf(Z), rel=1e-12, abs=0)


@pytest.mark.parametrize("df", [1, 1.5, 2, 3.7, 10, 100, 5_000, 100_000])
def test_students_tail_and_its_quantile(df):
    tail = tails.student_tail(torch.full_like(Z, df))
    assert tail(Z).numpy() == pytest.approx(2 * stats.t.sf(Z, df), rel=1e-6, abs=0)
    assert tails.quantile(tail, 0.05, Z).numpy() == pytest.approx(stats.t.isf(0.025, df), rel=1e-6)


@pytest.mark.parametrize("count", [2, 5])
def test_the_saddlepoint_tail_of_a_few_exponentials(count):
    """Their sum has a gamma distribution."""
    noise = torch.from_numpy(stats.expon.ppf((np.arange(4000) + 0.5) / 4000))
    influence = torch.zeros(20, 4000, dtype=torch.float64)
    influence[:, :count] = 1.0
    z = torch.linspace(2.5, 4.0, 20, dtype=torch.float64)
    exact = stats.gamma.sf(count + z.numpy() * count**0.5, count)
    assert tails.residual_tail(influence, noise)(z).numpy() == pytest.approx(exact, rel=0.15)
