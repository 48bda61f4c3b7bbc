"""`torchlc analyse`, from files to a report."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchlc.analysis import output
from torchlc.command import main
from torchlc.fitting.torch_engine import engine as torch_engine

RNG, IDS = np.random.default_rng(0), [f"s{index}" for index in range(90)]
NAMES = ["=1+1", "<script>document.title='run'</script>", *(f"taxon {index}" for index in range(8))]
TABLE = pd.DataFrame(
    RNG.poisson(300 * np.exp(RNG.normal(size=(90, 10)))) + 1, pd.Index(IDS, name="sample"), NAMES
)
SIGNAL = np.log(TABLE.iloc[:, 0] / TABLE.iloc[:, 1]) + RNG.normal(0, 0.3, 90)
SHEET = pd.DataFrame(
    {
        "level": SIGNAL,
        "state": np.where(SIGNAL > 0, "ill", "well"),
        "stage": np.array(["a", "b", "c"])[np.digitize(SIGNAL, [-0.6, 0.6])],
        "count": RNG.poisson(3 * np.exp(SIGNAL / 2)),
        "time": RNG.exponential(np.exp(-SIGNAL)),
        "died": 1 * (RNG.random(90) < 0.8),
        "noise": RNG.normal(size=90),
        "site": RNG.choice(["north", "south"], 90),
    }
)
FLAGS = {
    "level": ["--covariates", "site"],
    "state": [],
    "stage": [],
    "count": ["--loss", "poisson"],
    "time": ["--event", "died"],
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv"), SHEET.to_csv("metadata.csv")

    def run(*arguments, code=0):
        assert main(arguments) == code, capsys.readouterr().err
        return capsys.readouterr()[bool(code)]

    return run


def analyse(command, target, *flags, **options):
    return command(
        "analyse", "table.csv", "metadata.csv", "--target", target, "--subsamples", 10, *flags, **options
    )


# The other columns of the sheet do go with both.
@pytest.mark.filterwarnings("ignore:.*goes with both")
@pytest.mark.parametrize("target", FLAGS)
@pytest.mark.sweep
def test_each_outcome_goes_from_files_to_a_report_and_to_new_predictions(command, target):
    analyse(command, target, *FLAGS[target])
    facts, page = (
        json.loads(Path("output/result.json").read_text()),
        Path("output/report.html").read_text("utf-8"),
    )
    assert (
        set(facts["selected"][:2]) == set(NAMES[:2])
        and len(facts["selected"]) <= 3
        and facts["signal"]
        and min(facts["held_out"].values()) > facts["held_out_without_parts"] + 0.2
    )
    assert "<script" not in page and "&lt;script&gt;" in page and not re.search("(src|href)=.(?!data:)", page)
    assert f"--target {target}" in page and '"\'=1+1"' in Path("output/selected.csv").read_text()
    TABLE.iloc[::-1, ::-1].T.rename_axis("taxon").to_csv("new.csv")
    command("predict", "output", "new.csv", "metadata.csv", "--output", "new-predictions.csv")
    predicted = pd.read_csv("new-predictions.csv", index_col=0)
    predicted = predicted.drop(columns=["lower", "upper"], errors="ignore").iloc[:, -3]
    assert list(predicted.index) == IDS[::-1] and predicted.corr(SIGNAL, method="spearman") > 0.9


@pytest.mark.slow
def test_where_picks_samples_and_the_report_leads_with_the_parts_that_change(command):
    SHEET.assign(age=SHEET["noise"].where(np.arange(90) % 4 > 0)).to_csv("metadata.csv")
    text = analyse(command, "stage", "--where", "stage=a,c", "--covariates", "age", "--cohorts", "site")
    facts, page = (
        json.loads(Path("output/result.json").read_text()),
        Path("output/report.html").read_text("utf-8"),
    )
    assert (
        facts["classes"] == ["a", "c"]
        and set(facts["associated"]) == set(NAMES[:2])
        and not facts["reference"]
    )
    assert set(facts["held_out_by_cohort"]) == {"north", "south"}
    assert list(facts["dropped_samples"].values()).count("--where") == (SHEET["stage"] == "b").sum()
    assert "samples were left out" in text and page.index("samples were left out") < page.index(
        "The parts that change"
    )
    assert page.index("The parts that change") < page.index("A signature that") < page.index("The covariates")
    held_out = pd.read_csv("output/held_out.csv", index_col=0)
    assert (held_out["observed"] == SHEET["stage"][held_out.index]).all()
    assert (
        "lower" not in pd.read_csv("output/selected.csv")
        and len(pd.read_csv("output/associations.csv")) == 10
    )
    assert "--where names 'x'" in analyse(command, "stage", "--where", "stage=a,x", code=1)


@pytest.mark.slow
def test_the_command_runs_on_the_kernels(command, monkeypatch):
    monkeypatch.setenv("TORCHLC_ENGINE", "auto")
    monkeypatch.setattr(torch_engine, "fit", lambda *_: pytest.fail("The torch engine was called."))
    analyse(command, "level", *FLAGS["level"])


@pytest.mark.slow
def test_noise_is_no_signal_and_a_failed_run_leaves_the_report_whole(command, monkeypatch):
    assert analyse(command, "noise").startswith("No signal")
    before = {file.name: file.read_bytes() for file in Path("output").iterdir()}
    assert json.loads(before["result.json"])["selected"] == []
    monkeypatch.setattr(output, "write_csv", lambda *_: open("no/such/folder", "w"))  # noqa: SIM115
    assert "No such file" in analyse(command, "level", code=1)
    assert {file.name: file.read_bytes() for file in Path("output").iterdir()} == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["levle"], "Did you mean 'level'"),
        (["state", "--positive", "sick"], "positive must be one of"),
        (["state", "--loss", "ls"], "holds classes"),
        (["time", "--event", "count"], "code other than 0 and 1"),
        (["level", "--tree", "no.tre"], "no.tre: No such file"),
        (["level", "--output", "table.csv"], "which is a file"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_1(command, flags, message):
    assert message in (said := analyse(command, *flags, code=1)) and said.count("\n") == 1


@pytest.mark.filterwarnings("ignore::torchlc.DataWarning")
@pytest.mark.slow
def test_one_sheet_of_oxides_and_its_inspection(command, data_root):
    files = [Path(data_root).parent / "file-cases" / name for name in ("oxides.csv", "oxides-metadata.csv")]
    pd.concat([pd.read_csv(file, index_col=0) for file in files], axis=1).to_csv("sheet.csv")
    command("analyse", "sheet.csv", "--target", "T")
    assert set(json.loads(Path("output/result.json").read_text())["selected"]) == {"MgO", "FeO"}
    assert len(command("predict", "output", files[0]).splitlines()) == 61
    assert "60 samples" in (text := command("inspect", *files)) and "6 parts: 'SiO2'" in text


@pytest.mark.filterwarnings("default:.*all its other numbers are taken as parts")
@pytest.mark.parametrize("samples", ["rows", "columns"])
@pytest.mark.slow
def test_the_target_says_which_way_an_unlabelled_sheet_runs(command, samples):
    sheet = TABLE.join(SHEET["level"]).rename_axis(None)
    (sheet if samples == "rows" else sheet.T).to_csv("sheet.csv")
    command("analyse", "sheet.csv", "--target", "level", "--subsamples", 10)
    assert "all its other numbers are taken as parts" in Path("output/report.html").read_text("utf-8")
    assert set(json.loads(Path("output/result.json").read_text())["selected"][:2]) == set(NAMES[:2])
    command("predict", "output", "sheet.csv", "--output", "predictions.csv")
    assert list(pd.read_csv("predictions.csv", index_col=0).index) == IDS
