import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import Fit, Preparation, prepare

DATA = torchlc.datasets.simulate(40, 24, depth=300)
COUNTS = pd.DataFrame(DATA.counts.numpy(), [f"s{i}" for i in range(40)], DATA.names)
Y = pd.Series(DATA.y.numpy(), COUNTS.index)
TAXONOMY = pd.DataFrame(DATA.taxonomy, DATA.names, ["kingdom", "phylum", "family", "genus"])


def by_hand(table, fill):
    logs = np.log(table.astype(float).replace(0, fill))
    return logs.sub(logs.mean(axis=1), axis=0)


def test_filters_and_aggregation():
    kept = COUNTS.loc[:, ((COUNTS > 0).mean() >= 0.5) & (COUNTS.sum() >= 150)]
    assert 2 < kept.shape[1] < 20
    pd.testing.assert_frame_equal(prepare(COUNTS, min_prevalence=0.5, min_total=150), by_hand(kept, 0.5))
    summed = COUNTS.T.groupby(TAXONOMY.phylum.to_dict()).sum().T
    pd.testing.assert_frame_equal(
        prepare(COUNTS, taxonomy=TAXONOMY[::-1], rank="phylum"), by_hand(summed, 0.5)
    )


def test_the_zero_rule_suits_the_unit():
    shares = COUNTS.div(COUNTS.sum(axis=1), axis=0)
    rules = [Preparation.fit(table) for table in (COUNTS, shares, 100 * shares)]
    assert [rule.unit for rule in rules] == ["counts", "proportions", "percentages"]
    assert rules[1].pseudocount == shares[shares > 0].min().min() / 2
    pd.testing.assert_frame_equal(prepare(shares), prepare(100 * shares))
    with pytest.raises(ValueError, match="holds proportions, but the zero rule was made for counts"):
        rules[0].transform(shares)


def test_a_saved_fit_predicts_from_raw_tables(tmp_path):
    shares = COUNTS.div(COUNTS.sum(axis=1), axis=0)
    X = prepare(shares[:30], min_prevalence=0.3)
    torchlc.solve(X, Y[:30][::-1], 0.1).save(tmp_path / "fit.pt")
    fit, new = Fit.load(tmp_path / "fit.pt"), shares[30:].copy()
    used = fit.names[int(fit.coef.argmax())]
    new.loc["s30", used] = 0
    expected = torch.tensor(by_hand(new[fit.names], fit.preparation.pseudocount).to_numpy()) @ fit.coef
    assert_close(fit.predict_counts(new[new.columns[::-1]]), expected + fit.intercept)
    with pytest.raises(ValueError, match=f"missing: '{used}'; extra: 'other'"):
        fit.predict_counts(new.rename(columns={used: "other"}))


def test_model_selection_keeps_names_and_the_rule():
    X = prepare(COUNTS, min_prevalence=0.3)
    fits = (
        torchlc.stability_selection(X, Y, 20).refit().fit,
        torchlc.cross_validate(X, Y, n_lams=5).fit,
        torchlc.path(X, Y, n_lams=5).select(),
    )
    for fit in fits:
        assert fit.names == list(X.columns)
        assert_close(fit.predict_counts(COUNTS), fit.predict(X))


def test_the_rule_goes_with_picked_rows_but_not_with_changed_values():
    X = prepare(COUNTS)
    for same in (X[::2], X[X.columns[::-1]], X.astype("float32")):
        assert torchlc.solve(same, Y[same.index]).preparation is not None
    for changed in (X - X.mean(), 1.001 * X):
        with pytest.raises(ValueError, match="no preparation"):
            torchlc.solve(changed, Y).predict_counts(COUNTS)


def test_rescaled_tables_are_refused():
    shares = COUNTS.div(COUNTS.sum(axis=1), axis=0)
    with pytest.raises(ValueError, match="parts per million"):
        Preparation.fit(COUNTS).transform(1e6 * shares)
    with pytest.raises(ValueError, match="holds proportions"):
        Preparation.fit(1e6 * shares).transform(shares)


def test_one_sample_is_matched_by_name():
    X, Z = prepare(COUNTS), pd.DataFrame({"a": np.arange(40.0), "b": np.arange(40) % 3}, COUNTS.index)
    fit = torchlc.solve(X, Y, covariates=Z)
    assert_close(fit.predict(X.iloc[5][::-1], Z.iloc[5][::-1]), fit.predict(X, Z)[5])
    assert "covariate b" in str(fit)
