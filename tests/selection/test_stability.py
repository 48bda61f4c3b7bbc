"""Stability selection."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import DouglasRachford, cross_validate, path, solve, stability_selection

from ..oracle import array
from ..problems import normal
from ..resampling.test_study import DATA, FRAME, SERIES, X, y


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
