"""Formats against their specifications."""

import gzip
import zipfile

import biom
import h5py
import numpy as np
import pandas as pd
import pytest

from torchlc import Tree, io
from torchlc.designs import newick

from ..r_writing import write_rds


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
    write_rds(tmp_path / "text.rds", frame, file_format="ascii")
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
