"""`analyse` from Python."""

import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import torchlc

from ..command.test_analyse import IDS, NAMES, SHEET, SIGNAL, TABLE


def test_clades_groups_and_what_is_left_out():
    table, y = (
        TABLE.assign(rare=[3] + [0] * 89),
        np.log(TABLE.iloc[:, :3]).mean(axis=1) - np.log(TABLE).mean(axis=1),
    )
    table.iloc[5], y.iloc[6] = 0, np.nan
    lineages = [["Bacteria", "ABCD"[j // 3], name] for j, name in enumerate(table)]
    metadata = pd.DataFrame({"patient_id": np.arange(90) // 2}, IDS)
    with pytest.warns(torchlc.DataWarning, match="subjects seem to repeat"):
        result = torchlc.analyse(
            table, y + SHEET["noise"] / 20, taxonomy=lineages, metadata=metadata, n_subsamples=20
        )
    assert (
        result.members == {"A": NAMES[:3]}
        and "repeat" in result.warnings[0]
        and "<table" in result._repr_html_()
    )
    assert set(result.dropped_samples) == {"s5", "s6"} and list(result.dropped_parts) == ["rare"]
    assert np.corrcoef(result.predict(table[7:]), y[7:])[0, 1] > 0.99


@pytest.mark.slow
def test_the_report_shows_its_names_as_text_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("TORCHLC_REQUIRE_DATA") else pytest.skip)(
            "Install Chromium to run this test."
        )
    torchlc.analyse(TABLE, SHEET["state"], n_subsamples=10).save(tmp_path)
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-first-run",
    ]
    page = subprocess.run(
        [
            browser,
            *flags,
            f"--user-data-dir={tmp_path / 'profile'}",
            "--dump-dom",
            (tmp_path / "report.html").as_uri(),
        ],
        capture_output=True,
        encoding="utf-8",
        timeout=60,
    ).stdout
    assert "<title>state: a log-contrast analysis</title>" in page and "<script" not in page
    assert "higher where state is ill" in page and page.count("<img") == 3


def test_arrays_serve_for_the_table_the_covariates_and_new_data():
    table, site = TABLE.assign(gaps=np.nan).to_numpy(), SHEET["site"].to_numpy()
    metadata = pd.DataFrame({"pair": np.arange(90) // 2})
    result = torchlc.analyse(table, SIGNAL.to_numpy(), site, "pair", metadata=metadata, n_subsamples=10)
    assert (
        set(result.selected) == {"part 0", "part 1"}
        and np.corrcoef(result.predict(table, site), SIGNAL)[0, 1] > 0.9
    )
