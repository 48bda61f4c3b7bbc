"""Controls, trials, cohorts, hazards and a few pairs, each against an independent calculation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import torchlc
from torchlc import associations

from ... import studies, thinning
from .tables import counts_with, trial

Y = np.arange(90) % 2


def log_ratio(table, part="t0"):
    return np.log(table[part] / table["t19"])


def test_each_class_against_a_control():
    y = np.resize(["KO", "WT", "het"], 90)
    table, _ = counts_with(np.c_[2.0 * (y == "KO") + 1.0 * (y == "het"), -1.0 * (y == "het")])
    found = associations(table, y, control="WT")
    assert list(found.by_class) == ["KO", "het"] and set(found.associated) == {"t0", "t1"}
    assert found.by_class["KO"].associated == ["t0"]
    assert found.by_class["het"].directions[1] == "lower in het than in WT"
    alone = associations(table[y != "het"], y[y != "het"], positive="KO")
    assert found.by_class["KO"].effect.numpy() == pytest.approx(alone.effect.numpy())
    assert associations(table[y != "het"], y[y != "het"], control="KO").effect[0] < 0
    shares = table.div(table.sum(axis=1), axis=0)
    assert found.to_frame(each_class=True)["abundance in het"].to_numpy() == pytest.approx(
        shares[y == "het"].mean()
    )
    with pytest.raises(ValueError, match="control must be a class of y.*'WT'"):
        associations(table, y, control="wild")


def test_treatment_by_numbered_weeks_is_the_interaction_within_subjects():
    table, sheet = trial(lambda week: 0.2 * week)
    design = {"groups": sheet["subject"], "time": sheet["week"], "positive": "treated"}
    found = associations(table, sheet["arm"], **design)
    assert found.associated == ["t0"] and found.is_within and found.lower[0] < 0.2 < found.upper[0]
    assert found.directions[0] == "rises over week in treated, against placebo"
    columns = pd.get_dummies(sheet[["subject", "week"]].astype(str), dtype=float)
    columns["both"] = sheet["week"] * (sheet["arm"] == "treated")
    expected = np.linalg.lstsq(columns, log_ratio(table), rcond=None)[0][-1]
    exact = associations(table, sheet["arm"], reference="t19", **design)
    assert exact.effect[0] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    "names",
    [
        ("baseline", "after", "follow-up"),
        ("W2", "W10", "W52"),
        ("pre", "mid", "post"),
        ("day 3", "week 1", "month 1"),
    ],
)
def test_named_visits_are_compared_with_the_first(names):
    table, sheet = trial(lambda week: 1.5 * (week > 0), weeks=(0, 1, 2))
    visit = sheet["week"].map(names.__getitem__)
    found = associations(table, sheet["arm"], groups=sheet["subject"], time=visit, control="placebo")
    assert (
        found.associated == ["t0"]
        and found.lower[0] < 1.5 < found.upper[0]
        and names[0] in found.directions[0]
    )


def test_a_passing_change_is_found_at_its_visit():
    table, sheet = trial(lambda week: 2.0 * (week == 2) - 2.0 * (week == 4))
    visit = pd.Categorical(sheet["week"].map({0: "z", 2: "y", 4: "x", 8: "w"}), list("zyxw"), ordered=True)
    found = associations(table, sheet["arm"], groups=sheet["subject"], time=visit)
    assert found.associated == ["t0"] and "from z to" in found.directions[0]


def test_visits_in_no_clear_order_are_told_of():
    table, sheet = trial(lambda week: 0 * week, weeks=(0, 1))
    with pytest.warns(torchlc.DataWarning, match="order is unclear"):
        associations(
            table, sheet["arm"], groups=sheet["subject"], time=sheet["week"].map({0: "red", 1: "blue"})
        )


@pytest.mark.slow
def test_the_diet_trial_with_and_without_a_planted_change(data_root):
    table, sheet = studies.diet_trial()
    table, design = table.loc[sheet.index], {"groups": sheet["Participant"], "time": sheet["Timepoint"]}
    rng, people = np.random.default_rng(0), sheet["Participant"].unique()
    arms = [sheet["Participant"].isin(rng.permutation(people)[:18]) for _ in range(20)]
    assert sum(bool(thinning.unwarned(table, arm, **design).associated) for arm in arms) <= 2
    parts = (table > 0).mean().nlargest(5).index
    kept = np.where(sheet["Group"] == "Fiber", 0.7 ** (sheet["Timepoint"].to_numpy(float) - 1), 1)
    table[parts] = rng.binomial(table[parts].astype(int), kept[:, None])
    assert set(thinning.unwarned(table, sheet["Group"], **design).associated) >= set(parts)


@pytest.mark.parametrize("n_pairs", [3, 4])
def test_a_few_pairs_are_compared_as_pairs(n_pairs):
    pair, y = np.arange(2 * n_pairs) // 2, np.arange(2 * n_pairs) % 2
    tables = [counts_with(np.log(7) * y, 10, seed, noise=0.15, subjects=pair)[0] for seed in range(20)]
    found = [associations(table, y, groups=pair) for table in tables]
    assert found[0].is_within and np.mean([own.p_value[0] < 0.05 for own in found]) >= 0.9
    ratios = np.log(tables[0]["t0"] / tables[0]["t1"])
    exact = associations(tables[0], y, groups=pair, reference="t1")
    assert exact.p_value[0] == pytest.approx(stats.ttest_rel(ratios[1::2], ratios[::2]).pvalue, rel=0.1)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_q_values_do_not_depend_on_the_unit_of_y(unit):
    y = np.random.default_rng(0).normal(size=90)
    table, _ = counts_with(y)
    assert associations(table, y * unit).q_value.numpy() == pytest.approx(
        associations(table, y).q_value.numpy()
    )


def test_a_level_that_was_meant_as_a_cut_off_is_told_of():
    with pytest.warns(torchlc.DataWarning, match="pass level=0.95"):
        associations(counts_with(Y)[0], Y, level=0.05)


@pytest.mark.usefixtures("either_engine")
@pytest.mark.parametrize("has_covariate", [False, True])
def test_hazard_ratios_are_those_of_an_independent_cox_fit(has_covariate):
    rng = np.random.default_rng(0)
    level, age = rng.normal(size=(2, 90))
    table, _ = counts_with(level)
    time, event = rng.exponential(np.exp(-level - age)).round(1) + 0.1, rng.random(90) < 0.8
    survival = torchlc.Survival(time, event)
    frame = associations(table, survival, age if has_covariate else None, reference="t19").to_frame()
    for part in ("t0", "t1", "t2"):
        doublings = np.c_[log_ratio(table, part) / np.log(2), age][:, : 1 + has_covariate]
        expected = sm.PHReg(time, doublings, event, ties="efron").fit()
        assert frame["hazard_ratio"][part] == pytest.approx(np.exp(expected.params[0]), rel=0.01)
        error = np.log(frame["hazard_upper"] / frame["hazard_ratio"])[part] / 1.96
        assert 0.99 * expected.bse[0] <= error <= 1.2 * expected.bse[0]


def test_each_cohorts_effect_and_whether_they_disagree():
    cohort = np.repeat(["a", "b", "c"], 30)
    table, _ = counts_with(np.c_[Y, 3.0 * Y * (cohort == "a"), 2.0 * (cohort == "b")])
    found = associations(table, Y, cohorts=cohort)
    assert set(found.associated) == {"t0", "t1"} and list(found.by_cohort) == ["a", "b", "c"]
    assert found.by_cohort["b"].effect.numpy() == pytest.approx(
        associations(table[30:60], Y[30:60]).effect.numpy()
    )
    assert found.heterogeneity[1] < 1e-6 and found.heterogeneity[0] > 0.05
    assert list(found.cautions.keys() & {"t0", "t1"}) == ["t1"] and "cohorts" in found.cautions["t1"]


def test_cohorts_that_agree_are_said_to_differ_at_the_level():
    cohort = np.repeat(["a", "b", "c"], [10, 20, 60])
    p_values = [
        associations(counts_with(0 * Y, 50, seed)[0], Y, cohorts=cohort).heterogeneity for seed in range(10)
    ]
    assert 0.02 <= np.mean(np.less(p_values, 0.05)) <= 0.08


def test_a_part_keeps_all_of_its_cautions():
    table, _ = counts_with(np.c_[2.5 * Y, 2.5 * Y], depth=4000)
    table["faint"] = np.random.default_rng(0).poisson(1.0, 90)
    caution = thinning.unwarned(table, Y).cautions["faint"]
    assert "not as a share of the sample" in caution and "a few reads" in caution


def test_the_hazard_ratios_of_sparse_parts_agree_with_their_tests(data_root):
    mice = studies.mice()
    frame = thinning.unwarned(mice.counts, mice.y).to_frame().dropna()
    z = 1.96 * np.log(frame["hazard_ratio"]) / np.log(frame["hazard_upper"] / frame["hazard_ratio"])
    tested = np.sign(frame["effect"]) * stats.norm.isf(frame["p_value"] / 2)
    assert np.corrcoef(z, tested)[0, 1] > 0.99 and z.std() == pytest.approx(tested.std(), rel=0.1)


def test_dates_count_from_each_subjects_first_visit():
    table, sheet = trial(lambda week: 0.2 * week)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * sheet["week"] + 11 * sheet["subject"], "D")
    by_days = associations(table, sheet["arm"], groups=sheet["subject"], time=7 * sheet["week"])
    by_dates = associations(table, sheet["arm"], groups=sheet["subject"], time=dates.astype(str))
    assert by_dates.effect.numpy() == pytest.approx(by_days.effect.numpy())
    assert by_days.effect_meaning.startswith("the change in treated less that in placebo")
    with pytest.raises(ValueError, match="too many for visits.*2024-01-31"):
        associations(table, sheet["arm"], groups=sheet["subject"], time=dates.dt.strftime("day %j of %Y"))


def test_two_pairs_are_refused_as_too_few():
    with pytest.raises(torchlc.UntestableError, match="groups has 2 labels.*needs 3"):
        associations(counts_with(Y[:4])[0], Y[:4], groups=[0, 0, 1, 1])
