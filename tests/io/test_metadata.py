"""Metadata, taxonomies, and the join by id."""

import numpy as np
import pandas as pd
import pytest

import torchlc
from torchlc import DataWarning, io
from torchlc.io.text.sheet import SUBJECT_LABEL

QIIME = (
    "# A comment\n#SampleID\tph\tsite\tbatch\tsubject\tnote\n"
    "#q2:types\tnumeric\tcategorical\tcategorical\t\t\n"
    "001\t7.5\tNA\t1\t007\tnone\n"
    "# Another\n"
    "1.10\tnot collected\tEU\t2\t008\tMissing: Not provided\n"
    "NA\t6\trestricted access\t3\t009\n"
)


def test_qiime_metadata(write):
    metadata = io.read_metadata(write(QIIME))
    assert list(metadata.index) == ["001", "1.10", "NA"]
    np.testing.assert_array_equal(metadata.ph, [7.5, np.nan, 6])
    assert metadata.site.isna().tolist() == [False, False, True] and metadata.batch.dtype == "category"
    assert metadata.subject.tolist() == ["007", "008", "009"]
    assert metadata.note.fillna("").tolist() == ["none", "", ""]
    with pytest.raises(ValueError, match="line 4 has 'acid' in column 'ph'"):
        io.read_metadata(write(QIIME.replace("7.5", "acid")))


@pytest.mark.parametrize(
    "text",
    [
        'id,ph,place\na,7.5,"Nîmes, south"\nb,NA,Oslo\n',
        "Sheet 1;;\n\nid;ph;place;\r\na;7,5;Nîmes, south;\r\nb;;Oslo;\r\n".encode("cp1252"),
        '"ph" "place"\n"a" 7.5 "Nîmes, south"\n"b" NA "Oslo"\n',
        '"","SampleID","ph","place"\n"1","a",7.5,"Nîmes, south"\n"2","b",NA,"Oslo"\n',
        "ph\tplace\tsample_name\n7.5\tNîmes, south\ta\nn/a\tOslo\tb\n".encode("utf-16"),
        "#Code\tph\tplace\na\t7.5\tNîmes, south\nb\t\tOslo\n",
    ],
)
def test_forms_of_metadata(write, text):
    expected = pd.DataFrame({"ph": [7.5, np.nan], "place": ["Nîmes, south", "Oslo"]}, ["a", "b"])
    pd.testing.assert_frame_equal(io.read_metadata(write(text))[["ph", "place"]], expected)


@pytest.mark.parametrize(
    "text", ["My study\nplot,ph\na,7\nb,6\n", '"ph"\n"a" 7\n"b" 6\n', "plot;ph\na;7,0\nb;6,0\n"]
)
def test_metadata_of_one_column(write, text):
    assert io.read_metadata(write(text)).ph.to_dict() == {"a": 7, "b": 6}


def test_an_unclear_decimal_mark_is_not_guessed(write):
    file = write("id\tmass\na\t1,200\nb\t2,500\n")
    with pytest.raises(ValueError, match="'mass' whose decimal mark is unclear"):
        io.join(pd.DataFrame({"x": 1}, ["a", "b"]), io.read_metadata(file), "mass")
    assert io.read_metadata(file, decimal=",").mass.tolist() == [1.2, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        "Feature ID\tTaxon\tConfidence\n#q2:types\tcategorical\tnumeric\n"
        "01\td__B; p__F; c__C\t0.9\n02\td__B; p__\t1\n",
        "01\tk__B; p__F; c__C\n02\tk__B\n",
        "OTU\tSize\tTaxonomy\n01\t9\tB(100);F(98);C(80);\n02\t3\tB(100);unclassified(100);\n",
        '"","Kingdom","Phylum","Class"\n"01","B","F","C"\n"02","B",NA,NA\n',
        "id,Rank1,Rank2,Rank3\n01,k__B,p__F,c__C\n02,k__B,p__,c__\n",
        "Confidence\tTaxon\tFeature ID\n0.9\tB;F;C\t01\n1\tB\t02\n",
        "id,lineage\n01,B;F;C\n02,B;;\n",
    ],
)
def test_forms_of_a_taxonomy(write, text):
    taxonomy = io.read_taxonomy(write(text))
    assert list(taxonomy.columns) == ["kingdom", "phylum", "class"] and list(taxonomy.index) == ["01", "02"]
    assert taxonomy.fillna("").to_numpy().tolist() == [["B", "F", "C"], ["B", "", ""]]
    assert list(torchlc.rank_constraints(taxonomy, "phylum", ["02", "01"]).columns) == ["F", "unclassified B"]
    assert torchlc.Tree.from_taxonomy(taxonomy).names == ["01", "02", "F"]


IDS = ["1-a", "2-b", "3-c", "4-d"]
TABLE = pd.DataFrame({"x": [1.0, 2, 3, 4], "z": 1.0}, IDS)
METADATA = pd.DataFrame({"y": [1.0, 2, 3, 4], "age": [30, np.nan, 50, 60], "arm": list("abab")}, IDS)[::-1]


def test_the_join_goes_by_id():
    data = io.join(TABLE, METADATA, "y", "arm")
    assert data.y.to_dict() == data.table.x.to_dict() and list(data.y.index) == IDS
    assert data.covariates.to_dict("list") == {"arm=b": [0, 1, 0, 1]}


def test_samples_are_dropped_on_request_only_and_counted():
    with pytest.raises(ValueError, match="no row for 1 of the 4 samples: '4-d'.*drop_unmatched"):
        io.join(TABLE, METADATA[1:], "y")
    with pytest.raises(ValueError, match="no value of 'age' for 1 of the samples: '2-b'.*drop_missing"):
        io.join(TABLE, METADATA, "y", ["age"])
    with pytest.warns(DataWarning, match="Only metadata has 1 of the ids: '1-a'"):
        io.join(TABLE[1:], METADATA, "y")
    data = io.join(TABLE, METADATA[1:], "y", ["age"], drop_unmatched=True, drop_missing=True)
    assert list(data.table.index) == list(data.covariates.index) == ["1-a", "3-c"]
    assert "Dropped 1 with no metadata: '4-d'\nDropped 1 with no value of 'age': '2-b'" in str(data)


def test_ids_that_r_rewrote(write):
    rewritten = TABLE.set_axis(["X1.a", "X2.b", "X3.c", "X4.d"])
    table = io.read_table(write(rewritten.T.to_csv()), metadata=METADATA)
    with pytest.raises(ValueError, match="R has turned '-'.*'X1.a' and '1-a'.*r_names=True"):
        io.join(table, METADATA, "y", drop_unmatched=True)
    assert io.join(table, METADATA, "y", r_names=True).y.to_dict() == TABLE.x.to_dict()


def test_text_is_never_regressed_on():
    with pytest.raises(ValueError, match="'arm' holds 2 categories.*positive="):
        io.join(TABLE, METADATA, "arm")
    assert io.join(TABLE, METADATA, "arm", positive="a").y.tolist() == [1, 0, 1, 0]
    assert io.join(TABLE, METADATA.assign(y=[1, 2, 2, 2]), "y", positive="1").y.tolist() == [0, 0, 0, 1]
    with pytest.raises(ValueError, match="4 categories"):
        io.join(TABLE, METADATA.astype({"y": "category"}), "y")
    with pytest.raises(ValueError, match="text among the numbers of 'age': '<5' for sample '4-d'"):
        io.join(TABLE, METADATA.assign(age=["<5", "6", "6", "6"]), "y", "age")


@pytest.mark.parametrize(
    ("table", "metadata", "target", "message"),
    [
        (TABLE, METADATA, "Age", "no column 'Age'. Did you mean 'age'"),
        (TABLE, METADATA.iloc[[0, 0, 1]], "y", "more than one row for '4-d'"),
        (TABLE, METADATA.reset_index(), "y", "no sample ids"),
        (TABLE.T, METADATA, "y", "transposed"),
        (TABLE.set_axis(["01", "02", "03", "04"]), METADATA.set_axis([1, 2, 3, 4]), "y", "ids as numbers"),
    ],
)
def test_faults_of_a_join(table, metadata, target, message):
    with pytest.raises(ValueError, match=message):
        io.join(table, metadata, target)


@pytest.mark.parametrize(
    "text",
    [
        "OTU,Notes,Phylum,Genus\na,x,F,Blautia\nb,y,F,Blautia\n",
        "a\tRoot;B;F;C;O;L;Blautia\nb\tRoot;B;F;C;O;L;Blautia\n",
        "a;size=9\td:B(1.00),p:F(0.9),g:Blautia(0.9),s:x(0.1)\t+\td:B,p:F,g:Blautia\n"
        "b\td:B(1.00),p:F(0.9),g:Blautia(0.9)\t+\td:B,p:F,g:Blautia\n",
    ],
    ids=["notes", "RDP", "SINTAX"],
)
def test_ranks_keep_their_places(write, text):
    taxonomy = io.read_taxonomy(write(text))
    assert taxonomy.phylum.to_dict() == {"a": "F", "b": "F"} and taxonomy.columns[-1] == "genus"
    assert list(torchlc.rank_constraints(taxonomy, "genus").columns) == ["Blautia"]


def test_ranks_that_cannot_be_known_are_not_named(write):
    assert io.read_taxonomy(write("a\tEukaryota;Alveolata;Ciliophora\n")).columns[1] == "rank 2"


def test_the_target_is_never_a_part():
    sheet = pd.DataFrame({"a": [1, 2], "b": [3, 4], "ph": [7, 6]}, ["s", "t"])
    with pytest.warns(DataWarning, match="left out of the parts"):
        assert list(io.join(sheet, sheet, "ph").table.columns) == ["a", "b"]
    with pytest.warns(DataWarning, match="both have 'b'"):
        io.join(sheet[["a", "b"]], sheet[["b", "ph"]], "ph")


def test_new_samples_get_the_training_levels():
    metadata = pd.DataFrame({"y": range(6), "site": list("ABCABC"), "age": range(6)}, list("uvwxyz"))
    table = pd.DataFrame(1, metadata.index, ["a", "b"])
    study = io.join(table, metadata, "y", ["site", "age"])
    pd.testing.assert_frame_equal(study.encode(metadata[1:3]), study.covariates[1:3])
    with pytest.raises(ValueError, match="has 'D' in 'site'"):
        study.encode(metadata.assign(site="D"))
    with pytest.raises(ValueError, match="missing .* 'site' for sample 'u'"):
        study.encode(metadata.assign(site=[None, *"ABCAB"]))
    with pytest.warns(DataWarning, match="codes such as '05'"):
        io.join(table, metadata.assign(age=["05", "12"] * 3), "y", "age")


def test_which_names_say_whom_a_sample_came_from():
    assert all(map(SUBJECT_LABEL.fullmatch, ["host_subject_id", "Patient", "mouse.no", "donorID", "plot"]))
    assert not any(map(SUBJECT_LABEL.fullmatch, ["ratio", "patient_age", "animal_protein", "sample"]))
