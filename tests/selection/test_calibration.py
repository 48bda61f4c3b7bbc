"""Calibrated selection on the real tables, and its warnings."""

import numpy as np
import pytest

import torchlc
from torchlc import DataWarning

from .. import studies
from ..calibration import NOISES, Case
from ..problems import normal

SLICE = [("yachida", "regression"), ("crohn", "classes"), ("ecam", "regression"), ("rocks", "trac")]


@pytest.mark.parametrize(("table", "task"), SLICE)
@pytest.mark.sweep
def test_a_slice_of_the_calibration(data_root, table, task):
    case = Case(table, task)
    assert np.mean([case.from_noise(kind, 0) for kind in NOISES]) <= 1
    true, false = np.mean([case.from_signal(seed) for seed in range(8)], 0)
    assert true >= 4 and false <= 1.2


def test_the_released_default_warns_where_it_misleads(data_root):
    for table, effect in (
        (studies.yachida().table(), "noise will select"),
        (studies.rocks().table(), "will be missed"),
    ):
        with pytest.warns(DataWarning, match=f'{effect}.*rule="calibrated"'):
            torchlc.stability_selection(table, normal(len(table)), 2)


def test_a_response_that_follows_the_depth_is_said(data_root):
    counts = studies.crohn().counts
    depth = torchlc.log_depth(counts)
    response = depth["log_depth"] + normal(len(counts)).numpy()
    with pytest.warns(DataWarning, match="sequencing depth"):
        torchlc.stability_selection(torchlc.prepare(counts), response, 10, rule="calibrated")
    assert (
        len(
            torchlc.stability_selection(
                torchlc.prepare(counts), response, rule="calibrated", covariates=depth
            ).selected
        )
        <= 1
    )
