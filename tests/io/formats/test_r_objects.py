"""R's data frames, lists and SummarizedExperiments."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torchlc import DataWarning, io
from torchlc.io.formats import r_objects

from ..r_writing import write_rda, write_rds
from ..test_file_cases import FRAME, assert_table, outcome

PARTS = FRAME.reset_index(drop=True)


@pytest.mark.parametrize(
    "first", [{"SampleID": [7.0, 3, 5]}, {"mouse": ["a", "b", "c"]}, {"id": [11.0, 12, 13]}]
)
def test_a_data_frame_is_read_as_its_csv_is(tmp_path, first):
    sheet = pd.concat([pd.DataFrame(first), PARTS.assign(arm=["x", "y", "x"])], axis=1)
    write_rds(tmp_path / "sheet.rds", sheet)
    sheet.to_csv(tmp_path / "sheet.csv", index=False, float_format="%g")
    for reader in (io.read_table, io.read_metadata):
        found, expected = (
            outcome(reader, tmp_path / f"sheet.{end}", samples="rows") for end in ("rds", "csv")
        )
        pd.testing.assert_frame_equal(found[0], expected[0])
        assert found[1].replace(".rds", ".csv") == expected[1]


@pytest.mark.parametrize("name", ["X", "...1", "Unnamed: 0"])
def test_row_numbers_are_no_part(tmp_path, name):
    write_rds(tmp_path / "sheet.rds", FRAME.assign(**{name: [3.0, 1, 2]}))
    with pytest.warns(DataWarning, match="a count of the rows"):
        assert_table(io.read_table(tmp_path / "sheet.rds", "rows"))


def test_of_several_tables_the_one_that_is_taken_is_named(tmp_path):
    small = FRAME.iloc[:2, :2]
    write_rda(file := tmp_path / "all.rda", {"lake": {"x": FRAME}, "sea": {"x": small}})
    with pytest.warns(DataWarning, match=r"'x' is taken, and not 'sea\$x'.*sheet="):
        assert_table(io.read_table(file, "rows"))
    for sheet in ("sea", "sea$x"):
        assert_table(io.read_table(file, "rows", sheet=sheet), small)


def test_a_larger_matrix_of_memberships_is_not_taken_for_the_counts(tmp_path):
    clades = pd.DataFrame(np.tri(20)).rename(index="part{}".format, columns="clade{}".format)
    write_rda(file := tmp_path / "all.rda", {"A": clades, "x": FRAME})
    with pytest.warns(DataWarning, match="'x' is taken, and not 'A'"):
        assert_table(io.read_table(file, "rows"))


@pytest.mark.slow
def test_central_park_gives_its_counts_and_not_its_tree(data_root):
    with pytest.warns(DataWarning, match="'x' is taken, and not 'A'"):
        assert io.read_table(f"{data_root}/CentralPark/cps_pH_processed.RDS").shape == (580, 3379)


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
    monkeypatch.setattr(r_objects, "parse", lambda *_: experiment)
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


COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(50, (12, 3)).astype(float), columns=["Aa", "Bb", "Cc"])
IDS, ARMS = [f"m{k}" for k in range(12)], ["x"] * 6 + ["y"] * 6


@pytest.mark.parametrize(
    "first",
    [
        {"X": [78.0, 420, 3, 99, 250, 17, 301, 64, 180, 5, 333, 41]},
        {"mouse": [4711.0, 3822, *range(900, 800, -10)]},
        {"lfd": np.arange(101.0, 113)},
    ],
)
def test_numbers_that_name_the_rows_are_no_part(tmp_path, first):
    write_rds(file := tmp_path / "sheet.rds", pd.concat([pd.DataFrame(first), COUNTS], axis=1))
    table, said = outcome(io.read_table, file, samples="rows")
    assert table.to_dict("list") == COUNTS.to_dict("list") and repr(*first) in said


def vector(kind, *cells, classes=None):
    """In R's ASCII format, for what rdata cannot write."""
    head = [kind + (768 if classes else 0), len(cells), *cells]
    return [*head, *attribute("class", texts(*classes)), 254] if classes else head


def texts(*cells):
    return [16, len(cells), *(item for cell in cells for item in (262153, len(cell), cell))]


def attribute(name, value):
    return [1026, 1, 262153, len(name), name, *value]


@pytest.mark.parametrize("is_factor", [False, True])
def test_an_outcome_with_names_is_matched_by_them(write, is_factor):
    matrix = [14 + 512, 6, 5, 7, 3, 1, 2, 4, *attribute("dim", vector(13, 2, 3))]
    matrix += [*attribute("dimnames", [19, 2, *texts("ka", "kb"), *texts("Aa", "Bb", "Cc")]), 254]
    factor = [13 + 768, 2, 2, 1, *attribute("levels", texts("x", "y")), *attribute("class", texts("factor"))]
    arm = factor if is_factor else [16 + 512, *texts("y", "x")[1:]]
    lines = ["A", 2, 262656, 131840, 19 + 512, 2, *matrix, *arm, *attribute("names", texts("kb", "ka")), 254]
    lines += [*attribute("names", texts("otu", "arm")), 254, ""]
    assert io.read_metadata(write("\n".join(map(str, lines))))["arm"].to_dict() == {"ka": "x", "kb": "y"}


def test_dates_are_no_parts_and_stay_numbers_in_the_metadata(write):
    lines = ["A", 2, 262656, 131840, 19 + 768, 4, *vector(14, 5, 7), *vector(14, 3, 1)]
    lines += vector(14, 18263, "NA", classes=["Date"]) + vector(14, 90000, 93600, classes=["POSIXct"])
    lines += attribute("names", texts("Aa", "Bb", "day", "at")) + attribute("class", texts("data.frame"))
    lines += [*attribute("row.names", texts("ka", "kb")), 254, ""]
    file = write("\n".join(map(str, lines)))
    assert outcome(io.read_table, file, samples="rows")[0].to_dict("list") == {"Aa": [5, 7], "Bb": [3, 1]}
    metadata = io.read_metadata(file)
    assert metadata.loc["ka", ["day", "at"]].tolist() == [18263, 90000]
    assert pd.isna(metadata.loc["kb", "day"])


@pytest.mark.parametrize("ids", [IDS, np.arange(101.0, 113)])
def test_the_sheets_of_a_list_are_matched_by_their_columns_of_ids(tmp_path, ids):
    table = pd.concat([pd.DataFrame({"SampleID": ids}), COUNTS], axis=1)
    sheet = pd.DataFrame({"SampleID": ids[::-1], "arm": ARMS[::-1], "age": 3.0, "kg": 1.0})
    write_rds(file := tmp_path / "list.rds", {"otu": table, "meta": sheet})
    table = io.read_table(file)
    assert table.shape == (12, 3) and list(io.read_metadata(file).loc[table.index, "arm"]) == ARMS


def test_a_list_may_have_its_taxa_in_rows_or_a_long_table(tmp_path):
    table, sheet = COUNTS.set_axis(IDS), pd.DataFrame({"arm": ARMS, "age": 3.0, "kg": 1.0}, IDS)[::-1]
    turned = table.T.rename_axis("taxon").reset_index()
    write_rds(file := tmp_path / "list.rds", {"otu": turned, "meta": sheet})
    assert list(io.read_metadata(file).loc[io.read_table(file).index, "arm"]) == ARMS
    long = table.rename_axis("sample").reset_index().melt("sample", var_name="taxon")
    write_rds(file, {"otu": long, "meta": sheet})
    assert io.read_table(file).to_dict() == table.to_dict()


def test_a_sheet_with_other_names_is_not_matched_by_position_in_silence(tmp_path):
    sheet = pd.DataFrame({"arm": ARMS}, [f"other {name}" for name in IDS])
    write_rds(file := tmp_path / "list.rds", {"otu": COUNTS.set_axis(IDS), "meta": sheet})
    with pytest.warns(DataWarning, match="'meta' are not those of the table's samples.*by position"):
        assert list(io.read_metadata(file).index) == IDS


def test_the_rank_columns_of_a_data_frame_name_its_parts(tmp_path):
    sheet = pd.DataFrame({"Kingdom": "B", "Genus": ["Aa", "Bb"], "ka": [5.0, 3], "kb": [7.0, 1]})
    write_rds(file := tmp_path / "sheet.rds", sheet)
    assert io.read_table(file).to_dict("list") == {"B;Aa": [5, 7], "B;Bb": [3, 1]}


@pytest.mark.parametrize(
    "slots",
    [
        {"x": [5.0, 3, 0, 7]},
        {"x": [5.0, 3, 7], "i": [0, 1, 1], "j": [0, 0, 1]},
        {"x": [5.0, 3, 7], "j": [0, 0, 1], "p": [0, 1, 3]},
    ],
)
def test_each_storage_of_the_matrix_package(write, monkeypatch, slots):
    matrix = SimpleNamespace(**slots, Dim=[2, 2], Dimnames=[np.array(["ka", "kb"]), np.array(["f1", "f2"])])
    monkeypatch.setattr(r_objects, "parse", lambda *_: matrix)
    assert io.read_table(write(b"X\n\0\0"), "rows").to_dict("list") == {"f1": [5, 3], "f2": [0, 7]}


def test_a_function_beside_the_table_is_passed_over(write):
    matrix = [14 + 512, 6, 5, 7, 3, 1, 2, 4, *attribute("dim", vector(13, 2, 3))]
    matrix += [*attribute("dimnames", [19, 2, *texts("ka", "kb"), *texts("Aa", "Bb", "Cc")]), 254]
    # function() 1, in the global environment.
    function = [3 + 1024, 253, 254, *vector(14, 1)]
    lines = ["A", 2, 262656, 131840, 19 + 512, 2, *matrix, *function]
    lines += [*attribute("names", texts("otu", "helper")), 254, ""]
    table = io.read_table(write("\n".join(map(str, lines))), samples="rows")
    assert table.to_numpy().tolist() == [[5, 3, 2], [7, 1, 4]]
