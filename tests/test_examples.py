"""The examples, run as a user runs them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchlc

from .manual import ROOT


def run(folder, script, *arguments, fails=False):
    command = [sys.executable, ROOT / "examples" / script, *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert bool(done.returncode) == fails and "Traceback" not in done.stderr, done.stderr
    return done.stderr if fails else done.stdout


def test_quickstart(tmp_path, data_root):
    assert "(true " in run(tmp_path, "quickstart.py")
    text = run(tmp_path, "quickstart.py", "--data", "combo")
    assert all(
        word in text for word in ("Converged: True", "Clostridium", "Scale", "Outliers", "gradient in lam")
    )


def test_paper(tmp_path, data_root):
    text = run(tmp_path, "paper.py", "--subsamples", 50)
    assert text.count("7 of the 7 agree") == 4 and "| 0.88 | 0.880 |" in text
    assert len(list(tmp_path.glob("output/*.png"))) == 4


def test_analyse_rebuilds_the_soil_table(tmp_path, data_root):
    folder = Path(data_root) / "pHSoilData"
    files = [folder / "pH_soil" / name for name in ("238_otu_table.biom", "88soils_metadata.txt")]
    text = run(tmp_path, "analyse.py", *files, "--target", "ph", "--min-total", 101, "--drop", "103.BB1")
    rebuilt, expected = (
        pd.read_csv(file, index_col=0) for file in (tmp_path / "output/table.csv", folder / "soilOTUData.csv")
    )
    pd.testing.assert_frame_equal(rebuilt, expected, check_exact=True)
    assert "1137157" in text and "log(" in text and len(list(tmp_path.glob("output/*.png"))) == 3
    assert torchlc.Fit.load(tmp_path / "output/model.pt").predict_counts(expected).shape == (88,)


def test_analyse_classifies_and_names_its_flags(tmp_path):
    data = torchlc.datasets.simulate(80, 12, 2)
    table = pd.DataFrame(data.counts.numpy(), [f"s{i}" for i in range(80)], data.names)
    table.to_csv(tmp_path / "table.csv")
    state = ["ill" if value else "well" for value in data.y + data.X[:, 0] > data.y.median()]
    pd.DataFrame({"state": state}, table.index).to_csv(tmp_path / "metadata.csv")
    arguments = ("analyse.py", "table.csv", "metadata.csv", "--target", "state", "--subsamples", 10)
    assert "--positive" in run(tmp_path, *arguments, fails=True)
    assert "log-odds" in run(tmp_path, *arguments, "--positive", "ill", "--threshold", 1)


@pytest.mark.parametrize("script", ["learn_lambda", "sample_weights", "metabolites"])
def test_learning_examples(tmp_path, data_root, script):
    assert re.search(r"\| \d+\.\d{3} \| [-+]\d+\.\d{3} ± \d", run(tmp_path, f"{script}.py", "--quick"))


def test_the_examples_on_real_outcomes(tmp_path, data_root):
    assert run(tmp_path, "outcomes.py", "--quick").count("Held-out") == 4
    assert float(re.search(r"Mean AUC (\S+),", run(tmp_path, "network.py", "--quick"))[1]) > 75
