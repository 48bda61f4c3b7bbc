"""The shared small studies and sheets of metadata, each with its right result."""

import json
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchlc import io
from torchlc.analysis import output
from torchlc.command import main

pytestmark = pytest.mark.filterwarnings("always::torchlc.DataWarning")
# What must be said, and what must stand in result.json.
ANALYSES = {
    "batch-as-number": ("--categorical", {"signal": False, "covariates": {"batch": list("1234")}}),
    "class-spellings": ("'Yes'", {"n_samples": 60}),
    "donor-as-covariate": ("--groups 'donor'", {"associated": ["Alphia"]}),
    "four-against-four": ("", {"associated": ["Alphia"], "signal": None}),
    "where-comma-space": ("", {"n_samples": 14}),
    "event-true-false": ("", {"signal": True}),
    "r-frame-text-target": ("taken as parts, such as 'Alphia'", {"target": "arm"}),
    "row-number-as-part": ("'X' is a count of the rows", {"signal": False, "n_parts": 8}),
    "outcome-999": ("'999' for 's04', 's08'", {"n_samples": 58, "associated": ["Alphia", "Betella"]}),
    "padded-weeks": ("taken as numbers", {"classes": None}),
    "repeats-in-fish-id": ("--groups 'FishID'", {}),
    "unknown-as-class": ("'unknown' in 4", {"classes": ["control", "case"]}),
}
# What must be said, and how many samples are flagged.
PREDICTIONS = {
    "bdl-depends-on-batch": ("below the detection limit", 0),
    "counts-to-proportions": ("", 0),
    "failed-sample": ("'n01': its total is 2, where", 1),
    "fill-selected-part": ("'Alphia' of the signature is taken as 0", 6),
    "gap-in-unused-part": ("'TiO2'", 1),
    "genus-table": ("", 0),
    "no-signal": ("no signal", 0),
    "other-depth": ("its total is 30,000", 4),
    "other-unit": ("MgO is about 11,000 times above", 4),
    "sparse-single-sample": ("", None),
    "taxa-in-rows": ("", 0),
}


@pytest.fixture(scope="module")
def trained():
    """Several cases have one study, which is analysed once."""
    return {}


@pytest.fixture
def run(data_root, trained, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(output, "render", lambda *_: "")
    folder = Path(data_root).parent / "command-cases"
    cases = json.loads((folder / "expected.json").read_text("utf-8"))
    assert set(cases) == {
        *ANALYSES,
        "eight-cages",
        "folder-ignores-empty",
        "logged-shares",
        *(f"predict-{name}" for name in (*PREDICTIONS, "fill-most-parts")),
    }

    def run_case(name, *more):
        for file in sorted((folder / name).rglob("*")):
            copy = file.relative_to(folder / name)
            if file.is_dir():
                copy.mkdir(exist_ok=True)
            else:
                shutil.copyfile(file, copy)
        if before := cases[name].get("before"):
            key = (before, Path("table.csv").read_bytes(), Path("meta.csv").read_bytes())
            if key in trained:
                shutil.copytree(trained[key], "output")
            else:
                assert main([*before.split(), "--subsamples", 20]) == 0
                trained[key] = tmp_path / "output"
        capsys.readouterr()
        return main([*shlex.split(cases[name]["arguments"]), *more]), capsys.readouterr().err

    return run_case


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.sweep
def test_an_analysis(name, run):
    (code, said), (message, facts) = run(name, "--subsamples", 20), ANALYSES[name]
    found = json.loads(Path("output/result.json").read_text())
    assert code == 0 and message in said and {key: found[key] for key in facts} == facts
    assert name != "class-spellings" or len(found["classes"]) == 2
    assert name != "donor-as-covariate" or "predicts it" not in found["finding"]


@pytest.mark.parametrize("name", PREDICTIONS)
@pytest.mark.sweep
def test_a_prediction(name, run):
    (code, said), (message, n_flagged) = run(f"predict-{name}", "--output", "all.csv"), PREDICTIONS[name]
    found = pd.read_csv("all.csv", index_col=0)
    assert code == 0 and message in said and found["prediction"].notna().all()
    assert n_flagged is None or (found["flag"] == "outside").sum() == n_flagged
    if name != "taxa-in-rows":
        Path("first.csv").write_text("\n".join(Path("new.csv").read_text().splitlines()[:2]))
        assert (
            main(
                [
                    "predict",
                    "output",
                    "first.csv",
                    "--fill-absent",
                    "--empty",
                    "missing",
                    "--output",
                    "one.csv",
                ]
            )
            == 0
        )
        assert pd.read_csv("one.csv", index_col=0)["prediction"].iloc[0] == pytest.approx(
            found["prediction"].iloc[0]
        )


@pytest.mark.parametrize(
    ("name", "message"),
    [("eight-cages", "'cage' determines dx"), ("predict-fill-most-parts", "lacks 10 of the model's 12")],
)
def test_a_refusal_is_one_message(name, message, run):
    code, said = run(name)
    assert code == 1 and message in said and said.count("\n") == 1 and "--groups" not in said


def test_empty_holds_for_a_folder(run):
    assert run("folder-ignores-empty") == (0, "")


def test_logged_shares_are_refused_with_advice_that_keeps_the_direction(run):
    code, said = run("logged-shares")
    assert code == 1 and "logarithms" in said and "--logged 'log10'" in said and "limit" not in said
    assert run("logged-shares", "--logged", "log10", "--subsamples", 20)[0] == 0
    effects = pd.read_csv("output/associations.csv", index_col=0)["effect"]
    assert effects["Alphia"] == pytest.approx(1.69, abs=0.02)


def test_the_sheets_of_metadata(data_root):
    folder = Path(data_root).parent / "metadata-cases"
    for name, case in json.loads((folder / "expected.json").read_text("utf-8")).items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = io.read_metadata(folder / name)
        values = np.where(frame.isna(), None, frame.to_numpy(object)).tolist()
        found = {"index": list(frame.index), "columns": list(frame.columns), "values": values}
        assert {key: found[key] for key in case["result"]} == case["result"], name
