"""`predict --validate`, against scikit-learn, statsmodels and SciPy."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn import metrics

from ..inference.associations.tables import counts_with
from .studies import facts_in, metabolites, write

pytestmark = pytest.mark.filterwarnings("always::torchlc.DataWarning")
VALIDATE = "predict output new_table.csv new_sheet.csv --output new.csv --validate check"


def cohort(seed, n=80, strength=1.0):
    rng = np.random.default_rng(seed)
    level = rng.normal(size=n)
    table = counts_with(level, 8, seed)[0].add_prefix(f"c{seed}", axis=0)
    signal = strength * level
    days = rng.exponential(np.exp(-signal))
    exposure = rng.uniform(0, 1, n)
    sheet = {
        "y": signal + rng.normal(0, 0.5, n),
        "state": np.where(2 * signal + rng.logistic(size=n) > 0, "ill", "well"),
        "stage": np.array(list("abc"))[np.digitize(signal + rng.normal(0, 0.5, n), [-0.4, 0.4])],
        "count": rng.poisson(np.exp(signal + exposure)),
        "log_years": exposure,
        "days": days.clip(max=2),
        "censored": 1 * (days > 2),
    }
    return table, pd.DataFrame(sheet, table.index)


def of_a_number(new, sheet):
    return metrics.r2_score(sheet["y"], new["prediction"]), stats.linregress(
        new["prediction"], sheet["y"]
    ).slope


def of_two_classes(new, sheet):
    is_ill = sheet["state"] == "ill"
    odds = stats.logistic.ppf(new["probability of ill"])
    return metrics.roc_auc_score(is_ill, odds), sm.Logit(is_ill, sm.add_constant(odds)).fit(
        disp=0
    ).params.iloc[1]


def of_classes(new, sheet):
    shares = new.filter(like="probability")
    first = sm.Logit(sheet["stage"] == "a", sm.add_constant(stats.logistic.ppf(shares.iloc[:, 0]))).fit(
        disp=0
    )
    return metrics.roc_auc_score(sheet["stage"], shares, multi_class="ovr"), first.params.iloc[1]


def of_margins(new, sheet):
    return metrics.roc_auc_score(sheet["state"] == "ill", new["score"]), None


def of_counts(new, sheet):
    exposure = np.exp(sheet["log_years"])
    null = exposure * sheet["count"].sum() / exposure.sum()
    deviances = [metrics.mean_poisson_deviance(sheet["count"], own) for own in (new["rate"] * exposure, null)]
    fit = sm.Poisson(sheet["count"], sm.add_constant(np.log(new["rate"])), exposure=exposure).fit(disp=0)
    return 1 - deviances[0] / deviances[1], fit.params.iloc[1]


def of_times(new, sheet):
    days, risk, died = (
        sheet["days"].to_numpy(),
        new["risk score"].to_numpy(),
        sheet["censored"].to_numpy() == 0,
    )
    pairs = died[:, None] & (days[:, None] < days)
    return (risk[:, None] > risk)[pairs].mean(), sm.PHReg(days, risk, died).fit().params[0]


KINDS = {
    "--target y": of_a_number,
    "--target state": of_two_classes,
    "--target stage": of_classes,
    "--target state --loss squared-hinge": of_margins,
    "--target count --loss poisson --offset log_years": of_counts,
    "--target days --event censored": of_times,
}


@pytest.mark.slow
@pytest.mark.parametrize("flags", KINDS)
def test_the_score_and_the_slope_are_those_of_an_independent_calculation(flags, command):
    write(*cohort(0))
    table, sheet = cohort(1, 200, 0.5)
    write(table, sheet, "new_")
    assert command(f"analyse table.csv sheet.csv {flags}").code == 0
    run = command(VALIDATE)
    facts = run.facts("check")
    score, slope = KINDS[flags](pd.read_csv("new.csv", index_col=0), sheet)
    assert facts["score"] == pytest.approx(score) and facts["lower"] < score < facts["upper"]
    found = next(iter(facts["calibration"].values()))["slope"]
    assert (found and found["value"]) == pytest.approx(slope, abs=1e-4)
    assert slope is None or (
        found["upper"] < 1 and (len(facts["calibration"]) > 1 or "overstates" in run.printed)
    )
    page = Path("check/report.html").read_text("utf-8")
    assert page.count("<img") == 2 and f"{score:.2f}" in page and facts["in_training"] == []


@pytest.fixture(scope="module")
def folders():
    return {}


@pytest.fixture
def trained(command, folders, tmp_path):
    """A model of two classes, which is analysed once."""
    table, sheet = cohort(0)
    write(table, sheet.assign(person=np.arange(80) // 2))
    if "model" in folders:
        shutil.copytree(folders["model"], "output")
    else:
        assert command("analyse table.csv sheet.csv --target state --groups person").code == 0
        folders["model"] = shutil.copytree("output", tmp_path / "kept")
    return command


@pytest.mark.slow
def test_copies_of_a_subject_do_not_shorten_the_interval(trained):
    table, sheet = cohort(1, 40)
    sheet["person"] = np.arange(100, 140)
    write(table, sheet, "new_")
    once = trained(VALIDATE).facts("check")
    table, sheet = (pd.concat([own.add_suffix(f"-{k}", axis=0) for k in range(4)]) for own in (table, sheet))
    write(table, sheet, "new_")
    repeated = trained(VALIDATE).facts("check")
    assert repeated["n_subjects"] == 40 and repeated["lower"] == pytest.approx(once["lower"], abs=0.02)
    write(table, sheet.rename(columns={"person": "patient"}), "new_")
    run = trained(VALIDATE)
    assert run.facts("check")["lower"] > once["lower"] + 0.03 and "--groups 'patient'" in run.said
    assert trained(f"{VALIDATE} --groups patient").facts("check")["lower"] == repeated["lower"]


@pytest.mark.slow
@pytest.mark.parametrize("is_old_folder", [False, True])
def test_training_samples_are_known_again(is_old_folder, trained):
    if is_old_folder:
        facts = {
            key: value
            for key, value in facts_in("output").items()
            if key not in ("roles", "training_samples")
        }
        Path("output/result.json").write_text(json.dumps(facts))
    table, sheet = (pd.concat([old[:6], new]) for old, new in zip(cohort(0), cohort(1, 30), strict=True))
    names = dict(zip(table.index[:3], "xyz", strict=True))
    sheet = sheet.assign(study=["old"] * 6 + ["new"] * 30, person=np.arange(100, 136))
    # Under other names, and as proportions.
    write(table.div(table.sum(axis=1), axis=0).rename(names), sheet.rename(names), "new_")
    run = trained(VALIDATE)
    assert len(run.facts("check")["in_training"]) == (3 if is_old_folder else 6)
    assert "training set" in run.said and "no independent test" in run.printed
    run = trained(f"{VALIDATE} --where study=new")
    assert run.facts("check")["n_samples"] == 30 and "training set" not in run.said
    assert "6 were left out for not meeting the condition that study is new" in Path(
        "check/report.html"
    ).read_text("utf-8")


@pytest.mark.slow
def test_gaps_other_names_and_what_is_refused(trained):
    table, sheet = cohort(1, 40)
    state = ["unsure", None, *sheet["state"][2:].str.upper()]
    write(table, {"dx": state, "person": np.arange(40)}, "new_")
    assert "Name the right one with --target" in trained(VALIDATE).said
    run = trained("predict output new_table.csv new_sheet.csv --validate check --target dx")
    assert (
        run.facts("check")["n_samples"] == 38 and "'unsure'" in run.said and "38 of the subjects" in run.said
    )
    assert len(run.printed.splitlines()) == 41 and "better than chance" in run.said
    assert (
        "would be replaced" in trained(f"{VALIDATE} --validate output").said
        and Path("output/model.pt").exists()
    )
    assert "Pass --validate" in trained("predict output new_table.csv --target dx").said
    write(table, {"state": "ill"}, "new_")
    assert "A score takes two" in trained(VALIDATE).said


@pytest.mark.slow
def test_many_outcomes(command):
    for seed, prefix in enumerate(("", "new_")):
        table = counts_with(np.zeros(60), 8, seed, noise=1.0)[0].add_prefix(prefix, axis=0)
        levels = metabolites(table, seed)
        write(table, levels, prefix)
    assert command("analyse table.csv --targets sheet.csv").code == 0
    facts = command(VALIDATE).facts("check")
    new = pd.read_csv("new.csv", index_col=0)
    expected = {name: stats.spearmanr(new[name], levels[name]).statistic for name in levels}
    assert {name: row["score"] for name, row in facts["outcomes"].items()} == pytest.approx(expected)
    assert facts["score"] == pytest.approx(np.mean(list(expected.values())))
    assert set(facts["predictable"]) == {"acetate", "butyrate"}
    levels.T.to_csv("turned.csv")
    assert (
        command("predict output new_table.csv --targets turned.csv --validate check").facts("check")["score"]
        == facts["score"]
    )
