"""Predictions that stand alone and say when they are unsure, and output folders that lose nothing."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import torchlc
from torchlc.analysis import folder, output
from torchlc.command import main

from ..problems import normal

RNG = np.random.default_rng(0)
IDS = pd.Index([f"-{row}C" for row in range(70)], name="sample")
TABLE = pd.DataFrame(RNG.poisson(3 * np.exp(RNG.normal(0, 1.2, (70, 16)))), IDS).add_prefix("asv")
GENUS = pd.Series([f"Bacteria;P;C;O;F{part // 2 % 2};G{part // 4}" for part in range(16)], TABLE.columns)
Y = np.log((TABLE["asv0"] + TABLE["asv1"] + 1) / (TABLE["asv4"] + TABLE["asv5"] + 1)).rename("y")
RELEASED = Path(__file__).parents[1] / "_compat/stored/output_1"


@pytest.fixture(scope="module")
def analysis():
    return torchlc.analyse(TABLE, Y, taxonomy=GENUS, rank="genus", n_subsamples=10)


@pytest.fixture
def command(analysis, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(output, "render", lambda *_: "")
    TABLE.to_csv("table.csv"), Y.to_csv("metadata.csv"), analysis.save("output")

    def run(*arguments, code=1):
        assert main(arguments) == code
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("factor", [2, 1 / TABLE.sum(axis=1)])
def test_depth_and_unit_change_no_prediction(analysis, factor):
    assert_close(analysis.predict(TABLE.mul(factor, axis=0)), analysis.predict(TABLE))
    assert (analysis.predict_frame(TABLE)["flag"] == "ok").all()


def test_the_parts_may_come_as_genera_in_rows_or_under_other_ids(analysis):
    expected, genera = analysis.predict(TABLE), analysis.preparation.counts(TABLE)
    assert_close(analysis.predict(genera.T), expected)
    assert_close(analysis.predict(TABLE.add_prefix("new "), taxonomy=GENUS.add_prefix("new ")), expected)
    with pytest.raises(ValueError, match="too many to be absent.*taxonomy="):
        analysis.predict(TABLE.add_prefix("new "), fill_absent=True)


def test_a_sample_that_lacks_what_the_model_needs_gets_no_number(analysis):
    table = TABLE[:3].astype(float)
    table.iloc[0, 0], table.iloc[1] = np.nan, 0
    with pytest.warns(torchlc.DataWarning, match="2 of 3 predictions"):
        frame = analysis.predict_frame(table)
    assert (
        frame["prediction"].isna().tolist() == [True, True, False]
        and "none of the" in frame["reason"].iloc[1]
    )


def test_no_input_and_no_foreign_file_is_replaced(command):
    assert "overwrite" in command("predict", "output", "table.csv", "--output", "./table.csv")
    assert "overwrite" in command("predict", "output", "table.csv", "--output", "output/model.pt")
    analyse = ("analyse", "table.csv", "metadata.csv", "--target", "y")
    Path("report.html").write_text("mine")
    assert "report.html is not as an analysis left it" in command(*analyse, "--output", ".")
    Path("output/selected.csv").write_text("with my notes")
    assert "selected.csv is not as an analysis left it" in command(*analyse)
    assert "is an input" in command("analyse", "output/held_out.csv", "--target", "y")
    assert Path("report.html").read_text() == "mine" and pd.read_csv("table.csv", index_col=0).equals(TABLE)


def test_a_model_is_tied_to_its_result(command):
    shutil.copy(RELEASED / "model.pt", "output")
    assert "is not the model of" in command("predict", "output", "table.csv")
    for content in (b"", b"text", (RELEASED / "model.pt").read_bytes()[:900]):
        Path("output/model.pt").write_bytes(content)
        assert "model.pt is damaged" in command("predict", "output", "table.csv")
    Path("output/result.json").write_text("{")
    assert "result.json is damaged" in command("predict", "output", "table.csv")


def test_runs_into_one_folder_leave_one_whole_result(tmp_path):
    def write(run):
        writers = dict.fromkeys(folder.FILES[:-1], lambda file: file.write_text(str(run)))
        folder.write_folder(
            tmp_path, writers, dict.fromkeys(("version", "finding", "covariates", "reading"), run)
        )

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(40)))
    last = json.loads((tmp_path / "result.json").read_text())["finding"]
    assert {(tmp_path / name).read_text() for name in folder.FILES[:-1]} == {str(last)}


def test_ids_behind_the_guard_against_formulas_are_read_back(command):
    command("predict", "output", "table.csv", "--output", "predictions.csv", code=0)
    assert '"\'-0C"' in Path("predictions.csv").read_text()
    assert list(torchlc.io.read_metadata("predictions.csv").index) == list(IDS)
    assert pd.read_csv("output/held_out.csv")["observed"].to_numpy() == pytest.approx(Y)


def test_absent_parts_are_flagged_by_their_effect_though_outside_the_signature(analysis):
    model = replace(analysis._predictor(), selected=[])
    lacking = TABLE.drop(columns=["asv0", "asv1"])
    with pytest.warns(torchlc.DataWarning, match="absent parts such as"):
        assert (model.frame(lacking, None, None, True)["flag"] == "outside").mean() > 0.8


@pytest.mark.slow
def test_a_gap_in_a_covariate_voids_its_own_sample_alone():
    age = np.random.default_rng(1).normal(size=len(Y))
    analysis = torchlc.analyse(TABLE, Y + age, age, n_subsamples=10)
    with pytest.warns(torchlc.DataWarning, match="no value of a covariate"):
        found = analysis.predict(TABLE[:3].T, [np.nan, *age[1:3]])
    assert found[0].isnan()
    assert_close(found[1:], analysis.predict(TABLE, age)[1:3])


def test_a_few_reads_are_flagged_also_as_proportions(analysis):
    counts = TABLE[:1] * 0
    counts[["asv0", "asv4"]] = 1, 2
    with pytest.warns(torchlc.DataWarning, match="its total is 3,"):
        assert analysis.predict_frame(counts / 3)["flag"].item() == "outside"


def test_logarithms_of_counts_are_flagged():
    deep = pd.DataFrame(np.random.default_rng(1).poisson(np.exp(5 + 1.5 * normal(70, 40).numpy())), IDS)
    deep = deep.add_prefix("asv")
    analysis = torchlc.analyse(
        deep[:50], np.log((deep["asv0"] + 1) / (deep["asv1"] + 1))[:50], n_subsamples=10
    )
    with pytest.warns(torchlc.DataWarning, match="20 of 20 predictions"):
        assert analysis.predict_frame(np.log1p(deep[50:]))["reason"].str.contains("as logarithms").all()
    assert (analysis.predict_frame(deep[50:].div(deep[50:].sum(axis=1), axis=0))["flag"] == "ok").all()
