"""Metadata as labs type it, and formats against their specifications."""

import gzip
import struct
import warnings
import zipfile

import biom
import h5py
import numpy as np
import pandas as pd
import pytest
import rdata

import torchlc
from torchlc import DataWarning, Tree, io
from torchlc._support.progress import stages
from torchlc.designs import newick
from torchlc.io import found
from torchlc.io.columns import encode_new, interpret
from torchlc.io.formats import plain
from torchlc.io.formats.finding import Options
from torchlc.io.table import read_parts
from torchlc.sklearn import LogContrastClassifier, LogRatioTransformer

NAN = np.nan


@pytest.mark.parametrize(
    ("cells", "is_target", "expected", "message"),
    [
        (["Yes", "yes", "YES\u00a0", "Yes", "no"], True, ["Yes"] * 4 + ["no"], "one class each"),
        (["AA", "Aa", "aa"], True, ["AA", "Aa", "aa"], None),
        (["high\u00a0fat", "high fat", "none"], True, ["high fat", "high fat", "none"], None),
        (["ill", "Unknown", "well", "N/A"], True, ["ill", NAN, "well", NAN], "taken as missing"),
        (["05", "06", "10"], True, [5, 6, 10], "taken as numbers"),
        (["<0.2", "0.4", "1.5", "3"], True, [0.13, 0.4, 1.5, 3], "under a limit"),
        (["<50", ">=50", "<50"], True, ["<50", ">=50", "<50"], None),
        (["21%", "--", "8.5%", "3%"], False, [21, NAN, 8.5, 3], None),
        ([6.1, 999, 7.0, -99, 5.5, 6.6], True, [6.1, NAN, 7.0, NAN, 5.5, 6.6], "code for a missing"),
        ([20, 99, 85, 47], True, [20, 99, 85, 47], None),
        ([1, 2, 3] * 5, False, list("123") * 5, "taken as categories"),
    ],
)
def test_how_a_column_is_taken(cells, is_target, expected, message):
    with pytest.warns(DataWarning, match=message) if message else warnings.catch_warnings():
        taken = interpret(pd.Series(cells, name="x"), is_target)
    assert list(taken) == pytest.approx(expected, nan_ok=True)


def test_the_user_settles_a_column():
    assert list(interpret(pd.Series([1, 2, 3, 999] * 5), False, "numeric")[:4]) == [1, 2, 3, 999]
    assert list(interpret(pd.Series(["Yes", "yes", "unknown"]), True, "categorical")) == [
        "Yes",
        "yes",
        "unknown",
    ]
    with pytest.raises(ValueError, match="numeric names 'x', which holds 'many'"):
        interpret(pd.Series(["1", "many"], name="x"), True, "numeric")
    new = encode_new(
        pd.DataFrame({"sex": ["MALE "], "batch": [2.0]}), {"sex": ["female", "male"], "batch": ["01", "02"]}
    )
    assert new.to_numpy().tolist() == [[1, 1]]


def test_join_warns_of_what_it_takes_as_typed():
    ids = [f"s{row}" for row in range(15)]
    sheet = pd.DataFrame({"y": [999, *np.linspace(5, 7, 14)], "batch": [1, 2, 3] * 5}, ids)
    with pytest.warns(DataWarning) as caught:
        io.join(pd.DataFrame(1.0, ids, ["a", "b"]), sheet, "y", "batch")
    assert "'999'" in str(caught[0].message) and "one slope" in str(caught[1].message)


def test_events_may_be_words():
    X, time = torchlc.datasets.simulate(12, 6, 2).X, np.arange(1, 13)
    words, codes = ["Dead", "alive", "TRUE", "no"] * 3, [1, 0] * 6
    fits = [torchlc.solve(X, torchlc.Survival(time, event), 0.1, loss="cox") for event in (words, codes)]
    assert (fits[0].coef == fits[1].coef).all()
    with pytest.raises(ValueError, match="event holds 'moved'"):
        torchlc.solve(X, torchlc.Survival(time, ["moved"] * 12), 0.1, loss="cox")


def test_a_total_is_no_sample_and_a_repeated_name_must_be_chosen(write):
    with pytest.warns(DataWarning, match="a summary and no sample"):
        sheet = io.read_metadata(write("sample,age,age\na,1,2\nb,3,4\nTotal,4,6\n"))
    assert list(sheet.index) == ["a", "b"]
    with pytest.raises(ValueError, match="Did you mean 'age"):
        io.join(pd.DataFrame(1.0, ["a", "b"], ["x", "y"]), sheet, "age")


def test_hdf5_biom_keeps_an_empty_rank_and_has_metadata(tmp_path):
    lineages = [{"taxonomy": ["Bacteria", "P", "", "O"]}, {"taxonomy": ["Bacteria", "P", "C", "O2"]}]
    table = biom.Table(
        np.eye(2), ["x", "y"], ["a", "b"], lineages, [{"ph": "6.5", "a/b": "u"}, {"ph": "7", "a/b": "v"}]
    )
    with h5py.File(file := tmp_path / "table.biom", "w") as stream:
        table.to_hdf5(stream, "test")
    assert io.read_taxonomy(file)["order"].tolist() == ["O", "O2"]
    assert io.read_metadata(file).to_dict("list") == {"a/b": ["u", "v"], "ph": [6.5, 7.0]}


def test_newick(tmp_path, monkeypatch):
    text = "((Escherichia coli:1,b:1.)x:1e-3,('c''d'[&note],e)0.9);"
    (tmp_path / "tree.gz").write_bytes(gzip.compress(text.encode()))
    with zipfile.ZipFile(tmp_path / "tree.qza", "w") as archive:
        archive.writestr("id/data/tree.nwk", text), archive.writestr("id/metadata.yaml", "type: Phylogeny")
    for source in (text, tmp_path / "tree.gz", tmp_path / "tree.qza"):
        assert Tree.from_newick(source).names == [
            "Escherichia coli",
            "b",
            "c'd",
            "e",
            "clade from c'd to e",
            "x",
        ]
    for broken in ("(a,b", "(a,b));", "(a,b);(c,d);", "(a:x,b);", "(a,'b);", "(a(b,c));"):
        with pytest.raises(ValueError, match="not one Newick tree"):
            Tree.from_newick(broken)
    monkeypatch.setattr(newick, "MAX_MEMBERS", 4)
    with pytest.raises(ValueError, match="the limit is 4"):
        Tree.from_newick("(((a,b),c),d);")


def test_other_formats(tmp_path, write):
    frame = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]}, ["1", "2"])
    rdata.write_rds(tmp_path / "text.rds", frame, file_format="ascii")
    frame.set_axis(pd.RangeIndex(1, 3, name="sample")).to_parquet(tmp_path / "table.parquet")
    assert all(io.read_table(tmp_path / name, "rows").equals(frame) for name in ("text.rds", "table.parquet"))
    mothur = 'OTU\tSize\tTaxonomy\nOtu1\t9\tBacteria(100);"Bacteroidetes"(100);\n'
    assert io.read_taxonomy(write(mothur))["phylum"].tolist() == ["Bacteroidetes"]
    stamp = "Genus\tSpecies\tStrain\ts1\ts2\nBacillus\tsubtilis\t168\t1\t2\nBacillus\tsubtilis\tW23\t3\t4\n"
    assert io.read_table(write(stamp)).to_numpy().tolist() == [[1, 3], [2, 4]]
    assert io.read_table(write("Dorea\t12\nBlautia\t30\n")).to_dict("list") == {
        "Dorea": [12],
        "Blautia": [30],
    }


def test_a_file_past_the_limit_is_refused_before_it_is_read(tmp_path, write, monkeypatch):
    with h5py.File(tmp_path / "table.h5ad", "w") as file:
        file.attrs["encoding-type"] = "anndata"
        file.create_dataset("X", (30_000, 20_000), "f4", chunks=True)
    rds = gzip.compress(b"X\n" + struct.pack(">5i", 2, 0x40000, 0x20300, 13, 510_000_000))
    for file in (tmp_path / "table.h5ad", write(rds)):
        with pytest.raises(ValueError, match="the limit is 500,000,000"):
            io.read_table(file)
    pd.DataFrame(np.ones((30, 30))).to_excel(tmp_path / "table.xlsx")
    monkeypatch.setattr("torchlc.io.source.MAX_CELLS", 800)
    monkeypatch.setattr("torchlc.io.text.grid._shown", lambda _: pytest.fail("A cell was parsed."))
    with pytest.raises(ValueError, match="the limit is 800"):
        io.read_table(tmp_path / "table.xlsx")


ROWS = [f"otu{part}\t{part % 3}\t{part * 0.5}\t0\tk__B; g__G{part}" for part in range(40)]


@pytest.mark.parametrize(
    ("rows", "is_plain"),
    [
        (ROWS, True),
        ([*ROWS, "", '"-x"\t1\t2\t3\t'], True),
        ([*ROWS, "otu\t1,5\t2\t3\tk__B"], False),
        ([*ROWS, "otu\t\t2\t3\tk__B"], False),
    ],
)
def test_large_text_reads_as_small_text_does(rows, is_plain, write, monkeypatch):
    def read():
        try:
            table = read_parts(file, None, None, Options())
        except ValueError as error:
            return str(error)
        assert (table.locate is None) == (is_plain and plain.LEAST_BYTES == 0)
        return table.rows, table.columns, table.values.tolist(), table.lineages

    file = write("\r\n".join(["# A comment", "#OTU ID\ta\tb\tc\ttaxonomy", *rows]))
    expected = read()
    monkeypatch.setattr(plain, "LEAST_BYTES", 0)
    assert read() == expected


def test_rare_parts_of_a_large_table_are_never_made_dense(write, monkeypatch):
    monkeypatch.setattr(plain, "LEAST_BYTES", 0), monkeypatch.setattr(found, "_WORTH_FILTERING", 0)
    file = write("#OTU ID\ta\tb\n" + "".join(f"otu{part}\t1\t{part % 2}\n" for part in range(20)))
    table = read_parts(file, None, None, Options(is_rare=lambda _, carriers: carriers < 2))
    assert (
        table.values.shape == (2, 10)
        and table.rare[:2] == ["otu0", "otu2"]
        and table.unlisted == {"a": 10, "b": 0}
    )


def test_large_work_says_its_stages_from_the_start_and_small_work_none(capsys):
    for is_large in (True, False):
        with stages(None, False), stages(None, is_large) as tell:
            tell("reading")
    assert capsys.readouterr().err == "torchlc, 0 s: reading\n"


def test_scikit_learns_names_and_folds():
    counts = np.c_[np.zeros(20), np.random.default_rng(0).poisson(9, (20, 3)) + 1]
    transformer = LogRatioTransformer().fit(counts)
    assert list(transformer.get_feature_names_out(list("abcd"))) == list("bcd")
    with pytest.raises(ValueError, match="input_features should have length"):
        transformer.get_feature_names_out(["a"])
    labels = np.arange(20) < 5
    folds = LogContrastClassifier(cv=None).fit(transformer.transform(counts), labels).selection_.folds
    assert sorted(folds[labels].tolist()) == list(range(5))
