"""A covariate that separates the outcome has no estimate, whatever the likelihood."""

import json

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc.inference.separation import find_separation
from torchlc.resampling.study import Study

from .associations.tables import counts_with

N = 120
RNG = np.random.default_rng(0)
AGE = RNG.normal(50, 10, N)
IS_RARE = np.arange(N) < 5
CLASSES = np.where(IS_RARE, 1, np.arange(N) % 2)
OUTCOMES = {
    "logistic": CLASSES,
    "multinomial": np.where(IS_RARE, 1, np.arange(N) % 3),
    "poisson": RNG.poisson(3, N) * ~IS_RARE,
    "cox": torchlc.Survival(RNG.exponential(size=N), ~IS_RARE),
}


def separation(loss, *columns):
    study = Study(np.zeros((N, 2)), OUTCOMES[loss], {"loss": loss, "covariates": np.column_stack(columns)})
    return find_separation(study, study.covariates)


@pytest.mark.usefixtures("either_engine")
@pytest.mark.parametrize("loss", OUTCOMES)
def test_a_rare_category_with_one_outcome_is_found_and_one_with_two_is_not(loss):
    found = separation(loss, AGE, IS_RARE)
    assert found.columns == [1] and (found.decides(np.c_[AGE, IS_RARE]) == IS_RARE).all()
    assert separation(loss, AGE, np.arange(N) < 9) is None


def test_the_category_may_be_the_one_without_an_indicator():
    others = [~IS_RARE & (np.arange(N) % 4 < 2), ~IS_RARE & (np.arange(N) % 4 >= 2)]
    found = separation("logistic", AGE, *others)
    assert found.columns == [1, 2] and (found.decides(np.column_stack([AGE, *others])) == IS_RARE).all()


def test_debias_names_it_and_withholds_its_interval():
    X = torchlc.prepare(counts_with(0.5 * CLASSES)[0])
    covariates = pd.DataFrame({"age": AGE, "drug": 1.0 * IS_RARE}, X.index)
    with (
        pytest.warns(torchlc.DataWarning, match="no finite value"),
        pytest.warns(torchlc.DataWarning, match="separated by 'drug'.* 5 of the samples"),
    ):
        frame = torchlc.debias(X, CLASSES, loss="logistic", covariates=covariates).covariates.to_frame()
    assert frame.loc["drug", ["lower", "upper", "p_value"]].isna().all() and frame.loc["age"].notna().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("always::torchlc.DataWarning")
def test_an_analysis_flags_the_predictions_that_rest_on_it(tmp_path):
    table, _ = counts_with(0.5 * CLASSES)
    covariates = pd.DataFrame({"age": AGE, "drug": np.where(IS_RARE, "yes", "no")}, table.index)
    result = torchlc.analyse(table, CLASSES, covariates, n_subsamples=10)
    assert any("separated by 'drug=yes'" in warning for warning in result.warnings)
    frame = result.predict_frame(table, covariates)
    assert (frame["reason"].str.contains("separated") == IS_RARE).all()
    result.save(tmp_path)
    assert (tmp_path / "report.html").read_text("utf-8").count("none: it separates the outcome") == 1
    assert json.loads((tmp_path / "result.json").read_text())["separation"]["columns"] == [1]
