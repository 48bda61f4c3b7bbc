import pytest

from .campaign import run_trial


@pytest.mark.parametrize("seed", range(120))
def test_a_slice_of_the_campaign(seed):
    trial = run_trial(seed)
    assert not trial.faults, trial


@pytest.mark.parametrize("seed", [559, 2798])
def test_rounding_does_not_drive_the_newton_step_to_nothing(seed):
    trial = run_trial(seed)
    assert not trial.faults and trial.n_iter < 1000, trial


@pytest.mark.parametrize("seed", [1017, 2193])
def test_nearly_equal_columns_are_told_apart(seed):
    trial = run_trial(seed)
    assert not trial.faults, trial


def test_duplicate_columns_do_not_make_the_newton_matrix_singular():
    trial = run_trial(18808)
    assert not trial.faults and trial.n_iter < 1000, trial


@pytest.mark.parametrize("seed", [5102, 38422])
def test_the_newton_finish_does_not_circle_at_a_scale_near_zero(seed):
    trial = run_trial(seed)
    assert not trial.faults, trial


def test_an_interpolating_fit_is_exact_beside_its_small_objective():
    trial = run_trial(602183)
    assert not trial.faults and trial.has_zero_scale, trial
