"""The level and the coverage of `debias`, and its q-values."""

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import torchlc

from .. import changes
from ..calibration import NOISES, Case
from ..problems import normal


@pytest.mark.slow
def test_intervals_hold_under_a_strong_signal_or_are_withheld(data_root):
    covered, answered, asked = np.sum([changes.from_own_formula("hmp2", 1, seed) for seed in range(3)], 0)
    assert covered >= 0.9 * answered and answered == asked
    assert changes.from_own_formula("crohn", 7, 0)[1] == 0
    assert not any(changes.from_own_formula("ravel", 1, seed)[1] for seed in range(20))


DATA = torchlc.datasets.simulate(80, 16, 4, outlier_share=0)
X, y = DATA.X, DATA.y


@pytest.mark.parametrize(
    ("table", "task"), [("crohn", "classes"), ("ecam", "regression"), ("ravel", "regression")]
)
@pytest.mark.slow
def test_a_slice_of_the_null_inference(data_root, table, task):
    level, hits, _ = np.mean(
        [Case(table, task).null_inference(NOISES[seed % 3], seed) for seed in range(12)], 0
    )
    assert 0.03 <= level <= 0.07 and hits <= 0.1


def test_q_values_and_covariates():
    found = torchlc.debias(X, y + 2 * normal(80), covariates=normal(80, 1))
    assert found.q_value.numpy() == pytest.approx(multipletests(found.p_value, method="fdr_bh")[1])
    assert found.covariates.lower < 2 < found.covariates.upper
