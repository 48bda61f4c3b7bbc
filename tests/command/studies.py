"""Small studies as files, and the command as a user runs it."""

import json
import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchlc.command import main


@dataclass
class Run:
    code: int
    printed: str
    said: str

    def facts(self, folder="output"):
        assert self.code == 0, self.said
        return facts_in(folder)


def facts_in(folder):
    return json.loads(Path(folder, "result.json").read_text("utf-8"), parse_constant=pytest.fail)


def write(table, sheet=None, prefix=""):
    table.rename_axis("sample").to_csv(f"{prefix}table.csv")
    if sheet is not None:
        pd.DataFrame(sheet, table.index).rename_axis("sample").to_csv(f"{prefix}sheet.csv")


def runner(tmp_path, monkeypatch, capsys):
    """For a fixture: runs a line of the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        capsys.readouterr()
        arguments = shlex.split(line)
        code = main([*arguments, "--subsamples", 10] if arguments[0] == "analyse" else arguments)
        return Run(code, *capsys.readouterr())

    return run


def metabolites(table, seed=0):
    """Acetate follows t0 over t1, butyrate t2 over t3, and the others nothing."""
    logs = np.random.default_rng(seed).normal(9, 0.2, (len(table), 5))
    logs[:, :2] += np.log(table[["t0", "t2"]].to_numpy() / table[["t1", "t3"]].to_numpy())
    return pd.DataFrame(
        np.exp(logs).round(), table.index, ["acetate", "butyrate", "cholate", "indole", "lactate"]
    )
