import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, DouglasRachford, cross_validate, lambda_max, path, refit, solve, stability_selection

from .oracle import array, run_clarabel
from .problems import PENALTIES, make_penalty, normal, response_for, tensor
from .test_custom import Norm, Quantile

DATA = torchlc.datasets.simulate(61, 16, 4, noise=1.0)
X, y = DATA.X, DATA.y
FRAME = pd.DataFrame(array(X), columns=DATA.names, index=[f"s{i}" for i in range(61)])
SERIES = pd.Series(array(y), FRAME.index)


def assert_critical(y, **model):
    top = lambda_max(X, y, **model)
    far, above, below = solve(X, y, top * tensor([10, 1 + 1e-7, 1 - 1e-5]), **model).coef
    assert (above - far).abs().max() < 1e-11 and (below - far).abs().max() > 1e-9


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic", "huberized-hinge"])
@pytest.mark.parametrize("name", [name for name in PENALTIES if name != "ridge"])
def test_lambda_max_is_where_the_model_begins(loss, name):
    assert_critical(
        response_for(loss, y), loss=loss, penalty=make_penalty(name, DATA.taxonomy), covariates=normal(61, 2)
    )


@pytest.mark.parametrize(
    "model",
    [
        {"constraints": None, "intercept": False},
        {"constraints": normal(16, 3), "sample_weight": torch.arange(61) % 3},
        {"penalty": L1(torch.arange(16) % 4), "scale_groups": torch.arange(61) % 2},
        {"penalty": L1(operator=normal(4, 16))},
        {"penalty": Norm()},
        {"loss": Quantile(0.3)},
        {"loss": torchlc.LeastSquares(1e-6)},
    ],
)
@pytest.mark.sweep
def test_lambda_max_of_other_models(model):
    assert_critical(y, **model)


def test_lambda_max_at_the_edges():
    assert_critical((y > y.quantile(0.8)).double(), loss="huber")
    assert lambda_max(X, y, penalty="ridge") == math.inf and lambda_max(X, 0 * y + 3) == 0
    assert not path(X, 0 * y + 3, n_lams=3).coef.any()


@pytest.mark.parametrize("penalty", ["l1", "ridge"])
def test_a_path_is_its_single_fits_however_it_is_chunked(penalty):
    result = path(X, y, n_lams=7, loss="huber", penalty=penalty, solver=DouglasRachford(memory=2**17))
    for lam, coef, outliers in zip(result.lams, result.coef, result.outliers, strict=True):
        alone = solve(X, y, lam, loss="huber", penalty=penalty)
        assert_close(coef, alone.coef)
        assert torch.equal(outliers, alone.outliers)
    assert result.coef[0].norm() <= 0.03 * result.coef[-1].norm()


def test_information_criteria():
    C = array(torchlc.group_constraints(np.arange(16) // 4))
    result = path(X, y, [2.0, 0.3, 0.1], constraints=C)
    for index, fit in enumerate(result.fits):
        support = array(fit.coef) != 0
        df = support.sum() - (np.linalg.matrix_rank(C[support]) if support.any() else 0)
        misfit = np.log(array(fit.predict(X) - y).var())
        assert result.df[index] == df
        assert result.bic[index].item() == pytest.approx(misfit + df * np.log(61) / 61)
        assert result.gic[index].item() == pytest.approx(misfit + df * np.log(np.log(61)) / 61 * np.log(61))
    with pytest.warns(torchlc.DataWarning, match="least for the empty model"):
        assert result.select("bic").lam == result.lams[result.bic.argmin()]


def test_criteria_do_not_choose_an_interpolating_fit():
    data = torchlc.datasets.simulate(40, 90, 4)
    assert path(data.X, data.y).select().coef.count_nonzero() <= 21


def test_stability_counts_the_supports_of_half_samples():
    state = (torch.get_rng_state(), np.random.get_state()[1].copy())
    result = stability_selection(X, y, 20, seed=4)
    members = np.random.default_rng(4).permuted(np.tile(np.arange(61) < 31, (20, 1)), axis=1)
    supports = [solve(X[rows], y[rows], torchlc.theoretical_lambda(31, 16)).coef != 0 for rows in members]
    assert_close(result.frequency, torch.stack(supports).double().mean(0))
    assert_close(result.standard_error, (result.frequency * (1 - result.frequency) / 20).sqrt())
    assert torch.equal(
        result.frequency,
        stability_selection(X, y, 20, seed=4, solver=DouglasRachford(memory=2**17)).frequency,
    )
    assert torch.equal(state[0], torch.get_rng_state()) and (state[1] == np.random.get_state()[1]).all()


def test_a_part_near_the_threshold_is_called_out():
    frequency = stability_selection(FRAME, SERIES).frequency
    part = int((frequency - 0.5).abs().argmin())
    result = stability_selection(FRAME, SERIES, threshold=float(frequency[part]))
    assert part in result.selected and part in result.borderline
    assert (
        f"standard error of the threshold: '{DATA.names[part]}'" in str(result) or len(result.borderline) > 1
    )


@pytest.mark.parametrize("rule", ["first", "largest"])
def test_the_path_rules(rule):
    rows = np.random.default_rng(0).permuted(np.arange(61)[None] < 31, axis=1)[0]
    coef = array(path(X[rows], y[rows], n_lams=300).coef)
    order = np.argsort(
        np.where(coef.any(0), (coef != 0).argmax(0), 300) if rule == "first" else -np.abs(coef).max(0)
    )
    assert stability_selection(X, y, 1, rule=rule, q=5, n_lams=300).selected.tolist() == sorted(order[:5])


def test_stability_of_a_classifier_with_a_rare_class():
    result = stability_selection(X, y > y.quantile(0.95), 30, loss="logistic", lam=0.05)
    assert result.n_subsamples == 30 and result.frequency.max() > 0.5


def test_cross_validation_against_a_loop():
    folds, lams = np.arange(61) % 4, [0.5, 0.25, 0.12, 0.06, 0.01]
    result = cross_validate(X, y, lams, folds, rule="1se")
    squares = np.zeros((5, 61))
    for index, fold in np.ndindex(5, 4):
        held = folds == fold
        squares[index, held] = (solve(X[~held], y[~held], lams[index]).predict(X[held]) - y[held]).square()
    error, spread = squares.mean(1), array(result.standard_error)
    np.testing.assert_allclose(array(result.error), error)
    np.testing.assert_allclose(spread, array(result.fold_errors).std(1, ddof=1) / 2, rtol=0.05)
    assert result.lam_min == lams[error.argmin()]
    assert result.lam == result.lam_1se == lams[np.argmax(error <= error.min() + spread[error.argmin()])]
    assert_close(result.fit.coef, solve(X, y, result.lam).coef)


def test_grouped_and_stratified_folds():
    subjects, labels = np.arange(61) // 3, y > y.quantile(0.75)
    grouped = cross_validate(X, y, [0.1], groups=subjects).folds
    assert all(len(grouped[subjects == subject].unique()) == 1 for subject in subjects)
    assert grouped.bincount().min() >= 12
    stratified = cross_validate(X, labels, [0.1], loss="logistic").folds
    assert stratified[labels].bincount().tolist() == [3] * 5
    assert not torch.equal(
        cross_validate(X, y, [0.1], seed=1, stratify=True).folds, cross_validate(X, y, [0.1]).folds
    )


@pytest.mark.parametrize("constraints", ["zero-sum", None, torchlc.group_constraints(np.arange(16) % 2)])
def test_refit_and_its_log_ratios(constraints):
    support = [0, 1, 4, 7, 9, 10]
    result = refit(FRAME, SERIES, [DATA.names[j] for j in support], constraints=constraints)
    C = constraints[support] if torch.is_tensor(constraints) else constraints
    assert_close(result.coef[support], solve(X[:, support], y, 0.0, constraints=C).coef)
    rebuilt = sum(w * (FRAME[top] - (FRAME[bottom] if bottom else 0)) for w, top, bottom in result.log_ratios)
    np.testing.assert_allclose(rebuilt + result.fit.intercept.item(), array(result.predict(FRAME)))
    assert len(result.log_ratios) <= 6 - (constraints is not None)
    assert result.r2 == pytest.approx(np.corrcoef(rebuilt, y)[0, 1] ** 2)
    assert result.mad_inliers == pytest.approx((result.predicted - y).abs().mean().item())


def test_empty_and_void_selections_are_results():
    empty = stability_selection(FRAME, SERIES, 10, lam=5.0)
    assert "No part reaches" in str(empty) and "No part is selected" in str(empty.refit())
    void = refit(FRAME, SERIES, ["taxon_3"])
    assert "forces 'taxon_3' to 0" in str(void) and void.r2 == 0
    for result in (empty, void):
        assert_close(result.predict(FRAME), y.mean().expand(61))


def test_results_keep_names_and_join_by_id():
    shuffled = SERIES.sample(frac=1, random_state=0)
    stable, best = stability_selection(FRAME, shuffled, 10), DATA.names[DATA.coef.abs().argmax()]
    assert (
        torch.equal(stable.frequency, stability_selection(X, y, 10).frequency)
        and best in stable.selected_names
    )
    for result in (stable, stable.refit(), torchlc.debias(FRAME, shuffled)):
        assert best in str(result) and best in result.to_frame().index
    for result in (cross_validate(FRAME, shuffled, n_lams=5), torchlc.learn_lambda(FRAME, shuffled, steps=2)):
        assert best in str(result) and "error" in result.to_frame()
    assert path(FRAME, shuffled, n_lams=5).to_frame().shape[0] == 5


def test_long_work_shows_a_bar_and_failures_warn_once(capsys):
    with pytest.warns(torchlc.ConvergenceWarning) as caught:
        path(X, y, [0.1, 0.01, 0.02], solver=DouglasRachford(max_iter=2, memory=1), progress=True)
    assert len(caught) == 1 and "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: path(X.expand(2, *X.shape), y), "must make one problem"),
        (lambda: path(X, y, los="huber"), "los is not an argument"),
        (lambda: path(X, y, [-1.0]), "lams is negative"),
        (lambda: stability_selection(X, y, threshold=70), "threshold must be a frequency"),
        (lambda: stability_selection(X, y, penalty="ridge", rule="fixed"), "lam has no theoretical"),
        (lambda: stability_selection(X, y, penalty="ridge"), "ridge alone"),
        (lambda: cross_validate(X, y, folds=62), "folds is 62"),
        (lambda: cross_validate(X, y, folds=[0] * 61), "at least two labels"),
        (lambda: refit(FRAME, SERIES, ["nobody"]), "support names 'nobody'"),
        (lambda: refit(X, y, [16]), "support is out of range"),
        (lambda: torchlc.debias(X, y, loss="huber"), "least squares with one scale only"),
        (
            lambda: torchlc.learn_lambda(X, y > 0, loss="logistic", metric="misclassification"),
            "has no gradient",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("n", "p"), [(50, 10), (14, 24)])
def test_debiasing_against_its_definition(n, p):
    design, response = normal(n, p), normal(n, seed=1)
    result = torchlc.debias(design, response, gamma=0.12)
    Q = np.eye(p) - 1 / p
    Z, gammas = array(design - design.mean(0)) @ Q, array(result.gamma)
    S, rows = Z.T @ Z / n, []
    for i in range(p):
        m = cp.Variable(p)
        bounded_from = run_clarabel(cp.Problem(cp.Minimize(cp.norm_inf(S @ m - Q[i]))))
        assert (
            gammas[i] == 0.12 if bounded_from < 0.12 else bounded_from <= gammas[i] <= 1.1001 * bounded_from
        )
        run_clarabel(
            cp.Problem(cp.Minimize(cp.sum_squares(Z @ m) / (2 * n) - Q[i] @ m + gammas[i] * cp.norm1(m)))
        )
        rows.append(m.value)
    assert (gammas > 0.12).any() == (p > n)
    M, fit = Q @ np.array(rows), solve(design, response)
    residual = array(response - fit.predict(design))
    variance = residual @ residual / (n - 1 - max(int(fit.coef.count_nonzero()) - 1, 0))
    np.testing.assert_allclose(array(result.estimate), array(fit.coef) + M @ Z.T @ residual / n, atol=1e-6)
    np.testing.assert_allclose(array(result.covariance), variance * M @ S @ M.T / n, atol=1e-6)
    assert torch.equal(result.p_value < 0.05, result.lower * result.upper > 0)


def test_intervals_cover_in_an_easy_case():
    covered = []
    for seed in range(15):
        data = torchlc.datasets.simulate(300, 20, 4, outlier_share=0, seed=seed)
        result = torchlc.debias(data.X, data.y, covariates=normal(300, 1))
        covered.append((result.lower <= data.coef) & (data.coef <= result.upper))
    assert 0.88 < torch.cat(covered).double().mean() < 0.99


def test_repeated_subjects_do_not_make_noise_stable():
    subject = torch.arange(90) // 6
    visits, noise = normal(15, 40)[subject] + normal(90, 40, seed=1) / 5, normal(15, seed=2)[subject]
    assert len(stability_selection(visits, noise, 40).selected) > 3
    assert len(stability_selection(visits, noise, 40, groups=subject).selected) == 0


def test_subsamples_of_groups_have_both_classes():
    groups, labels = torch.arange(61) // 3, torch.arange(61) < 4
    assert stability_selection(X, labels, 20, lam=0.05, groups=groups, loss="logistic").n_subsamples == 20


def test_counting_rules_do_not_select_by_chance_in_silence():
    coin, model = torch.arange(61) % 2, {"loss": "logistic", "rule": "first"}
    assert stability_selection(X, coin, 10, **model).frequency.sum() == pytest.approx(3)
    with pytest.warns(torchlc.DataWarning, match="by chance"):
        stability_selection(X[:, :3], coin, 10, **model)
    assert stability_selection(X, coin, 10, loss="logistic").rule == "calibrated"
    with pytest.raises(ValueError, match="folds holds out a whole class"):
        cross_validate(X, torch.arange(61) == 0, loss="logistic")


def test_a_support_that_separates_is_refitted_with_a_ridge():
    labels = X[:, 0] - X[:, 1] > (X[:, 0] - X[:, 1]).median()
    with pytest.raises(ValueError, match="Pass ridge="):
        refit(X, labels, [0, 1], loss="logistic")
    expected = solve(X[:, :2], labels, 0.01, loss="logistic", penalty="ridge").coef
    assert_close(refit(X, labels, [0, 1], ridge=0.01, loss="logistic").coef[:2], expected)


def test_integer_names_are_not_taken_for_positions():
    numbered = FRAME.set_axis(range(1, 17), axis=1)
    assert refit(numbered, SERIES, numbered.columns[:3]).support.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="positions or the names"):
        refit(numbered, SERIES, [1, 2])


@pytest.mark.parametrize("constraints", [None, "zero-sum"])
@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
@pytest.mark.parametrize("ridge", [0, 1])
@pytest.mark.parametrize("weights", [[0] + [1] * 15, [0] * 3 + [1] * 13, np.logspace(-5, 5, 16)])
@pytest.mark.sweep
def test_lambda_max_with_parts_that_are_hardly_penalised(weights, ridge, loss, constraints):
    penalty = L1(weights) + torchlc.Ridge() if ridge else L1(weights)
    model = {"loss": loss, "penalty": penalty, "constraints": constraints}
    response = response_for(loss, y + 3 * normal(61))
    lams = lambda_max(X, response, **model) * tensor([1 + 1e-5, 1 - 1e-3])
    above, below = solve(X, response, lams, **model).coef[:, tensor(weights) > 0]
    assert not above.any() and below.any()
