"""Covariates and unequal follow-up in trials, and the order of their visits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import torchlc
from torchlc import DataWarning, associations
from torchlc.inference.associations.visit_names import in_order
from torchlc.inference.associations.visits import _natural_spline

from ... import planted_designs
from .tables import counts_with, trial


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("role", ["covariates", "cohorts"])
def test_what_is_fixed_for_a_subject_explains_the_change_over_time(named, role):
    subject, visit = np.divmod(np.arange(180), 3)
    arm = subject % 2
    drug = np.where(subject % 10 < 2, 1 - arm, arm)
    table, _ = counts_with(np.c_[1.0 * arm * visit, 1.5 * drug * visit], depth=5_000_000, subjects=subject)
    design = {
        "groups": subject,
        "time": np.array(["baseline", "week 1", "week 2"])[visit] if named else visit,
    }
    assert set(associations(table, arm, **design).associated) == {"t0", "t1"}
    found = associations(table, arm, reference="t19", **design, **{role: drug})
    assert found.associated == ["t0"]
    if not named:
        columns = [np.eye(60)[subject], np.eye(3)[visit], np.eye(3)[visit] * drug[:, None], arm * visit]
        expected = np.linalg.lstsq(np.column_stack(columns), np.log(table["t0"] / table["t19"]), rcond=None)[
            0
        ]
        assert found.effect[0] == pytest.approx(expected[-1], abs=2e-3)


def curved(growth):
    """t1 rises early in all subjects, and one arm is followed for half as long."""
    subject = np.repeat(np.arange(30), 8)
    arm = subject % 2
    day = np.random.default_rng(0).uniform(0, np.where(arm, 100, 200))
    table, _ = counts_with(np.c_[growth * arm * day, -3 * np.exp(-day / 25)], subjects=subject)
    return table, arm, subject, day


def test_a_curved_course_is_not_taken_for_the_effect_of_an_arm_that_ends_early():
    table, arm, subject, day = curved(0.0)
    found = associations(table, arm, groups=subject, time=day)
    start = max(day[arm == 0].min(), day[arm == 1].min())
    end = day[arm == 1].max()
    n_beyond = (abs(day - (start + end) / 2) > 0.55 * (end - start)).sum()
    assert found.associated == [] and f"leaves out {n_beyond} of the samples" in found.summary()
    found = associations(*curved(0.03)[:2], groups=subject, time=day)
    assert found.associated == ["t0"] and found.lower[0] < 0.03 < found.upper[0]


def test_no_arm_is_drawn_beyond_its_last_sample():
    table, arm, subject, day = curved(0.01)
    ax = torchlc.plot.change(associations(table, arm, groups=subject, time=day))
    ends = [bars.lines[0].get_xdata().max() for bars in ax.containers]
    assert 80 < ends[1] <= day[arm == 1].max() and ends[0] < 110


def test_arms_without_a_time_in_common_are_refused():
    table, sheet = trial(lambda week: 0 * week)
    week = sheet["week"] + 100 * (sheet["arm"] == "treated")
    with pytest.raises(torchlc.UntestableError, match="under two times in common"):
        associations(table, sheet["arm"], groups=sheet["subject"], time=week)


def test_a_visit_that_one_arm_lacks_is_not_the_first():
    table, sheet = trial(lambda week: 1.5 * (week > 2))
    rows = ((sheet["week"] > 0) | (sheet["arm"] == "treated")).to_numpy()
    sheet = sheet[rows]
    found = associations(
        table[rows],
        sheet["arm"],
        groups=sheet["subject"],
        time=sheet["week"].map("week {}".format),
        control="placebo",
    )
    assert (
        found.associated == ["t0"]
        and "week 2" in found.directions[0]
        and "from week 2" in found.effect_meaning
    )


def test_the_spline_spans_scipys_natural_ones():
    knots = np.array([0.0, 1, 3, 4, 9])
    times = np.linspace(0, 9, 50)
    curve = CubicSpline(knots, [1, -2, 0, 5, 2], bc_type="natural")(times)
    basis = np.c_[np.ones(50), _natural_spline(times, knots)]
    assert basis.shape == (50, 5) and basis @ np.linalg.lstsq(basis, curve, rcond=None)[0] == pytest.approx(
        curve
    )


@pytest.mark.parametrize(
    "names",
    [
        ["3 weeks before", "1 week after", "4 weeks after"],
        ["2 months prior", "3 days prior", "baseline", "day 5", "end"],
        ["1 week pre-op", "2 days post-op", "follow-up"],
        ["D-14", "D-7", "D0", "D7"],
        ["day -7", "baseline", "day 7"],
        ["week-1", "week-2", "week-10"],
        ["30 min", "2 h", "1 day"],
        ["pre1", "pre2", "post1"],
        ["Pre-treatment", "Post-treatment"],
        ["BL", "week 0", "week 2"],
        ["V1", "V2", "V10"],
        ["24/04/2021", "17/05/2021", "02/01/2022"],
        ["Dec 2020", "Jan 2021", "Apr 2021"],
    ],
)
def test_names_whose_order_is_certain(names):
    assert in_order("visit", sorted(names)) == (names, True)


@pytest.mark.parametrize(
    "names",
    [
        ["spring", "autumn"],
        ["winter", "summer 2"],
        ["T1", "V0"],
        ["D-7", "D-14"],
        ["day 1 before", "day 3 before"],
        ["cycle 1 day 15", "cycle 2 day 1"],
        ["31/02/2021", "01/03/2021"],
        ["2021-01-05", "24/12/2020"],
        ["screening", "baseline", "week 1"],
        ["during", "after"],
    ],
)
def test_names_whose_order_is_not(names):
    assert not in_order("visit", sorted(names))[1]


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d-%b-%y",
        "%B %d, %Y",
        "%d%b%Y",
        "%m/%d/%y %I:%M %p",
    ],
)
def test_dates_in_any_spelling_count_from_each_subjects_first(spelling):
    table, sheet = trial(lambda week: 0.2 * week)
    dates = pd.Timestamp("2023-11-01") + pd.to_timedelta(7 * sheet["week"] + 11 * sheet["subject"], "D")
    design = {"y": sheet["arm"], "groups": sheet["subject"]}
    expected = associations(table, time=7 * sheet["week"], **design)
    found = associations(table, time=dates.dt.strftime(spelling), **design)
    assert found.effect.numpy() == pytest.approx(expected.effect.numpy())


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (lambda week: week.map({0: "03/01/2021", 1: "01/02/2021"}), "'03/01/2021' is taken as 2021-01-03"),
        (lambda week: week.rename("weeks_before_surgery"), "may count backwards"),
        (
            lambda week: pd.Categorical(week.map({0: "pre", 1: "post"}), ["post", "pre"], True),
            "would be 'pre'",
        ),
    ],
)
def test_an_order_in_doubt_is_said(time, message):
    table, sheet = trial(lambda week: 0 * week, weeks=(0, 1))
    with pytest.warns(DataWarning, match=message):
        associations(table, sheet["arm"], groups=sheet["subject"], time=time(sheet["week"]))


def test_levels_in_the_order_of_rs_alphabet_are_no_order():
    table, sheet = trial(lambda week: 1.5 * week, weeks=(0, 1))
    visit = pd.Categorical(sheet["week"].map({0: "Baseline", 1: "after"}), ["after", "Baseline"])
    assert (
        associations(table, sheet["arm"], groups=sheet["subject"], time=visit, control="placebo").effect[0]
        > 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", ["Trial: a drug goes with the arm", "Trial: one arm ends halfway"])
def test_trials_planted_in_real_infants(design, data_root):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        runs = [planted_designs.figures(design, "ecam", False, seed)[0] for seed in range(20)]
    assert sum(runs) <= 3


def test_a_part_that_arrives_late_gets_its_planted_effect():
    """Its floor damps nothing at the last visit, so a correction for all visits would double the effect."""
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(200), 2)
    time = np.tile([0, 1], 200)
    arm = subjects % 2
    amounts = rng.lognormal(0, 0.3, (400, 20))
    amounts[:, 0] *= time * np.exp(0.5 * arm)
    counts = rng.poisson(1000 * amounts)
    found = torchlc.associations(counts, arm, groups=subjects, time=time)
    assert found.effect[0].item() == pytest.approx(0.5, abs=0.1)
    assert found.lower[0] < 0.5 < found.upper[0]
