"""Effects that must not mislead: hazard ratios beside zeros, subjects that repeat, and parts that one side
lacks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchlc
from torchlc import DataWarning, associations

from ... import thinning
from .tables import counts_with, trial

Y = np.arange(60) % 2


def test_one_read_that_becomes_0_leaves_the_hazard_ratio_with_an_independent_fit():
    rng = np.random.default_rng(1)
    level = -1.8 * rng.exponential(size=400).clip(0, 4)
    table = counts_with(level, depth=20_000)[0].clip(lower=1)
    time = rng.exponential(np.exp(-0.4 * level))
    event = rng.random(400) < 0.8
    for least in (1, 0):
        table.loc[table["t0"].idxmin(), "t0"] = least
        found = associations(table, torchlc.Survival(time, event))
        doublings = np.log2(table["t0"] + 0.5) - np.log2(table.iloc[:, 1:]).mean(axis=1)
        expected = sm.PHReg(time, doublings.to_numpy(), event).fit().params[0]
        assert found.hazard_ratio[0] == pytest.approx(np.exp(expected), abs=0.01)


def two_samples_each(seed=0):
    rng = np.random.default_rng(seed)
    subject = np.arange(120) // 2
    level = rng.normal(size=60)[subject]
    return subject, level, level + rng.normal(size=120)


def test_a_link_between_subjects_is_found_where_y_also_varies_within_them():
    subject, level, y = two_samples_each()
    table, _ = counts_with(2 * level, noise=0.05, subjects=subject)
    found = associations(table, y, groups=subject)
    assert found.associated == ["t0"] and found.directions[0] == "rises with y, across subjects"
    assert not found.is_within and "tested twice" in found.summary()
    ratio = np.log((table["t0"] + 0.5) / table["t1"]).to_numpy()
    expected = sm.OLS(ratio, sm.add_constant(y)).fit(cov_type="cluster", cov_kwds={"groups": subject})
    exact = associations(table, y, groups=subject, reference="t1")
    assert exact.effect[0] == pytest.approx(expected.params[1], rel=0.05)
    # Half of the level goes to the test within subjects.
    assert (exact.upper - exact.effect)[0] == pytest.approx(2.35 * expected.bse[1], rel=0.1)
    outcomes = pd.DataFrame({"own": y, "noise": two_samples_each(1)[2]}, table.index)
    pairs = torchlc.analyse_many(table, outcomes, groups=subject).pairs
    assert pairs[["part", "outcome", "comparison"]].to_numpy().tolist() == [["t0", "own", "across subjects"]]


def test_a_link_within_subjects_is_kept():
    subject, _, y = two_samples_each()
    found = associations(counts_with(0.15 * y, noise=0.1, subjects=subject)[0], y, groups=subject)
    assert found.associated == ["t0"] and found.directions[0].endswith("within subjects")


def test_pairs_stay_pairs_where_some_lack_their_partner():
    pair = np.r_[np.arange(48) // 2, np.arange(24, 36)]
    found = associations(counts_with(Y, subjects=pair)[0], Y, groups=pair)
    assert found.is_within and found.associated == ["t0"]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_part_that_one_class_lacks_gets_a_bound(sign):
    is_case = np.arange(60) < 12
    table, _ = counts_with(0 * Y)
    table["own"] = np.where(is_case, np.random.default_rng(0).lognormal(3, 1, 60).round() + 1, 0)
    y = np.where(is_case, "ill", "well")
    found = associations(table, y, positive="ill" if sign > 0 else "well")
    row = found.to_frame().loc["own"]
    near, far = row[["lower", "upper"]][::sign]
    # The controls could each have just under one read.
    assert sign * row["effect"] == pytest.approx(np.log1p(table["own"][is_case]).mean(), abs=0.1)
    assert far == sign * np.inf and 0 < sign * near < sign * row["effect"] and found.associated == ["own"]
    assert "is absent from well, so its effect is a bound" in found.cautions["own"]
    assert np.isfinite(torchlc.plot.effects(found).get_xlim()).all()


def test_a_probiotic_that_only_the_treated_carry_gets_a_bound():
    table, sheet = trial(lambda week: 0 * week, weeks=(0, 1))
    table["probiotic"] = (sheet["arm"] == "treated") * sheet["week"] * (100 + np.arange(len(table)))
    found = thinning.unwarned(
        table, sheet["arm"], groups=sheet["subject"], time=sheet["week"], control="placebo"
    )
    assert found.effect[-1] == pytest.approx(np.log(125), abs=0.1) and found.upper[-1] == np.inf


@pytest.mark.parametrize(
    ("name", "log"), [("log10_copies", np.log10), ("Load (log2)", np.log2), ("ln cells", np.log)]
)
def test_totals_that_are_named_as_logs_are_undone(name, log):
    table, totals = counts_with(3 * Y)
    expected = associations(table, Y, totals=1e8 * totals)
    with pytest.warns(DataWarning, match="logarithms to the base"):
        found = associations(table, Y, totals=pd.Series(log(1e8 * totals), table.index, name=name))
    assert found.effect.numpy() == pytest.approx(expected.effect.numpy())


def test_totals_that_look_like_logs_are_told_of_and_small_amounts_are_not():
    table, totals = counts_with(3 * Y)
    with pytest.warns(DataWarning, match="looks like logarithms"):
        associations(table, Y, totals=np.log10(1e8 * totals))
    assert associations(table, Y, totals=totals / 20).associated == ["t0"]


@pytest.mark.parametrize("name", ["censored", "is_alive", "CNSR", "censor"])
def test_events_under_a_name_for_censoring_are_told_of(name):
    table, _ = counts_with(0 * Y)
    time = np.arange(1.0, 61)
    with pytest.warns(DataWarning, match="may mark censoring"):
        associations(table, torchlc.Survival(time, pd.Series(Y, table.index, name=name)))
    associations(
        table, torchlc.Survival(time, pd.Series(np.where(Y, "dead", "alive"), table.index, name=name))
    )


def test_the_printout_says_that_an_outcome_is_skewed():
    y = np.random.default_rng(0).lognormal(0, 2, 60)
    table, _ = counts_with(0 * Y)
    assert "y is so skewed" in associations(table, y).summary()
    assert "skewed" not in associations(table, np.log(y)).summary()
