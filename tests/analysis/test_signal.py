"""The test for any signal."""

import numpy as np
import pytest

import torchlc
from torchlc.analysis.signal import signal_p_value
from torchlc.resampling.study import Study

from .. import changes
from ..inference.associations.test_procedure import visits


def test_the_test_for_any_signal_keeps_its_power_beside_a_covariate_within_subjects(data_root):
    level, power = (
        np.mean([changes.signal_with_visits("ls", s, seed) <= 0.05 for seed in range(20)]) for s in (0, 0.5)
    )
    assert level <= 0.15 and power >= 0.85


@pytest.mark.parametrize(("log_hazard", "has_signal"), [(1.5, True), (0, False)])
def test_the_signal_test_sees_a_hazard_among_visits(log_hazard, has_signal):
    table, y, subject = visits(0.3, log_hazard)
    study = Study(torchlc.prepare(table), y, {"loss": "cox", "standardize": True})
    assert (signal_p_value(study, subject, None, 0) <= 0.05) == has_signal
