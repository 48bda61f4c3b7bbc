"""The examples, run as a user runs them."""

import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch

import torchlc

from .manual import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, since importing torch would take longer than most examples."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def script_output(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        with warnings.catch_warnings(), torch.random.fork_rng([]):
            warnings.simplefilter("default")
            runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        plt.close("all")
        return capsys.readouterr().out

    return script_output


def test_quickstart(run, data_root):
    assert "(true " in run("quickstart.py")
    text = run("quickstart.py", "--data", "combo")
    assert all(
        word in text for word in ("Converged: True", "selected", "Scale", "Outliers", "gradient in lam")
    )


@pytest.mark.slow
def test_paper(run, tmp_path, data_root):
    text = run("paper.py", "--subsamples", 50)
    assert text.count("7 of the 7 agree") == 4 and "| 0.88 | 0.880 |" in text
    assert len(list(tmp_path.glob("output/*.png"))) == 4


def test_preparing_rebuilds_the_papers_soil_table(data_root):
    folder = Path(data_root) / "pHSoilData"
    table = torchlc.io.read_table(folder / "pH_soil/238_otu_table.biom").drop(index="103.BB1")
    rebuilt = torchlc.Preparation.fit(table, min_total=101).counts(table)
    expected = pd.read_csv(folder / "soilOTUData.csv", index_col=0)
    pd.testing.assert_frame_equal(rebuilt, expected.astype(float), check_exact=True)


@pytest.mark.slow
def test_analyse(run, tmp_path):
    data = torchlc.datasets.simulate(80, 12, 2)
    table = pd.DataFrame(data.counts.numpy(), [f"s{i}" for i in range(80)], data.names)
    table.to_csv(tmp_path / "table.csv")
    pd.DataFrame({"level": data.y}, table.index).to_csv(tmp_path / "metadata.csv")
    with pytest.raises(SystemExit, match="0"):
        run("analyse.py", "table.csv", "metadata.csv", "--target", "level", "--subsamples", 10)
    assert (tmp_path / "output/report.html").exists()


@pytest.mark.parametrize("script", ["learn_lambda", "sample_weights"])
@pytest.mark.slow
def test_learning_examples(run, data_root, script):
    assert re.search(r"\| \d+\.\d{3} \| [-+]\d+\.\d{3} ± \d", run(f"{script}.py", "--quick"))


@pytest.mark.slow
def test_the_examples_on_real_outcomes(run, data_root):
    assert run("outcomes.py", "--quick").count("Held-out") == 4
    assert float(re.search(r"Mean AUC (\S+),", run("network.py", "--quick"))[1]) > 75


@pytest.mark.slow
def test_metabolites(run, tmp_path, data_root):
    assert re.search("The table predicts (1\\d|20) of 20 outcomes", run("metabolites.py", "--quick"))
    assert 'id="heat-map"' in (tmp_path / "output/metabolites/report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "finding"),
    [
        ("intervals", r"jackknife\+ holds (7[5-9]|8)"),
        ("shared_parts", r"Shared genera: held-out R² 0\.\d"),
        ("trial", "the change in .* less that in"),
        ("unrolling", r"10 iterations: error \d"),
        ("deploy", r"from ONNX: test error 0\.\d"),
    ],
)
def test_the_gallerys_scripts_draw_their_pictures(run, tmp_path, data_root, script, finding):
    assert re.search(finding, run(f"{script}.py", "--quick"))
    assert (tmp_path / f"output/{script}.png").exists() and (ROOT / f"docs/images/{script}.png").exists()
