import numpy as np
import pytest
import torch

import torchlc

from ..campaign import run_multitask_trial, run_trial
from ..drawn import OUTCOMES, draw_outcome, draw_outcome_problem, draw_problem
from ..oracle import Model
from ..problems import PENALTIES, make_penalty, normal


@pytest.mark.parametrize("seed", range(120))
@pytest.mark.sweep
def test_a_slice_of_the_campaign(seed):
    trial = run_trial(seed)
    assert not trial.faults, trial


@pytest.mark.parametrize("seed", [559, 2798])
@pytest.mark.slow
def test_rounding_does_not_drive_the_newton_step_to_nothing(seed):
    trial = run_trial(seed)
    assert not trial.faults and trial.n_iter < 1000, trial


@pytest.mark.parametrize("seed", [1017, 2193])
@pytest.mark.slow
def test_nearly_equal_columns_are_told_apart(seed):
    trial = run_trial(seed)
    assert not trial.faults, trial


def test_duplicate_columns_do_not_make_the_newton_matrix_singular():
    trial = run_trial(18808)
    assert not trial.faults and trial.n_iter < 1000, trial


@pytest.mark.parametrize("seed", [5102, 38422])
@pytest.mark.slow
def test_the_newton_finish_does_not_circle_at_a_scale_near_zero(seed):
    trial = run_trial(seed)
    assert not trial.faults, trial


def test_an_interpolating_fit_is_exact_beside_its_small_objective():
    trial = run_trial(602183)
    assert not trial.faults and trial.has_zero_scale, trial


@pytest.mark.parametrize("constraints", ["zero-sum", None])
@pytest.mark.parametrize("penalty", [name for name in PENALTIES if name != "ridge"])
@pytest.mark.parametrize("loss", OUTCOMES)
def test_a_model_with_no_free_coefficient_has_a_derivative_of_zero(loss, penalty, constraints):
    data = torchlc.datasets.simulate(25, 20)
    model = draw_outcome(loss, data.y.numpy(), np.random.default_rng(0))
    model |= {"penalty": make_penalty(penalty, data.taxonomy), "constraints": constraints, "intercept": False}
    X = data.X.clone().requires_grad_()
    fit = torchlc.solve(X, lam=1e5, **model)
    (gradient,) = torch.autograd.grad(fit.coef.flatten()[0], X)
    assert fit.converged and not fit.coef.any() and gradient.abs().max() < 1e-12


def test_a_huber_fit_without_inliers_has_a_finite_gradient():
    trial = run_trial(3002620)
    assert not trial.faults and trial.has_kernels, trial


@pytest.mark.parametrize("seed", [0, 101, 303, 808])
@pytest.mark.slow
def test_problems_of_over_600_parts_and_their_gradients(seed):
    trial = run_trial(seed, is_wide=True, checks_gradient=True)
    assert not trial.faults, trial


def test_samples_on_the_corner_of_a_hinge_leave_the_backward_solve_sound():
    trial = run_trial(701394)
    assert not trial.faults, trial


def test_survival_times_that_are_all_tied_within_strata_have_a_lambda_max_of_zero():
    X, y, _, model, _ = draw_outcome_problem(160992)
    assert torchlc.lambda_max(X, y, **model) == 0
    X.requires_grad_()
    with pytest.warns(torchlc.ConvergenceWarning):
        fit = torchlc.solve(X, y, 1e-16, **model, solver=torchlc.DouglasRachford(max_iter=300))
    assert torch.autograd.grad(fit.objective, X)[0].isfinite().all()


def test_the_scale_does_not_stall_above_the_tolerance_on_a_large_support(combo, either_engine):
    folds = (torch.arange(96) % 5 != torch.arange(5)[:, None]).double()
    lams = torch.logspace(-0.3, -2.3, 40, dtype=torch.float64)[:, None]
    fits = torchlc.solve(combo.X, combo.y, lams, sample_weight=folds)
    assert fits.converged.all() and fits.n_iter.max() < 50


def test_a_fit_that_is_certified_in_the_last_step_of_a_stage_still_gets_its_exact_zeros(either_engine):
    X, y, lam, model, _ = draw_problem(4004496)
    fit, reference = torchlc.solve(X, y, lam, **model), Model(X, y, lam, **model).solve()
    assert (fit.coef != 0).tolist() == (np.abs(reference.coef) > 1e-10).tolist()
    assert not run_trial(4004496).faults


def test_ties_are_found_where_lambda_is_small_beside_the_certificate():
    X, y, lam, model, _ = draw_problem(4003656)
    solvers = [torchlc.DouglasRachford(engine=engine) for engine in ("torch", "compiled")]
    on_torch, compiled = (torchlc.solve(X, y, lam, **model, solver=solver).coef for solver in solvers)
    torch.testing.assert_close(compiled, on_torch, rtol=0, atol=1e-9)
    assert not run_trial(4003656, checks_gradient=True).faults


@pytest.mark.parametrize("seed", [4002262, 4003637])
@pytest.mark.slow
def test_predictions_have_their_gradient_where_all_coefficients_may_shift_alike(seed):
    trial = run_trial(seed, checks_gradient=True)
    assert trial.has_checked_gradient and not trial.faults, trial


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic", "poisson"])
def test_duplicates_share_their_coefficient_equally_at_a_tiny_lambda(loss, either_engine):
    X = normal(8, 60, 8)
    signal = X[..., 0] - X[..., 1] + normal(8, 60, seed=1)
    y = {"logistic": (signal > 0).double(), "poisson": (signal / 2).exp().round()}.get(loss, signal)
    ratios = torch.logspace(-5, -7, 3, dtype=torch.float64)[:, None]
    fits = torchlc.solve(torch.cat([X, X[..., :3]], -1), y, lam_ratio=ratios, loss=loss)
    torch.testing.assert_close(fits.coef[..., :3], fits.coef[..., 8:], rtol=0, atol=1e-8)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(5))
def test_bounds_and_multitask_in_the_campaign(seed):
    assert run_trial(seed, is_bounded=True).faults == run_multitask_trial(seed).faults == []
