"""Jackknife+ against a loop of fits, and the definition of Barber et al. (2021)."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import jackknife, solve

from ..problems import normal, small

X, Y = small(24, 10)
NEW = small(7, 10, seed=1)[0]
Z = normal(24, 2, seed=2)


def by_definition(labels, level, **model):
    centres = []
    misses = []
    for row, label in enumerate(labels):
        kept = torch.as_tensor(labels != label)
        fit = solve(X[kept], Y[kept], 0.2, **model)
        centres.append(fit.predict(NEW))
        misses.append((Y[row] - fit.predict(X[row])).abs().reshape(1))
    centres, misses = torch.stack(centres), torch.stack(misses)
    rank = math.ceil(level * (len(labels) + 1))
    return (centres - misses).sort(0)[0][-rank], (centres + misses).sort(0)[0][rank - 1], misses


@pytest.mark.parametrize("folds", [None, 4])
@pytest.mark.parametrize("model", [{}, {"loss": "huber", "penalty": torchlc.L1() + torchlc.Ridge()}])
def test_the_ends_are_those_of_the_definition(folds, model):
    found = jackknife(X, Y, 0.2, folds=folds, **model)
    lower, upper, misses = by_definition(found.folds.numpy(), 0.9, **model)
    assert len(found.coef) == (folds or 24) and found.error == pytest.approx(misses.square().mean())
    assert_close(found.interval(NEW), (lower, upper))
    assert_close(found.interval(NEW.expand(3, -1, -1))[1], upper.expand(3, -1))
    assert_close(found.interval(NEW[0])[0], lower[0])


def test_a_subject_counts_once_however_often_it_was_sampled():
    rows = np.r_[np.arange(24), [0] * 9]
    weight = 1 / np.bincount(rows)[rows]
    repeated = jackknife(X[rows], Y[rows], 0.2, rows, sample_weight=weight)
    assert_close(repeated.interval(NEW, 0.8), jackknife(X, Y, 0.2).interval(NEW, 0.8))


def test_frames_covariates_offsets_and_samples_without_weight():
    frame = pd.DataFrame(X.numpy()).add_prefix("t")
    weight = (torch.arange(24) > 1).double()
    found = jackknife(frame, Y, covariates=Z, offset=Z[:, 0] ** 2, sample_weight=weight)
    found = pickle.loads(pickle.dumps(found))
    expected = jackknife(X[2:], (Y - Z[:, 0] ** 2)[2:], covariates=Z[2:]).interval(X, covariates=Z)
    assert_close(found.interval(frame.iloc[:, ::-1], covariates=Z, offset=0), expected)
    assert found.to_frame()["predicted"].isna().sum() == 2 and "22 fits" in str(found)
    assert len(torchlc.plot.predictions(found).get_legend().texts) >= 1


def test_too_few_subjects_give_infinite_ends():
    with pytest.warns(torchlc.DataWarning, match="takes 9 independent samples or groups, but there are 8"):
        lower, upper = jackknife(X, Y, groups=np.arange(24) % 8).interval(NEW)
    assert lower.isneginf().all() and upper.isposinf().all()
    assert jackknife(X, Y, groups=np.arange(24) % 9).interval(NEW)[1].isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jackknife(X, Y.median() < Y, loss="logistic"), "intervals for a number"),
        (lambda: jackknife(X, torch.stack([Y, Y])), "several outcomes"),
        (lambda: jackknife(X, Y, [0.1, 0.2]), "lam must be one number"),
        (lambda: jackknife(X, Y, groups=[1] * 24), "needs two samples or groups"),
        (lambda: jackknife(X, Y).interval(NEW, 90), "level must be a share"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_integer_weights_are_repeated_rows_at_one_lambda():
    counts = torch.arange(24) % 3
    rows = torch.arange(24).repeat_interleave(counts)
    assert_close(solve(X, Y, 0.2, sample_weight=counts).coef, solve(X[rows], Y[rows], 0.2).coef)
