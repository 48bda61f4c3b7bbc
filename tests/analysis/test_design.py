"""`analyse` on studies with batches, subjects and cages, and its one answer."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc.analysis import design
from torchlc.analysis.inputs import encode_inputs, read_inputs
from torchlc.exceptions import noting
from torchlc.resampling import permutation
from torchlc.resampling.study import Study

from ..inference.associations.test_procedure import IS_CASE, N, table_with

RNG = np.random.default_rng(5)
BATCH = np.arange(N) // 30
FOLLOWS_BATCH = np.where(RNG.random(N) < np.array([0.15, 0.85, 0.2, 0.8])[BATCH], "ill", "well")
BY_BATCH = table_with(RNG.normal(0, 0.8, (4, 20))[BATCH])


def encoded(table, y, categorical=(), **by_sample):
    inputs = read_inputs(table, y, None, categorical, (), 0, **by_sample)
    encode_inputs(inputs, False, None, None, ())
    return inputs


def said(table, y, **columns):
    inputs = encoded(table, y)
    study = Study(torchlc.prepare(table), inputs.y, {"loss": inputs.loss})
    with warnings.catch_warnings(), noting() as notes:
        warnings.simplefilter("ignore")
        design.warn_of_unused(pd.DataFrame(columns, table.index), inputs, study)
    return notes


def test_a_batch_is_named_once_by_its_structure():
    (note,) = said(BY_BATCH, FOLLOWS_BATCH, x=BATCH, twin=BATCH.astype(str), noise=RNG.choice(["a", "b"], N))
    assert "cohorts='x'" in note
    assert not said(BY_BATCH, IS_CASE, study_id=BATCH)


def test_copies_of_the_outcome_are_not_named():
    level = RNG.normal(size=N)
    table, is_ill = table_with(np.outer(level, [2, -2, 2, -2])), level > 0
    stage = np.where(is_ill, RNG.choice(["I", "II", "III"], N), "none")
    assert not said(table, is_ill, word=np.where(is_ill, "case", "control"), stage=stage, level=level)
    assert not said(table, level, bins=np.digitize(level, [-1, 0, 1]), doubled=2 * level, ill=is_ill)


def test_repeats_and_cages():
    plot = np.arange(N) // 4
    table = table_with(RNG.normal(0, 0.8, (30, 20))[plot])
    (note,) = said(table, RNG.normal(size=N), plot=plot, age=RNG.integers(20, 70, N))
    assert "groups='plot'" in note
    cage = np.arange(N) // 15
    (note,) = said(table, cage % 2, cage=cage)
    assert "cannot tell y from cage" in note and "groups='cage'" in note
    by_cage = torchlc.analyse(table, cage % 2, groups=pd.Series(cage, table.index, name="cage"))
    assert "8 values of cage are too few" in by_cage.why_no_model and not by_cage.associated
    for role in ("cohorts", "covariates"):
        with pytest.raises(torchlc.UntestableError, match="'cage' determines y"):
            torchlc.analyse(
                table, cage % 2, **{role: pd.Series(cage, table.index, name="cage").astype("category")}
            )
    with pytest.warns(torchlc.DataWarning, match="pass cohorts="):
        torchlc.analyse(table, IS_CASE, groups=cage)


@pytest.mark.slow
def test_cohorts_are_adjusted_for_and_each_is_held_out():
    result = torchlc.analyse(BY_BATCH, FOLLOWS_BATCH, cohorts=BATCH, n_subsamples=10)
    assert not result.has_signal and not result.associated and list(result.held_out_by_cohort) == list("0123")
    assert (result.evaluation.folds.numpy() == BATCH).all()
    study = Study(torchlc.prepare(BY_BATCH), np.arange(N), {})
    donors = permutation.Permutations(study, np.arange(N), 0, BATCH).draw(5).y
    assert (BATCH[donors.long()] == BATCH).all() and (donors != study.y).any()


@pytest.mark.slow
def test_the_order_of_the_samples_changes_nothing_and_references_are_called_so():
    table = table_with(np.outer(IS_CASE, [0.9]))
    y, order = pd.Series(IS_CASE, table.index), RNG.permutation(N)
    one, other = (
        torchlc.analyse(table.iloc[rows], y.iloc[rows], n_subsamples=10) for rows in (slice(None), order)
    )
    assert str(one) == str(other) and one.evaluation.score == other.evaluation.score
    assert (one.evaluation.out_of_fold[order] == other.evaluation.out_of_fold).all()
    assert (other.refit.observed.numpy() == IS_CASE[order]).all()
    assert one.associated == ["t0"] and one.reference == [name for name in one.selected if name != "t0"]
    # Hanley and McNeil's standard error.
    auc = one.evaluation.score
    expected = (
        (auc * (1 - auc) + 59 * (auc / (2 - auc) + 2 * auc**2 / (1 + auc) - 2 * auc**2)) / 3600
    ) ** 0.5
    assert one.evaluation.standard_error == pytest.approx(expected, rel=0.35)


def test_half_samples_do_not_warn_of_separation():
    rare = np.isin(np.arange(N), [0, 1, 3, 5])
    assert (
        torchlc.stability_selection(
            torchlc.prepare(table_with(IS_CASE)), IS_CASE, 10, loss="logistic", covariates=1.0 * rare[:, None]
        ).selected_names[0]
        == "t0"
    )


def test_cohorts_and_subjects_are_read_as_typed_by_hand():
    site = pd.Series(np.resize(["Oslo", "oslo", "Rome"], N), BY_BATCH.index, name="site")
    subject = pd.Series(np.resize(["unknown", "Abc", "abc"], N), BY_BATCH.index, name="subject")
    with pytest.warns(torchlc.DataWarning, match="spellings|'unknown' in 40"):
        inputs = encoded(BY_BATCH, IS_CASE, groups=subject, cohorts=site)
    assert len(inputs.table) == 80
    assert (inputs.taken["site"], inputs.taken["subject"]) == ("2 cohorts", "2 subjects")
    inputs = encoded(BY_BATCH, np.where(IS_CASE, "+", "-"), ["site"], cohorts=site)
    assert inputs.taken["site"] == "3 cohorts" and set(inputs.classes) == {"+", "-"}
    assert not said(BY_BATCH, IS_CASE, lists=[[1]] * N)


def test_subjects_numbered_by_class_and_unequal_cohorts_are_no_copies_of_the_outcome():
    subject = np.arange(N) // 5
    (note,) = said(table_with(RNG.normal(0, 0.8, (24, 20))[subject]), subject < 12, number=subject)
    assert "groups='number'" in note
    site = np.repeat(list("abcd"), [42, 18, 30, 30])
    table = table_with(RNG.normal(0, 0.8, (4, 20))[np.unique(site, return_inverse=True)[1]])
    (note,) = said(table, np.arange(N) < 60, site=site)
    assert "'site' determines" in note
