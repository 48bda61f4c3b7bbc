"""`analyse` on several real cohorts."""

import numpy as np
import pytest

import torchlc

from .. import studies


@pytest.mark.slow
def test_colorectal_cancer_in_five_cohorts(data_root):
    study = studies.mmuphin()
    result = torchlc.analyse(
        study.counts, study.labels, cohorts=study.groups, n_subsamples=20, progress=False
    )
    assert all(
        genus in " ".join(result.associated[:5])
        for genus in ("Fusobacterium", "Parvimonas", "Peptostreptococcus")
    )
    assert len(result.held_out_by_cohort) == 5 and np.mean(list(result.held_out_by_cohort.values())) >= 0.8
    assert 40 < len(result.associated) < 80 and result.predict(study.counts).shape == (551,)
