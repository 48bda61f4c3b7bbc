"""The folds in which `analyse` scores its models."""

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc.analysis.held_out import HeldOut
from torchlc.resampling.study import Study

from ..inference.associations.test_procedure import IS_CASE, N
from .test_design import BATCH, BY_BATCH, encoded


@pytest.mark.parametrize("n", [N, N - 1])
def test_subjects_in_several_cohorts_never_train_their_own_model(n):
    subject, rng = np.arange(n) // 2, np.random.default_rng(0)
    inputs = encoded(BY_BATCH[:n], rng.normal(size=N)[subject], groups=subject, cohorts=IS_CASE[:n])
    held_out = HeldOut(inputs, Study(torchlc.prepare(inputs.table), inputs.y, {}), 0)
    assert not held_out.cohorts
    assert (pd.Series(held_out.splits[0]).groupby(subject).nunique() == 1).all()


def test_a_cohort_with_one_case_is_not_scored():
    y = np.where(BATCH == 3, np.arange(N) == N - 1, IS_CASE)
    inputs = encoded(BY_BATCH, y, cohorts=BATCH * 5)
    study = Study(torchlc.prepare(inputs.table), inputs.y, {"loss": "logistic"})
    assert list(HeldOut(inputs, study, 0).cohorts) == ["0", "5", "10"]
