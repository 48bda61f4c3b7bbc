"""Every sentence of the report is true, and its numbers are those of result.json."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc.analysis.page import described
from torchlc.command import main

from ..inference.associations.tables import counts_with, trial

pytestmark = pytest.mark.filterwarnings("always::torchlc.DataWarning")
Y = np.arange(40) % 2
STATE = np.where(Y, "ill", "well")


def text_of(markup):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", markup)).split())


def check_notes(table, facts):
    """The line under each part: each class's prevalence and mean share, and whether the cohorts differ."""
    notes = re.findall('<tr class="note">(.*?)</tr>', table, re.DOTALL) if facts["classes"] else []
    for note, row in zip(map(html.unescape, notes), facts["changes"].values(), strict=False):
        shown = re.findall(r"<i>(.*?)</i>: in (\d+)% of the samples, mean share (\S+)%", note)
        assert [name for name, _, _ in shown] == facts["classes"]
        for name, prevalence, share in shown:
            assert int(prevalence) == round(100 * row[f"prevalence in {name}"])
            assert float(share) == pytest.approx(100 * row[f"abundance in {name}"], rel=0.05)
        if row.get("heterogeneity") is not None:
            assert float(re.search(r"p\s=\s(\S+)\.", note)[1]) == pytest.approx(
                row["heterogeneity"], rel=0.35
            )


def read_output(folder="output"):
    """The facts and the page's text, after comparing the first table's numbers with the facts."""
    facts = json.loads(Path(folder, "result.json").read_text(), parse_constant=pytest.fail)
    page = Path(folder, "report.html").read_text("utf-8")
    table = re.search('<table class="changes">.*?</table>', page, re.DOTALL)[0]
    # A bound is an interval with one infinite end, which is null in the facts.
    spelt_out = re.sub(r"at least (\S+) \((\S+) or more\)", r"\1 (\2 to inf)", table)
    spelt_out = re.sub(r"at most (\S+) \((\S+) or less\)", r"\1 (-inf to \2)", spelt_out)
    rows = re.findall(r'"number">(\S+) \((\S+) to (\S+)\)</td><td class="number">([^<]+)<', spelt_out)
    assert len(rows) == min(len(facts["changes"]), 15)
    for shown, row in zip(rows, facts["changes"].values(), strict=False):
        keys = (
            ("hazard_ratio", "hazard_lower", "hazard_upper")
            if "hazard_ratio" in row
            else ("effect", "lower", "upper")
        )
        stated = [np.inf if row[key] is None else row[key] for key in keys]
        assert [float(number.replace("-inf", "inf")) for number in shown[:3]] == pytest.approx(
            stated, rel=0.05
        )
        assert float(shown[3].removeprefix("&lt; ")) == pytest.approx(row["q_value"], rel=0.35, abs=1e-98)
    check_notes(table, facts)
    text = text_of(page[page.index("<body>") :])
    assert f"{facts['n_samples']} samples and {facts['n_parts']} parts" in text
    counts = re.findall(r"(\d+) of \d+ \w+ changes? in \w+, against", text[:200])
    named = (
        sum(map(int, counts)) == len(facts["associated"]) or f"{len(facts['associated'])} of " in text[:200]
    )
    assert named
    assert all(f"is {score:.2f} ±".replace("-0.00", "0.00") in text for score in facts["held_out"].values())
    methods = text_of(re.search('<div id="methods">.*?</div>', page, re.DOTALL)[0])
    cited = {int(number) for group in re.findall(r"\[([\d, ]+)\]", methods) for number in group.split(",")}
    references = "".join(re.findall('<ol id="references">.*?</ol>', page, re.DOTALL))
    assert cited == set(range(1, references.count("<li>") + 1)) and "floor" in methods
    return facts, text


@pytest.fixture
def analysed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(table, sheet, *flags):
        table.rename_axis("sample").to_csv("table.csv")
        pd.DataFrame(sheet, table.index).rename_axis("sample").to_csv("sheet.csv")
        assert main(["analyse", "table.csv", "sheet.csv", "--subsamples", 10, *flags]) == 0
        return read_output()

    return run


@pytest.mark.slow
def test_the_classes_are_counted_after_all_samples_have_gone(analysed):
    table, _ = counts_with(2 * Y)
    table.iloc[:3] //= 20
    table["rare"] = 0
    table.loc["s4"] = [0] * 20 + [60_000]
    facts, text = analysed(table, {"state": STATE}, "--target", "state", "--min-depth", 5000)
    assert facts["n_samples"] == 36 and "ill (19), well (17)" in text
    assert "3 of the samples, for under 5,000 reads" in text
    assert "Bien" not in text and "ill : in 100% of the samples" in text
    assert facts["rests_on"].keys() == set(facts["selected"]) and "most influential samples" in text


@pytest.mark.slow
def test_the_samples_that_a_signature_rests_on_do_remove_its_part():
    table, _ = counts_with(0.5 * Y)
    result = torchlc.analyse(table, Y, n_subsamples=20)
    X, dropped = result.preparation.transform(table), result.rests_on["t0"]
    model = {"lam": result.selection.lam / 2**0.5, "loss": "logistic", "standardize": True}
    assert torchlc.solve(X, Y, **model).coef[0] > 0 and 0 < len(dropped) < 20
    assert torchlc.solve(X, Y, sample_weight=~X.index.isin(dropped), **model).coef[0] <= 0


def test_a_trial_gets_its_change_over_time_and_no_model(analysed, capsys):
    table, sheet = trial(lambda week: 0.3 * week)
    flags = ("--target", "arm", "--groups", "subject", "--time", "week", "--control", "placebo")
    facts, text = analysed(table, sheet, *flags)
    assert facts["associated"] == ["t0"] and facts["signal"] is None and not Path("output/model.pt").exists()
    assert (
        "changes differently in treated than in placebo" in text
        and "held-out" not in text
        and "Lin," not in text
    )
    assert main(["predict", "output", "table.csv"]) == 1 and "has no model" in capsys.readouterr().err


@pytest.mark.slow
def test_totals_count_the_parts_that_were_filtered_out(analysed):
    table, totals = counts_with(np.outer(Y, [0.0, -1.0]), noise=0.1)
    for sample in np.flatnonzero(Y):
        table[f"own{sample}"] = 50_000 * (np.arange(40) == sample)
    sheet = {"state": STATE, "cells": totals * (1 + Y)}
    facts, text = analysed(table, sheet, "--target", "state", "--totals", "cells", "--positive", "ill")
    assert facts["associated"][0] == "t1" and len(facts["associated"]) <= 2 and facts["absolute"]
    assert "thinned at random" in text and "measured total" in text


@pytest.mark.slow
def test_doubt_of_the_reference_stands_in_the_first_lines(analysed):
    table, _ = counts_with(np.outer(Y, np.full(14, -1.5)))
    facts, text = analysed(table[:9], {"state": STATE[:9]}, "--target", "state")
    assert (
        "reference is in doubt" in facts["finding"]
        and "--reference" in text[:900]
        and "--totals" in text[:900]
    )
    facts, text = analysed(table[:9], {"state": STATE[:9]}, "--target", "state", "--reference", "t18", "t19")
    assert "t0" in facts["associated"] and "in doubt" not in text


def test_each_class_has_its_table_against_the_control(analysed):
    y = np.repeat(["WT", "KO", "het"], 3)
    table, _ = counts_with(np.c_[3.0 * (y == "KO"), 3.0 * (y == "het")], noise=0.1)
    facts, text = analysed(table, {"type": y}, "--target", "type", "--control", "WT")
    assert {name: own[0] for name, own in facts["associated_by_class"].items()} == {"KO": "t0", "het": "t1"}
    for name, own in facts["associated_by_class"].items():
        assert re.search(f"{len(own)} of 20 parts changes? in {name}, against WT", facts["finding"])
    assert "het against WT" in text
    assert "allow for that choice" in text
    assert pd.read_csv("output/associations.csv", index_col=0)["effect in KO"]["t0"] == pytest.approx(
        3, abs=0.3
    )


def test_the_one_class_that_differs_comes_first(analysed):
    y = np.repeat(["WT", "a", "b", "c"], 4)
    table, _ = counts_with(3.0 * (y == "c"), noise=0.1)
    facts, _ = analysed(table, {"type": y}, "--target", "type", "--control", "WT")
    first, second = facts["finding"].split(". ")[:2]
    assert "in c, against WT: t0" in first
    assert second == "No single part is shown to change in a or b, against WT"


def test_without_a_finding_each_effect_still_names_its_comparison(analysed):
    y = np.repeat(["WT", "KO", "het"], 3)
    table, _ = counts_with(np.zeros(9), seed=1)
    facts, text = analysed(table, {"type": y}, "--target", "type", "--control", "WT")
    assert not facts["associated"] and "Direction, if any" in text and text.count("than in WT") == 10
    assert "is grey" not in text


def test_a_sample_without_its_spike_in_is_left_out_and_the_total_is_told(analysed):
    table, _ = counts_with(np.outer(Y[:9], np.full(19, -1.5)), noise=0.1)
    table.loc["s0", "t19"] = 0
    facts, _ = analysed(table, {"state": STATE[:9]}, "--target", "state", "--reference", "t19")
    assert facts["dropped_samples"] == {"s0": "no amount of the reference parts"}
    assert "All parts together: higher where state is well" in facts["finding"]


@pytest.mark.slow
def test_the_methods_and_notes_follow_the_design(analysed):
    table, sheet = trial(lambda week: 0 * week)
    _, text = analysed(table, sheet, "--target", "arm", "--groups", "subject", "--covariates", "week")
    assert "a random sign" in text and "of the response" not in text and "subjects' levels" in text
    first = sheet["week"] == 0
    _, text = analysed(table[first], sheet[first], "--target", "arm", "--groups", "subject")
    assert "rearrangements of the response" in text and "subjects' levels" not in text


def test_a_part_is_called_by_its_last_rank_that_is_a_name():
    lineage = ["Bacteria", "__Firmicutes", "__Blautia", "__uncultured", "__uncultured_bacterium"]
    assert described("OTU1", ["OTU1"], {"OTU1": lineage})[0] == "Blautia (OTU1)"


@pytest.mark.slow
def test_survival_leads_with_hazard_ratios_also_without_a_finding(analysed):
    sheet = {"time": np.random.default_rng(0).exponential(size=40), "died": 1 * (np.arange(40) % 5 > 0)}
    facts, text = analysed(counts_with(0 * Y)[0], sheet, "--target", "time", "--event", "died")
    assert not facts["associated"] and len(facts["changes"]) == 10
    assert "Hazard ratio (95% interval)" in text and "one event more" not in text


def test_under_a_rank_the_clades_that_were_left_out_are_named(analysed):
    table = counts_with(2 * Y[:8])[0].assign(t20=0)
    table.columns = ["".join(np.random.default_rng(part).choice(list("ACGT"), 80)) for part in range(21)]
    lineages = [f"k__Bacteria; p__P; c__C; o__O; f__F; g__Genus{part}" for part in range(21)]
    pd.DataFrame({"Taxon": lineages}, table.columns.rename("Feature ID")).to_csv("taxa.tsv", sep="\t")
    flags = ("--target", "state", "--taxonomy", "taxa.tsv")
    _, text = analysed(table, {"state": STATE[:8]}, *flags, "--rank", "genus")
    assert re.search("1 of the clades, for .* Genus20", text) and not re.search("[ACGT]{20}", text)
    _, text = analysed(table, {"state": STATE[:8]}, *flags)
    assert "Genus0 (ASV " in text and not re.search("[ACGT]{20}", text)


def test_in_one_file_the_target_is_not_said_to_be_left_out(tmp_path, capsys):
    counts_with(2 * Y[:8])[0].assign(state=STATE[:8], note="x").rename_axis("sample").to_csv(
        tmp_path / "all.csv"
    )
    assert main(["analyse", tmp_path / "all.csv", "--target", "state", "--output", tmp_path / "output"]) == 0
    assert "'note' is text, and is left out" in (said := capsys.readouterr().err) and "'state'" not in said


def test_a_few_cages_are_compared_as_cages():
    cage = np.arange(40) // 5
    table, _ = counts_with(12.0 * (cage % 2), subjects=cage, depth=10**9)
    result = torchlc.analyse(table, cage % 2, groups=pd.Series(cage, table.index, name="cage"))
    assert result.associated == ["t0"] and "8 values of cage are too few" in str(result)
    assert result.selected == [] and result.to_frame().empty and "<table" in result._repr_html_()
    with pytest.raises(ValueError, match="no model to predict with"):
        result.predict(table)


GUMS, SPIKES = "known-truth/HMP_2012_16S_gingival_V35_subset", "known-truth/Stammler_2016_16S_spikein"
DIET = "diet-trial/phyloseq_obj_PilotStudy_tree_redo_fwdONLY.rds"
REAL = {
    "gums": (f"{GUMS}_count_matrix.tsv {GUMS}_sample_metadata.tsv --target body_subsite", "higher where"),
    "spike-ins": (
        f"{SPIKES}_count_matrix.tsv {SPIKES}_sample_metadata.tsv --target study_condition --control preASCT "
        "--groups subject_id --reference AB076660XXXX AB247615XXXX AF323500XXXX",
        "Effects are absolute",
    ),
    "diet": (f"{DIET} --target Group --groups Participant --time Timepoint", "as time passes"),
    "mice": ("MiSurv/otu.tab.txt MiSurv/sam.dat.txt --target T1Dweek --event T1D", "Hazard ratio"),
    "cohorts": (
        "MMUPHin/CRC_abd.RData MMUPHin/CRC_meta.RData --target study_condition --cohorts studyID",
        "Between the cohorts, p",
    ),
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_the_reports_of_real_studies(name, data_root, tmp_path, monkeypatch):
    monkeypatch.chdir(data_root)
    assert main(["analyse", *REAL[name][0].split(), "--subsamples", 20, "--output", tmp_path]) == 0
    assert REAL[name][1] in read_output(tmp_path)[1]
