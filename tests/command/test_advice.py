"""A guess about a column is right or said, and advice that names a flag works when it is followed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchlc.analysis import design, output

from ..inference.associations.tables import counts_with, trial
from .studies import facts_in, write

pytestmark = pytest.mark.filterwarnings("always::torchlc.DataWarning")
N = 60
Y = np.arange(N) % 2
STATE = np.where(Y, "ill", "well")
NOISE = np.random.default_rng(0).normal(size=N)
ANALYSE = "analyse table.csv sheet.csv"


@pytest.fixture
def quick(command, monkeypatch):
    """Without the model and the report, which none of these guesses and warnings depend on."""
    why_no_model = design.why_no_model
    monkeypatch.setattr(design, "why_no_model", lambda inputs: why_no_model(inputs) or "this is a test")
    monkeypatch.setattr(output, "render", lambda *_: "")
    return command


def cages():
    table, sheet = trial(lambda week: 0 * week, 36, (0, 1))
    return table, sheet.assign(cage=sheet["subject"] % 12), "--target arm --groups subject --time week"


def few_cages():
    return counts_with(Y)[0], {"state": STATE, "cage": np.arange(N) % 6}, "--target state"


def subjects():
    subject = np.arange(N) % 20
    return counts_with(Y, subjects=subject)[0], {"y": NOISE, "person": subject}, "--target y"


def batches():
    batch = np.arange(N) // 20
    table, _ = counts_with(np.outer(batch, [2, -2, 1]))
    return table, {"y": NOISE + batch, "site": np.array(list("abc"))[batch]}, "--target y"


def trait():
    table, _ = counts_with(np.outer(NOISE, [1, -1, 1]))
    return table, {"y": NOISE + np.roll(NOISE, 7), "age": NOISE}, "--target y"


def sites_as_groups():
    table, _ = counts_with(np.zeros(120))
    return table, {"y": np.arange(120) % 2, "site": np.arange(120) // 40}, "--target y --groups site"


def depth():
    table, _ = counts_with(0 * Y)
    return table // (1 + 9 * Y[:, None] + np.arange(N)[:, None] % 7), {"state": STATE}, "--target state"


def shallow():
    table, _ = counts_with(Y, depth=1500)
    table.iloc[:2] //= 20
    return table, {"state": STATE}, "--target state"


def with_column(values, flags):
    return lambda: (counts_with(Y)[0], {"state": STATE, "x": values}, flags)


CASES = {
    "cages in a trial": (cages, "holds several values of 'subject'"),
    "a few cages": (few_cages, "determines state"),
    "subjects": (subjects, "subjects seem to repeat"),
    "batches": (batches, "goes with both"),
    "a trait": (trait, "goes with both"),
    "sites as groups": (sites_as_groups, "with many samples each"),
    "depth": (depth, "sequencing depth"),
    "shallow samples": (shallow, "say next to nothing"),
    "a skewed target": (with_column(np.exp(2 * NOISE), "--target x"), "so skewed"),
    "a wild target": (with_column(np.r_[30, -25, NOISE[2:]], "--target x"), "To pull them in"),
    "few values": (with_column(np.arange(N) % 3, "--target x"), "taken as amounts"),
    "whole values": (with_column(np.arange(N) % 5, "--target state --covariates x"), "taken as categories"),
    "a code": (
        with_column(np.r_[999, NOISE[1:]], "--target state --covariates x"),
        "code for a missing value",
    ),
    "unknown": (
        with_column(np.resize(["a", "b", "unknown"], N), "--target state --covariates x"),
        "as missing",
    ),
    "spellings": (
        with_column(np.resize(["Yes", "yes", "no"], N), "--target state --covariates x"),
        "spellings",
    ),
    "padded codes": (with_column([f"{k % 7:02}" for k in range(N)], "--target x"), "taken as numbers"),
}


@pytest.mark.parametrize("case", CASES)
def test_each_flag_that_a_warning_names_works_and_ends_the_warning(case, quick):
    study, phrase = CASES[case]
    table, sheet, flags = study()
    write(table, sheet)
    (warning,) = [line for line in quick(f"{ANALYSE} {flags}").said.splitlines() if phrase in line]
    advice = re.findall(r"--[a-z-]+(?: '[^']*'| \d+)?", warning)
    assert advice and (case != "cages in a trial" or advice == ["--groups 'cage'"])
    for flag in advice:
        kept = re.sub(r"--groups \w+", "", flags) if "in its place" in warning else flags
        run = quick(f"{ANALYSE} {kept} {flag}")
        assert run.code == 0 and phrase not in run.said, (flag, run.said)


def survival(**columns):
    table, _ = counts_with(NOISE)
    days = np.random.default_rng(1).exponential(np.exp(-1.5 * NOISE))
    end = np.quantile(days, 0.6)
    write(table, {name: make(days.clip(max=end), days < end) for name, make in columns.items()})


@pytest.mark.parametrize(
    ("name", "codes"), [("censored", (1, 0)), ("alive", ("yes", "no")), ("alive", ("alive", "dead"))]
)
def test_an_event_column_that_marks_censoring_is_turned_round(name, codes, quick):
    columns = {"died": lambda _, died: 1 * died, name: lambda _, died: np.array(codes)[1 * died]}
    survival(days=lambda days, _: days, **columns)
    expected = quick(f"{ANALYSE} --target days --event died").facts()["changes"]["t0"]
    run = quick(f"{ANALYSE} --target days --event {name}")
    assert (
        run.facts()["changes"]["t0"] == expected
        and expected["hazard_lower"] > 1
        and "36 events" in run.printed
    )
    assert ("marks censoring" in run.said) == (codes[1] != "dead")
    if codes[1] != "dead":
        run = quick(f"{ANALYSE} --target days --event {name} --numeric {name}")
        assert "24 events" in run.printed and "censoring" not in run.said


def test_censored_samples_without_a_time_or_a_status_are_told_of(quick):
    survival(
        days=lambda days, _: days,
        to_death=lambda days, died: np.where(died, days, np.nan),
        status=lambda _, died: 1 * died,
        blank=lambda _, died: np.where(died, 1, np.nan),
    )
    assert (
        "24 of the 24 censored samples have no" in quick(f"{ANALYSE} --target to_death --event status").said
    )
    assert "If empty means censored" in quick(f"{ANALYSE} --target days --event blank").said


@pytest.mark.parametrize("flags", ["--where kind=sample", "--drop s0 s1", "--min-depth 1000"])
def test_a_sample_that_is_left_out_does_not_make_classes_of_a_number(flags, quick):
    minutes = np.arange(N) % 10 * 5
    table, _ = counts_with(minutes / 20)
    table.iloc[:2] //= 100
    write(table, {"minutes": ["blank", "blank", *minutes[2:]], "kind": ["blank"] * 2 + ["sample"] * (N - 2)})
    facts = quick(f"{ANALYSE} --target minutes {flags}").facts()
    assert facts["classes"] is None and facts["changes"]["t0"]["effect"] == pytest.approx(0.05, abs=0.01)


def test_words_for_none_among_numbers_and_an_offset_that_is_no_log_are_told_of(quick):
    write(
        counts_with(Y)[0],
        {"x": ["ND", "ND", *NOISE[2:]], "count": np.arange(N) % 9, "years": np.arange(N) / 3 + 1},
    )
    assert "'x' has 'ND' among its numbers" in quick(f"{ANALYSE} --target x").said
    said = quick(f"{ANALYSE} --target count --loss poisson --offset years").said
    assert "looks like the exposure itself" in said and "'ND'" not in said


def test_the_metadatas_ids_may_stand_before_a_column_named_sample(quick):
    table, _ = counts_with(Y)
    write(table)
    sheet = pd.DataFrame({"file": table.index, "Sample": STATE, "state": STATE})
    sheet.to_csv("sheet.csv", index=False)
    assert quick(f"{ANALYSE} --target state").facts()["associated"] == ["t0"]
    sheet[["Sample", "file", "state"]].to_csv("sheet.csv", index=False)
    assert "pass --metadata-id-column" in quick(f"{ANALYSE} --target state").said


def test_a_target_that_is_a_row_makes_the_columns_the_samples(quick):
    table, _ = counts_with(Y)
    table.assign(state=STATE).T.rename_axis("Samples").to_csv("table.csv")
    assert quick("analyse table.csv --target state").facts()["associated"] == ["t0"]


@pytest.mark.slow
def test_a_rescaled_target_is_found_and_predicted_in_its_own_units(command):
    rng = np.random.default_rng(2)
    level = rng.normal(size=80)
    y = np.exp(1.5 * level + 2 * rng.normal(size=80))
    write(counts_with(level)[0], {"y": y})
    before = command(f"{ANALYSE} --target y").facts()
    assert before["associated"] == [] and "skewed" in before["finding"]
    far_value, skew = before["warnings"]
    assert "far from all others" in far_value and "--rescale" in skew
    after = command(f"{ANALYSE} --target y --rescale").facts()
    assert after["associated"] == ["t0"] and after["target"] == "log y"
    assert after["warnings"] == [far_value]
    assert "taken in natural logs" in Path("output/report.html").read_text("utf-8")
    command("predict output table.csv sheet.csv --output new.csv --validate check")
    new = pd.read_csv("new.csv")
    assert 0.85 < ((new["lower"] < y) & (y < new["upper"])).mean() < 0.99 and (new["lower"] > 0).all()
    errors = np.log(y / new["prediction"])
    assert facts_in("check")["score"] == pytest.approx(1 - (errors**2).mean() / np.log(y).var())
