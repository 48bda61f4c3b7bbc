"""`analyse_many` with planted outcomes, with noise, and through the command."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchlc
from torchlc import analyse_many
from torchlc.analysis.many.outcomes import normal_scores
from torchlc.analysis.many.scores import significance
from torchlc.command import main

from ... import studies
from ...inference.associations.tables import counts_with

N = 160
RNG = np.random.default_rng(0)
TABLE, _ = counts_with(np.zeros(N), 15, noise=1.0)
RATIO, OTHER = np.log(TABLE["t0"] / TABLE["t1"]), np.log(TABLE["t2"] / TABLE["t3"])
Y = pd.DataFrame(
    {
        "logged": RATIO + RNG.normal(0, 0.5, N),
        "skewed": 1000 * np.exp(OTHER + RNG.normal(0, 0.5, N)),
        "zeros": np.exp(RATIO).where(RATIO > -0.5, 0.0),
        "gaps": (OTHER + RNG.normal(0, 0.5, N)).where(RNG.random(N) < 0.6),
        **{f"noise {k}": RNG.normal(size=N) for k in range(6)},
    }
)


@pytest.fixture(scope="module")
def found():
    return analyse_many(TABLE, Y)


def test_the_planted_outcomes_their_pairs_and_their_signatures(found):
    frame = found.to_frame()
    assert list(frame.index) == list(Y) and list(frame)[:2] == ["score", "error"]
    assert set(found.predictable) == set(Y.columns[:4]) and (frame["score"][:4] > 0.75).all()
    # A held-out correlation with noise has twice the variance of an ordinary one.
    assert frame["error"][4:].to_numpy() == pytest.approx((2 / N) ** 0.5, abs=0.03)
    expected = Y.corrwith(found.held_out, method="spearman")
    assert frame["score"].to_numpy() == pytest.approx(expected, abs=1e-6)
    signs = found.pairs.set_index(["part", "outcome"])["effect"].apply(np.sign)
    planted = {
        (f"t{2 * (k % 2) + side}", name): 1 - 2 * side
        for k, name in enumerate(Y.columns[:4])
        for side in (0, 1)
    }
    assert signs[list(planted)].tolist() == list(planted.values()) and len(signs) <= 10
    slope = 1 / Y["logged"].std()
    assert found.signatures["logged"] == pytest.approx({"t0": slope, "t1": -slope}, abs=0.05)


def test_it_says_how_each_was_taken_and_predicts_in_its_own_units(found):
    how = found.to_frame()["taken_as"]
    assert (
        "as it is" in how["logged"]
        and "in logs" in how["skewed"]
        and "zeros" in how["zeros"]
        and "gaps" in how["gaps"]
    )
    new, _ = counts_with(np.zeros(200), 15, seed=1, noise=1.0)
    predicted = pickle.loads(pickle.dumps(found)).predict_frame(new.iloc[:, ::-1])
    assert list(predicted) == list(Y) and (predicted["zeros"] >= 0).all()
    assert (predicted["logged"] - np.log(new["t0"] / new["t1"])).std() < 0.45
    assert np.log(predicted["skewed"] / (1000 * new["t2"] / new["t3"])).abs().mean() < 0.35
    assert predicted["noise 0"].std() < 0.25
    standardised = found.fit.predict_counts(new)[0].numpy()
    assert standardised * Y["logged"].std(ddof=0) + Y["logged"].mean() == pytest.approx(predicted["logged"])


@pytest.mark.slow
def test_neither_the_order_nor_the_form_of_the_input_plays_a_role(found):
    order = RNG.permutation(N)
    with torch.inference_mode():
        again = analyse_many(TABLE.to_numpy()[order], torch.tensor(Y.to_numpy()[order].T))
    assert again.to_frame()["score"].to_numpy() == pytest.approx(found.to_frame()["score"], abs=1e-5)
    assert again.held_out.to_numpy() == pytest.approx(found.held_out.to_numpy()[order], abs=1e-4, nan_ok=True)


@pytest.mark.slow
def test_what_a_covariate_or_a_cohort_explains_is_not_the_tables():
    site = pd.Series(np.resize(["a", "b", "c", "d"], N), TABLE.index, name="site")
    table = TABLE.assign(t5=TABLE["t5"] * np.where(site == "a", 30, 1))
    outcomes = Y.iloc[:, :2].assign(local=Y["noise 0"] + 4 * (site == "a"))
    assert "local" in analyse_many(table, outcomes).predictable
    for role in ("covariates", "cohorts"):
        found = analyse_many(table, outcomes, **{role: site})
        assert set(found.predictable) == {"logged", "skewed"} and "local" not in set(found.pairs["outcome"])
        assert f"beyond the {role}" in str(found)
        predicted = found.predict_frame(table, site.to_frame() if role == "covariates" else None)["local"]
        assert predicted[site == "a"].mean() - predicted[site != "a"].mean() == pytest.approx(
            4 * (role == "covariates"), abs=0.6
        )


@pytest.mark.slow
def test_the_error_is_the_spread_of_the_scores_of_noise():
    frame = analyse_many(TABLE, np.random.default_rng(1).normal(size=(200, N))).to_frame()
    assert frame["error"].mean() == pytest.approx(frame["score"].std(), rel=0.2)


@pytest.mark.parametrize("limit", [-np.inf, 0.0])
@pytest.mark.slow
def test_a_covariate_whose_effect_is_bent_by_ranks_or_a_limit_is_no_signal(limit):
    rng = np.random.default_rng(2)
    age = pd.Series(np.where(np.arange(N) % 2, 1.0, -1.0) * rng.gamma(2, 0.5, N), TABLE.index, name="age")
    table = TABLE.assign(t5=(TABLE["t5"] * np.exp(2 * age.abs())).round())
    table["t6"] = (table["t6"] * np.exp(age**3 / 10)).round()
    logs = 3 * age.to_numpy() + rng.normal(size=(30, N))
    found = analyse_many(table, np.exp(logs) * (logs > limit), age)
    assert not found.predictable and not len(found.pairs)
    assert abs(found.to_frame()["score"].mean()) < 0.06


def test_beside_covariates_the_score_is_of_ranks_and_what_they_determine_is_not_predicted():
    covariates = Y[["noise 0", "noise 1"]]
    outcomes = Y[["logged", "noise 0"]].assign(wild=Y["logged"].mask(np.arange(N) == 3, 1e6))
    frame = analyse_many(TABLE, outcomes, covariates).to_frame()
    assert frame["score"]["wild"] == pytest.approx(frame["score"]["logged"], abs=0.05)
    assert frame["score"]["noise 0"] == 0 and frame["p_value"]["noise 0"] == 1


def test_an_outcome_of_one_cohort_gets_no_score_when_cohorts_are_held_out(tmp_path):
    site = np.resize(["a", "b", "c"], N)
    outcomes = Y[["logged"]].assign(local=Y["logged"].where(site == "a"))
    with pytest.warns(torchlc.DataWarning, match="no score.*'local'"):
        found = analyse_many(TABLE, outcomes, cohorts=site)
    assert found.to_frame().loc["local"].iloc[:4].isna().all() and found.predictable == ["logged"]
    found.save(tmp_path)


@pytest.mark.slow
def test_noise_that_belongs_to_the_subject_is_named_only_without_the_subjects():
    subject = np.arange(N) // 8
    table, _ = counts_with(np.zeros(N), 30, subjects=subject, depth=10**7)
    noise = RNG.normal(size=(30, 20))[:, subject] + RNG.normal(0, 0.3, (30, N))
    found = analyse_many(table, noise, groups=subject)
    assert not found.predictable and len(found.pairs) <= 1 and "not shown to predict" in str(found)
    with pytest.warns(torchlc.DataWarning, match="groups='subject'"):
        assert (
            len(
                analyse_many(
                    table, noise, metadata=pd.DataFrame({"subject": subject}, table.index)
                ).predictable
            )
            > 20
        )


@pytest.mark.parametrize("ids", [np.arange(N) // 8, [f"m{k // 8}" for k in range(N)]])
@pytest.mark.slow
def test_subjects_among_the_outcomes_are_noticed(ids):
    with pytest.warns(torchlc.DataWarning) as caught:
        analyse_many(TABLE, Y.iloc[:, :2].assign(Subject=ids))
    assert "groups='Subject'" in str(caught[-1].message)


@pytest.mark.slow
def test_an_outcome_that_is_predicted_through_depth_is_told_of():
    rng = np.random.default_rng(3)
    depth = np.exp(rng.normal(6.5, 0.7, N))
    table = pd.DataFrame(rng.poisson(np.outer(depth, 1 / np.arange(1, 101) ** 1.7)), TABLE.index)
    outcomes = pd.DataFrame({"deep": np.log(depth) + rng.normal(0, 0.2, N), "noise": Y["noise 0"]})
    with pytest.warns(torchlc.DataWarning, match="sequencing depth: 'deep'\\."):
        assert analyse_many(table, outcomes).predictable == ["deep"]
    assert not analyse_many(table, outcomes, torchlc.log_depth(table)).predictable


def test_the_tail_is_that_of_random_signs():
    features, units = RNG.normal(size=(60, 6)), np.arange(60) // 2
    features -= features.mean(0)
    smoother = features @ features.T * (units[:, None] != units)
    noise = normal_scores(RNG.normal(size=(60, 4000)))
    found, _ = significance(smoother, noise, units, np.ones(noise.shape, bool))
    assert 0.04 < (found < 0.05).mean() < 0.065 and (found < 0.005).mean() < 0.008


def test_outcomes_that_cannot_be_used_are_told_of_and_keep_their_column():
    odd = Y.iloc[:, :2].assign(flat=7.0, empty=np.nan, name="x")
    odd["limits"] = Y["zeros"].astype(object).where(Y["zeros"] > 0, "<LOD")
    with pytest.warns(torchlc.DataWarning) as caught:
        found = analyse_many(TABLE, odd)
    assert "text in 'name'" in str(caught[0].message) and "'flat', 'empty'" in str(caught[1].message)
    assert found.to_frame()["score"].isna().tolist() == [False, False, True, True, False]
    assert (found.predict_frame(TABLE)["flat"] == 7).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": Y.to_numpy()}, "shape \\(outcomes, 160\\)"),
        ({"Y": Y.assign(logged=-np.inf)}, "infinite values in 'logged'"),
        ({"Y": Y.rename(index={"s0": "other"})}, "'s0'"),
        ({"Y": Y[["gaps"]] * 0}, "no outcome that can be used"),
        ({"groups": np.arange(N) % 4}, "4 independent samples or groups"),
        ({"taxonomy": ["a;b"] * 15}, "Pass rank too"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        analyse_many(**{"table": TABLE, "Y": Y} | change)


@pytest.mark.filterwarnings("always::torchlc.DataWarning")
@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.sweep
def test_the_command_goes_from_two_files_to_a_report_and_to_predictions(
    is_turned, found, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    TABLE.rename_axis("sample").to_csv("table.csv")
    (Y.T.rename_axis("metabolite") if is_turned else Y[::-1].rename_axis("sample")).to_csv("levels.csv")
    assert main(["analyse", "table.csv", "--targets", "levels.csv"]) == 0
    outcomes, facts = (
        pd.read_csv("output/outcomes.csv", index_col=0),
        json.loads(Path("output/result.json").read_text()),
    )
    assert outcomes["score"].is_monotonic_decreasing and outcomes["signature"]["logged"] == "t0 over t1"
    assert outcomes["score"][Y.columns].to_numpy() == pytest.approx(found.to_frame()["score"], abs=1e-5)
    page = Path("output/report.html").read_text("utf-8")
    assert 'id="heat-map"' in page and f"{facts['outcomes']['logged']['score']:.2f} ±" in page
    assert len(pd.read_csv("output/pairs.csv")) == facts["n_pairs"]
    assert main(["predict", "output", "table.csv", "--output", "new.csv"]) == 0
    assert pd.read_csv("new.csv", index_col=0).to_numpy() == pytest.approx(
        found.predict_frame(TABLE).to_numpy(), rel=1e-3, abs=1e-4
    )
    assert main(["analyse", "table.csv", "--targets", "levels.csv", "--loss", "huber"]) == 1
    Y[1:].rename_axis("sample").to_csv("levels.csv")
    assert main(["analyse", "table.csv", "--targets", "levels.csv"]) == 1
    assert "levels.csv has no row for 1 of the 160" in capsys.readouterr().err


@pytest.mark.filterwarnings("always::torchlc.DataWarning")
@pytest.mark.parametrize("has_sheet", [False, True, "without age"])
@pytest.mark.slow
def test_the_command_finds_its_columns_in_the_metadata_or_beside_the_outcomes(
    has_sheet, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    sheet = pd.DataFrame(
        {"person": np.arange(N) // 2, "age": RNG.normal(50, 9, N), "site": np.arange(N) // 100}, Y.index
    )
    files = {"table.csv": TABLE, "sheet.csv": sheet, "levels.csv": (Y if has_sheet else Y.join(sheet))[2:]}
    if has_sheet == "without age":
        files |= {"sheet.csv": sheet.drop(columns="age"), "levels.csv": Y.join(sheet["age"])[2:]}
    for name, frame in files.items():
        frame.rename_axis("sample").to_csv(name)
    flags = [
        "--groups",
        "person",
        "--covariates",
        "age",
        "--where",
        "site=0",
        "--drop-unmatched",
        "--drop",
        "s5",
    ]
    assert (
        main(["analyse", "table.csv", *["sheet.csv"] * bool(has_sheet), "--targets", "levels.csv", *flags])
        == 0
    )
    facts = json.loads(Path("output/result.json").read_text())
    assert (
        list(facts["outcomes"]) == list(Y)
        and facts["n_samples"] == 97
        and len(facts["dropped_samples"]) == 63
    )
    sheet.rename_axis("sample").to_csv("sheet.csv")
    assert main(["predict", "output", "table.csv", "sheet.csv", "--output", "new.csv"]) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlc.DataWarning")
def test_bile_acids_in_infants_and_none_once_the_samples_are_shuffled(data_root):
    table, levels, infants = studies.metabolome("Kostic")
    assert "Lithocholic acid" in analyse_many(table, levels, groups=infants, progress=False).predictable[:5]
    shuffled = levels.sample(frac=1, random_state=0).set_axis(levels.index)
    assert not analyse_many(table, shuffled, groups=infants, progress=False).predictable
