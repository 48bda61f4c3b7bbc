"""What Windows does by its own documentation, acted out on any system."""

import io
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc.analysis.folder import check_folder, replace_file, write_folder
from torchlc.command import main

from .problems import small


@pytest.mark.parametrize("penalty", ["l1", torchlc.GroupL2(np.arange(40) // 4)])
def test_numpy_1_makes_int32(penalty, monkeypatch):
    def results():
        X, y = small(12, 40)
        fit = torchlc.solve(X, y.requires_grad_(), [0.3, 0.4], penalty=penalty)
        path = torchlc.path(X, y, n_lams=4, min_ratio=0.5, penalty=penalty)
        return torch.autograd.grad(fit.coef.square().sum(), y), path.coef

    def narrow(*arguments, **options):
        values = arange(*arguments, **options)
        return values.astype(np.int32) if values.dtype == np.int64 and "dtype" not in options else values

    expected = results()
    arange = np.arange
    monkeypatch.setattr(np, "arange", narrow)
    assert_close(results(), expected)


def test_redirected_output_is_utf8(tmp_path, monkeypatch):
    table = pd.DataFrame([[1, 2, 3], [4, 5, 0]], ["s1", "s2"], ["a", "b", "c"]).rename_axis("sample")
    table.to_csv(tmp_path / "table.csv")
    pd.DataFrame({"β": ["x", "y"]}, table.index).to_csv(tmp_path / "sheet.csv")
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["inspect", tmp_path / "table.csv", tmp_path / "sheet.csv"]) == 0
    assert "β" in stream.buffer.getvalue().decode("utf-8")


def test_output_is_written_without_tempfile(tmp_path, monkeypatch):
    """It can hang where writing is denied, and its folders are for their owner alone."""
    monkeypatch.setattr(tempfile, "_get_candidate_names", pytest.fail)
    monkeypatch.setattr(tempfile, "TemporaryFile", pytest.fail)
    check_folder(tmp_path / "output")
    write_folder(tmp_path / "output", {"report.html": lambda file: file.write_text("a")}, {})
    replace_file(tmp_path / "new.csv", lambda file: file.write_text("b"))
    assert {file.name for file in tmp_path.rglob("*")} == {"output", "report.html", "result.json", "new.csv"}
