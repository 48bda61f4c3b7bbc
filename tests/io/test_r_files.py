"""R's data frames, lists and SummarizedExperiments."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rdata

from torchlc import DataWarning, io
from torchlc.io.formats import r_objects

from .test_file_cases import FRAME, assert_table, outcome

PARTS = FRAME.reset_index(drop=True)


@pytest.mark.parametrize(
    "first", [{"SampleID": [7.0, 3, 5]}, {"mouse": ["a", "b", "c"]}, {"id": [11.0, 12, 13]}]
)
def test_a_data_frame_is_read_as_its_csv_is(tmp_path, first):
    sheet = pd.concat([pd.DataFrame(first), PARTS.assign(arm=["x", "y", "x"])], axis=1)
    rdata.write_rds(tmp_path / "sheet.rds", sheet)
    sheet.to_csv(tmp_path / "sheet.csv", index=False, float_format="%g")
    for reader in (io.read_table, io.read_metadata):
        found, expected = (
            outcome(reader, tmp_path / f"sheet.{end}", samples="rows") for end in ("rds", "csv")
        )
        pd.testing.assert_frame_equal(found[0], expected[0])
        assert found[1].replace(".rds", ".csv") == expected[1]


@pytest.mark.parametrize("name", ["X", "...1", "Unnamed: 0"])
def test_row_numbers_are_no_part(tmp_path, name):
    rdata.write_rds(tmp_path / "sheet.rds", FRAME.assign(**{name: [3.0, 1, 2]}))
    with pytest.warns(DataWarning, match="a count of the rows"):
        assert_table(io.read_table(tmp_path / "sheet.rds", "rows"))


def test_of_several_tables_the_one_that_is_taken_is_named(tmp_path):
    small = FRAME.iloc[:2, :2]
    rdata.write_rda(file := tmp_path / "all.rda", {"lake": {"x": FRAME}, "sea": {"x": small}})
    with pytest.warns(DataWarning, match=r"'x' is taken, and not 'sea\$x'.*sheet="):
        assert_table(io.read_table(file, "rows"))
    for sheet in ("sea", "sea$x"):
        assert_table(io.read_table(file, "rows", sheet=sheet), small)


def test_a_summarized_experiment_with_a_sparse_assay(write, monkeypatch):
    def bioconductor_frame(names, **columns):
        listed = {name: np.array(cells) for name, cells in columns.items()}
        return SimpleNamespace(rownames=names, nrows=np.array([2]), listData=listed)

    null = "\x01NULL\x01"
    counts = SimpleNamespace(i=[0, 1, 1], p=[0, 2, 3], x=[5.0, 3, 7], Dim=[2, 2], Dimnames=[None, None])
    experiment = SimpleNamespace(
        assays=SimpleNamespace(data=SimpleNamespace(listData={"clr": np.eye(2), "counts": counts})),
        colData=bioconductor_frame(np.array(["ka", "kb"]), ph=[6.5, 7.0]),
        elementMetadata=bioconductor_frame(null, Kingdom=["B", "B"], Phylum=["X", "Y"]),
        NAMES=np.array(["f1", "f2"]),
    )
    monkeypatch.setattr(r_objects, "parse", lambda _: experiment)
    file = write(b"X\n\0\0")
    with pytest.warns(DataWarning, match="'counts' is taken, and not 'clr'"):
        assert io.read_table(file).to_dict("index") == {"ka": {"f1": 5, "f2": 3}, "kb": {"f1": 0, "f2": 7}}
    assert io.read_metadata(file).to_dict() == {"ph": {"ka": 6.5, "kb": 7.0}}
    assert io.read_taxonomy(file)["phylum"].to_dict() == {"f1": "X", "f2": "Y"}


def test_mias_tree_summarized_experiment(data_root):
    file = Path(data_root, "users-files/Tengeler2020.rda")
    table, metadata, taxonomy = io.read_table(file), io.read_metadata(file), io.read_taxonomy(file)
    assert table.shape == (27, 151) and table.loc["A110", "Bacteroides"] == 17722
    assert list(metadata.index) == list(table.index) and metadata.loc["A110", "patient_status"] == "ADHD"
    assert metadata.shape[1] == 4 and list(taxonomy.index) == list(table.columns)
    assert taxonomy.loc["Akkermansia", "phylum"] == "Verrucomicrobia"
