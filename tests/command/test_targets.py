"""The file of --targets, in the forms that labs deliver."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchlc.analysis.many.outcomes import read_outcomes
from torchlc.command import analyse

from ..inference.associations.tables import counts_with
from .studies import metabolites, write

pytestmark = pytest.mark.filterwarnings("always::torchlc.DataWarning")
TABLE = counts_with(np.zeros(40), 8, noise=1.0)[0]
LEVELS = metabolites(TABLE)


@pytest.fixture
def read(command, monkeypatch):
    """The outcomes as they reach the analysis, its other arguments, and what was said on the way."""
    seen = {}

    def stop(table, Y, **options):
        seen.update(options, Y=read_outcomes(Y, table.index, [])[0])
        raise KeyboardInterrupt

    monkeypatch.setattr(analyse, "analyse_many", stop)
    write(TABLE)

    def run(flags):
        seen.clear()
        said = command(f"analyse table.csv {flags}").said
        return seen.get("Y"), seen, said

    return run


def as_biom():
    import biom

    with biom.util.biom_open("levels.biom", "w") as file:
        biom.Table(LEVELS.T.to_numpy(), LEVELS.columns, LEVELS.index).to_hdf5(file, "a test")
    return "levels.biom"


def as_workbook(flag):
    with pd.ExcelWriter("levels.xlsx") as book:
        pd.DataFrame({"note": ["made up"]}).to_excel(book, sheet_name="About")
        LEVELS.rename_axis("sample").to_excel(book, sheet_name="Peak areas")
    return f"levels.xlsx {flag} 'Peak areas'"


def as_peaks():
    peaks = LEVELS.T.add_suffix(".mzML Peak area").rename_axis("row ID")
    peaks.insert(0, "row m/z", np.linspace(60, 400, 5))
    peaks.insert(1, "row retention time", np.linspace(1, 9, 5))
    peaks.to_csv("levels.csv")
    return "levels.csv --strip-suffix '.mzML Peak area'"


def as_stacked():
    lines = [
        ["", "", "BOX", *range(40)],
        ["", "", "CLIENT ID", *LEVELS.index],
        ["Order", "Compound", "Group", *"ab" * 20],
    ]
    lines += [[k, name, "", *LEVELS[name]] for k, name in enumerate(LEVELS)]
    pd.DataFrame(lines).to_csv("levels.csv", header=False, index=False)
    return "levels.csv"


def both_in_columns():
    TABLE.T.to_csv("table.csv")
    LEVELS.T.to_csv("levels.csv")
    return "levels.csv"


def as_long():
    LEVELS.rename_axis("sample").reset_index().melt("sample", var_name="feature").to_csv(
        "levels.csv", index=False
    )
    return "levels.csv"


FORMS = {
    "BIOM": as_biom,
    "--sheet": lambda: as_workbook("--sheet"),
    "--targets-sheet": lambda: as_workbook("--targets-sheet"),
    "peaks": as_peaks,
    "stacked": as_stacked,
    "both in columns": both_in_columns,
    "long": as_long,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_outcomes(form, read):
    found, _, said = read(f"--targets {FORMS[form]()}")
    assert found is not None, said
    pd.testing.assert_frame_equal(found, LEVELS, check_names=False)
    assert "Only" not in said


def test_a_refusal_names_the_targets_own_flag(read):
    as_workbook("")
    assert "Choose one with --targets-sheet" in read("--targets levels.xlsx")[2]
    as_peaks()
    assert "--strip-suffix '.mzML Peak area'" in read("--targets levels.csv")[2]


@pytest.mark.parametrize(
    ("cell", "flags", "expected"),
    [
        ("ND", "", 0),
        ("ND", "--targets-empty missing", np.nan),
        ("<LOD", "", 0),
        ("N/F", "", 0),
        ("<10", "", 6.5),
        ("", "", np.nan),
        ("", "--empty zero", 0),
        ("", "--empty zero --targets-empty missing", np.nan),
        ("#DIV/0!", "", np.nan),
    ],
)
def test_cells_without_a_number(cell, flags, expected, read):
    levels = LEVELS.astype(int).astype(object)
    levels.iloc[:15, 0] = cell
    levels.rename_axis("sample").to_csv("levels.csv")
    found, _, _ = read(f"--targets levels.csv {flags}")
    np.testing.assert_array_equal(found["acetate"], np.r_[np.full(15, expected), LEVELS["acetate"][15:]])


def test_among_logs_what_was_not_detected_is_the_lowest(read):
    levels = np.log(LEVELS / 10_000).astype(object)
    levels.iloc[0, 0] = "n.d."
    levels.rename_axis("sample").to_csv("levels.csv")
    found, _, said = read("--targets levels.csv")
    assert found["acetate"].iloc[0] == found["acetate"].iloc[1:].min() < 0 and "'n.d.'" in said


def test_subjects_names_that_repeat_and_a_total_row_are_taken_as_in_metadata(read):
    levels = LEVELS.assign(person=[f"{k // 2:03}" for k in range(40)]).rename(columns={"indole": "cholate"})
    text = levels.rename_axis("sample").to_csv()
    Path("levels.csv").write_text(text + "Total,1,2,3,4,5,\n")
    found, options, _ = read("--targets levels.csv --groups person")
    assert (
        list(found) == ["acetate", "butyrate", "cholate (1)", "cholate (2)", "lactate"] and len(found) == 40
    )
    assert options["groups"].iloc[-1] == "019"


@pytest.mark.slow
def test_samples_without_any_outcome_are_left_out_and_each_sentence_stands_once(command):
    levels = LEVELS.astype(object)
    levels.iloc[2] = 0
    levels.iloc[7] = "<LOD"
    write(TABLE)
    levels.rename_axis("sample").to_csv("levels.csv")
    run = command("analyse table.csv --targets levels.csv")
    assert set(run.facts()["predictable"]) == {"acetate", "butyrate"} and "'s2', 's7'" in run.said
    page = Path("output/report.html").read_text("utf-8")
    assert "2 were left out for a failed measurement" in page and "since it is skewed" not in page
