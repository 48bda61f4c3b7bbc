import pytest

from .campaign import run_trial


@pytest.mark.parametrize("seed", range(120))
def test_a_slice_of_the_campaign(seed):
    trial = run_trial(seed)
    assert not trial.faults, trial
