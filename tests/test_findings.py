"""Findings that hold: calibration on the real tables, and each procedure that serves it."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from statsmodels.stats.multitest import multipletests
from torch.testing import assert_close

import torchlc
from torchlc import DataWarning, solve

from . import studies
from .calibration import NOISES, Case
from .problems import PENALTIES, assert_gradients, make_penalty, normal, summary

DATA = torchlc.datasets.simulate(80, 16, 4, outlier_share=0)
X, y = DATA.X, DATA.y
SLICE = [("yachida", "regression"), ("crohn", "classes"), ("ecam", "regression"), ("rocks", "trac")]


@pytest.mark.parametrize(("table", "task"), SLICE)
@pytest.mark.sweep
def test_a_slice_of_the_calibration(data_root, table, task):
    case = Case(table, task)
    assert np.mean([case.from_noise(kind, 0) for kind in NOISES]) <= 1
    true, false = np.mean([case.from_signal(seed) for seed in range(8)], 0)
    assert true >= 4 and false <= 1.2


@pytest.mark.parametrize(
    ("table", "task"), [("crohn", "classes"), ("ecam", "regression"), ("ravel", "regression")]
)
@pytest.mark.slow
def test_a_slice_of_the_null_inference(data_root, table, task):
    level, hits, _ = np.mean(
        [Case(table, task).null_inference(NOISES[seed % 3], seed) for seed in range(12)], 0
    )
    assert 0.03 <= level <= 0.07 and hits <= 0.1


@pytest.mark.parametrize("name", PENALTIES)
def test_standardizing_is_the_fit_on_each_members_own_scaled_columns(name):
    penalty, weights = make_penalty(name, DATA.taxonomy), normal(2, 80) > -0.5
    fits = solve(X, y, 0.1, penalty=penalty, standardize=True, sample_weight=weights)
    deviations = X[weights[1]].std(0, correction=0)
    expected = solve(
        X[weights[1]] / deviations, y[weights[1]], 0.1, penalty=penalty, constraints=1 / deviations[:, None]
    )
    assert_close(fits.coef[1], expected.coef / deviations)
    assert_gradients(lambda X: summary(solve(X, y, 0.1, penalty=penalty, standardize=True)), {"X": X})


def test_noise_passes_null_lambda_at_its_level_also_beside_covariates_and_within_subjects():
    subject, Z = torch.arange(80) // 4, X[:, :1]
    noise = 3 * Z[:, 0] + normal(60, 20, seed=1)[:, subject] + normal(60, 80, seed=2) / 2
    shared, options = X + 2 * normal(20, 16)[subject], {"n_permutations": 9, "covariates": Z}

    def passing(responses, groups):
        lams = [
            torchlc.null_lambda(shared, y, 0.2, groups=groups, seed=k, **options)
            for k, y in enumerate(responses)
        ]
        return solve(shared, responses, lams, covariates=Z).coef.any(1).double().mean()

    # Two standard errors either side of the level.
    assert 0.1 <= passing(noise, subject) <= 0.3 and passing(noise[:10], None) > 0.5


def test_the_released_default_warns_where_it_misleads(data_root):
    for table, effect in (
        (studies.yachida().table(), "noise will select"),
        (studies.rocks().table(), "will be missed"),
    ):
        with pytest.warns(DataWarning, match=f'{effect}.*rule="calibrated"'):
            torchlc.stability_selection(table, normal(len(table)), 2)


def test_the_rest_keeps_the_signal_of_parts_that_rise_together():
    logs = normal(200, 20)
    ill = logs[:, 0] + logs[:, 1] + normal(200, seed=1) > 0
    with pytest.warns(DataWarning, match="rest=True"):
        assert torchlc.refit(logs, ill, [0, 1], loss="logistic").auc < 0.6
    stable = torchlc.stability_selection(logs, ill, 20, loss="logistic")
    assert stable.refit().auc > 0.85 and "/ gm rest)" in stable.refit().formula
    assert stable.refit().coef.sum().abs() < 1e-12 and stable.expected_false <= 1


def test_trac_names_the_clades_and_their_true_ratio():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(200 * normal(150, 60).exp())).add_prefix("otu")
    taxonomy = pd.DataFrame(
        {"family": [f"F{j // 20}" for j in range(60)], "otu": counts.columns}, counts.columns
    )
    logs = np.log(counts.clip(lower=0.5))
    response = (
        logs.iloc[:, :20].mean(axis=1) - logs.iloc[:, 20:40].mean(axis=1) + normal(150, seed=1).numpy() / 50
    )
    found = torchlc.trac(counts, response, taxonomy, prune=True)
    weight, *names = found.model.log_ratios[0]
    assert (round(weight, 1), names) == (1.0, ["gm F0", "gm F1"]) and found.selected_names == ["F0", "F1"]
    assert (found.predict_counts(counts).numpy() - response).abs().max() < 0.1


def test_q_values_and_covariates():
    found = torchlc.debias(X, y + 2 * normal(80), covariates=normal(80, 1))
    assert found.q_value.numpy() == pytest.approx(multipletests(found.p_value, method="fdr_bh")[1])
    assert found.covariates.lower < 2 < found.covariates.upper


def test_held_out_scores_are_those_of_scikit_learn():
    labels = (y > y.quantile(0.7)).double()
    model = {"lams": [0.05], "loss": "logistic", "class_weight": "balanced"}
    ours, theirs = (
        torchlc.cross_validate(X, labels, metric=m, **model) for m in ("auc", metrics.roc_auc_score)
    )
    assert_close(ours.score, theirs.score)
    train = ours.folds != 0
    weight = 1 / torch.where(labels == 1, labels[train].sum(), (1 - labels[train]).sum())
    expected = solve(X[train], labels[train], 0.05, loss="logistic", sample_weight=weight[train]).predict(
        X[~train]
    )
    assert_close(ours.out_of_fold[~train], expected)


def test_evaluation_is_nested_and_tests_for_a_signal():
    def greedy(X, y):
        """It picks its two parts on y, which an estimate that is not nested would reward."""
        slopes = (X - X.mean(0)).T @ y
        return torchlc.refit(X, y, [int(slopes.argmin()), int(slopes.argmax())], rest=False)

    noise = torchlc.evaluate(normal(40, 300), normal(40, seed=1), greedy, n_permutations=19)
    signal = torchlc.evaluate(X, y, greedy, folds=2, n_permutations=19)
    assert noise.score < 0 and "No signal" in str(noise) and signal.p_value == 0.05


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


def test_only_what_clean_data_would_not_give_is_called_a_suspect():
    clean = solve(X, X @ DATA.coef + normal(100, 80), loss="huber")
    assert clean.outliers.double().mean() > 0.2 and np.mean([len(fit.suspects) > 0 for fit in clean]) <= 0.1
    spoiled = solve(X, y + 9 * (torch.arange(80) == 7) - 14 * (torch.arange(80) == 30), loss="huber")
    assert spoiled.suspects.tolist() == [30, 7]


def test_the_signature_is_the_planted_ratios():
    logs = normal(150, 30)
    response = 2 * (logs[:, 3] - logs[:, 9]) + logs[:, 20] - logs[:, 1] + normal(150, seed=1)
    found = torchlc.signature(logs, response, max_ratios=4)
    assert [ratio[1:] for ratio in found.log_ratios] == [("part 3", "part 9"), ("part 20", "part 1")]
    columns = torch.stack([logs[:, 3] - logs[:, 9], logs[:, 20] - logs[:, 1], torch.ones(150)], 1)
    assert_close(found.predict(logs), columns @ torch.linalg.lstsq(columns, response[:, None]).solution[:, 0])
    assert "No log-ratio" in str(torchlc.signature(logs, normal(150, seed=2) > 0, 0.05, 2, loss="logistic"))
