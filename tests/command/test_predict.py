"""Where `torchlc predict` writes, and what it remembers of the reading."""

import os
import shutil
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchlc.analysis import output
from torchlc.command import main

pytestmark = pytest.mark.filterwarnings("always::torchlc.DataWarning")
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="It has no modes, pipes or plain links.")

RNG = np.random.default_rng(0)
IDS = pd.Index([f"s{row}" for row in range(40)], name="sample")
COUNTS = pd.DataFrame(RNG.poisson(20 * np.exp(RNG.normal(0, 1.2, (40, 8)))), IDS).add_prefix("asv")
Y = np.log((COUNTS["asv0"] + 1) / (COUNTS["asv4"] + 1)).rename("y")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(place := tmp_path_factory.mktemp("study"))
        patch.setattr(output, "render", lambda *_: "")
        COUNTS.to_csv("counts.csv"), np.log2(COUNTS + 1).to_csv("logs.csv"), Y.to_csv("y.csv")
        command = "analyse logs.csv y.csv --target y --logged log2+1 --subsamples 10"
        assert main(command.split()) == 0
    return place


@pytest.fixture
def predict(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(study, tmp_path / "study"))

    def run(flags, table="logs.csv", code=0):
        assert main(["predict", "output", table, *flags.split()]) == code
        said = capsys.readouterr()
        return said.err if code else said.out

    return run


def test_the_logarithm_is_remembered_and_not_undone_on_counts(predict):
    assert predict("") == predict("--logged no", "counts.csv")
    assert "pass --logged 'no'" in predict("", "counts.csv", code=1)


@on_posix
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_is_written_through_and_the_mode_stays(predict, link):
    Path("private.csv").touch(0o600)
    link("private.csv", "link.csv")
    predict("--output link.csv")
    assert Path("link.csv").samefile("private.csv") and Path("private.csv").read_text() == predict("")
    assert stat.S_IMODE(os.stat("private.csv").st_mode) == 0o600


@on_posix
def test_a_named_pipe_gets_the_predictions(predict):
    os.mkfifo("pipe")
    # With both ends held open, a failure cannot leave the reader waiting.
    held = os.open("pipe", os.O_RDWR)
    with open("pipe") as stream, ThreadPoolExecutor(1) as pool:
        received = pool.submit(stream.read)
        try:
            predict("--output pipe")
        finally:
            os.close(held)
        assert received.result() == predict("") and Path("pipe").is_fifo()


@on_posix
@pytest.mark.parametrize("name", ["other/model.pt", "other/held_out.csv", "link", "moved.pt"])
def test_no_other_analysis_is_overwritten(predict, name):
    shutil.copytree("output", "other"), shutil.copy("output/model.pt", "moved.pt")
    os.symlink("other/result.json", "link")
    before = Path(name).read_bytes()
    assert "would overwrite" in predict(f"--output {name}", code=1) and Path(name).read_bytes() == before


def test_a_folder_that_was_left_between_two_renames_predicts(predict):
    expected = predict("")
    (staging := Path("output/.torchlc-staging-killed")).mkdir()
    Path("output/result.json").rename(staging / "result.json")
    assert predict("") == expected and not staging.exists()


@pytest.mark.parametrize(("package", "extra"), [("pandas", "report"), ("rdata", "report,formats")])
def test_a_missing_package_is_answered_with_the_extra(predict, monkeypatch, package, extra):
    Path("table.rds").write_bytes(b"X\n\0\0")
    monkeypatch.setitem(sys.modules, package, None)
    said = predict("", "table.rds", code=1)
    assert f"needs {package}" in said and f'pip install "torchlc[{extra}]"' in said


@on_posix
def test_a_link_to_itself_is_not_replaced(predict):
    os.symlink("loop", "loop")
    assert "in a circle" in predict("--output loop", code=1) and Path("loop").is_symlink()
