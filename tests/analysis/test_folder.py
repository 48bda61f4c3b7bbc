"""An output folder stays private, and comes through a run that was killed."""

import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from torchlc.analysis import folder

FIRST, SECOND = ("report.html", "model.pt", "selected.csv"), ("report.html", "model.pt", "intervals.csv")


def write(place, run, names):
    writers = dict.fromkeys(names, lambda file: file.write_text(run))
    folder.write_folder(place, writers, dict.fromkeys(("version", "finding", "covariates", "reading"), run))


def assert_whole(place, run, names):
    assert sorted(os.listdir(place)) == sorted([*names, "result.json"])
    assert {(place / name).read_text() for name in names} == {run}
    assert json.loads((place / "result.json").read_text())["finding"] == run


def interrupt(place, n_renames):
    replace, done = Path.replace, []

    def counted(file, target):
        if len(done) == n_renames:
            raise KeyboardInterrupt
        done.append(replace(file, target))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", counted)
        write(place, "second", SECOND)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no modes.")
def test_a_rerun_keeps_the_modes(tmp_path):
    write(tmp_path, "first", FIRST)
    for file in tmp_path.iterdir():
        file.chmod(0o640 if file.name == "report.html" else 0o600)
    write(tmp_path, "second", SECOND)
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in tmp_path.iterdir()}
    assert modes == {"report.html": 0o640, "model.pt": 0o600, "intervals.csv": 0o600, "result.json": 0o600}


@pytest.mark.parametrize("is_rerun", [False, True])
@pytest.mark.parametrize("n_renames", range(4))
def test_the_next_run_finishes_the_renames(tmp_path, n_renames, is_rerun):
    if is_rerun:
        write(tmp_path, "first", FIRST)
    interrupt(tmp_path, n_renames)
    folder.check_folder(tmp_path)
    assert_whole(tmp_path, "second", SECOND)


def test_mending_replaces_no_file_that_was_edited_since(tmp_path):
    write(tmp_path, "first", FIRST)
    interrupt(tmp_path, 1)
    (tmp_path / "selected.csv").write_text("with my notes")
    with pytest.raises(ValueError, match="selected.csv is not as an analysis left it"):
        folder.check_folder(tmp_path)
    assert (tmp_path / "selected.csv").read_text() == "with my notes"


@pytest.mark.slow
def test_a_run_that_was_killed_while_writing_is_cleared_away(tmp_path):
    write(tmp_path, "first", FIRST)
    script = (
        "import os, pathlib, sys; from torchlc.analysis.folder import write_folder;"
        "write_folder(pathlib.Path(sys.argv[1]), {'model.pt': lambda file: os._exit(9)}, {})"
    )
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2])
    assert killed.returncode == 9 and len(os.listdir(tmp_path)) == 5
    folder.check_folder(tmp_path)
    assert_whole(tmp_path, "first", FIRST)


def test_the_next_run_clears_what_a_kill_left_of_a_single_file(tmp_path):
    file, places = tmp_path / "predictions.csv", []
    folder.replace_file(file, lambda staged: (places.append(staged), staged.write_text("first")))
    places[0].parent.mkdir()
    places[0].write_text("half")
    folder.replace_file(file, lambda staged: staged.write_text("second"))
    assert os.listdir(tmp_path) == [file.name] and file.read_text() == "second"


@pytest.mark.skipif(sys.platform == "win32", reason="It has no plain links.")
def test_a_link_that_leads_nowhere_is_refused_before_the_work(tmp_path):
    (tmp_path / "output").symlink_to("gone")
    with pytest.raises(ValueError, match="leads nowhere"):
        folder.check_folder(tmp_path / "output")
