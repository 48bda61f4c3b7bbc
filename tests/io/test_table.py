"""Every form of a feature table gives the same DataFrame, or a message that says why not."""

import gzip
import json
import struct
import zipfile
from pathlib import Path

import biom
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchlc import DataWarning, io

SAMPLES, PARTS = ["001", "1.10", "891e3", "NA"], ["007", "Bæk sp.", "1e5"]
TABLE = pd.DataFrame([[1, 0, 2.5], [0, 40, 3], [1200, 5, 0.25], [7, 8, 9]], SAMPLES, PARTS, dtype=float)
CSV = TABLE.to_csv(index_label="sample")
TSV = CSV.replace(",", "\t")
GERMAN = TABLE.to_csv(sep=";", decimal=",", index_label="sample")
LINEAGES = ["k__Bacteria; p__A; c__B", "k__Bacteria", "k__Bacteria; p__C"]


def assert_table(found, expected=TABLE):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def each_line(text, form):
    return "".join(form.format(line) + "\n" for line in text.splitlines())


def classic(separator="; "):
    frame = TABLE.T.assign(taxonomy=LINEAGES)
    return "# Constructed from biom file\n" + frame.to_csv(sep="\t", index_label="#OTU ID").replace(
        "; ", separator
    )


TEXTS = {
    "csv": CSV,
    "tsv": TSV,
    "gzip": gzip.compress(TSV.encode()),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": TSV.encode("utf-16"),
    "utf-16 without a mark": TSV.encode("utf-16-be"),
    "code page": CSV.encode("cp1252"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "thousands": GERMAN.replace("1200", "1.200"),
    "declared separator": "sep=;\n" + GERMAN,
    "trailing separator": each_line(CSV, "{},"),
    "trailing separators in rows only": each_line(CSV, "{},").replace("1e5,", "1e5"),
    "margin": each_line(CSV, ",{},,"),
    "empty rows": "\n" + each_line(CSV, "{}\n,,,\n"),
    "spaces": CSV.replace(",", " , "),
    "title": "Counts of 2024\n\n" + CSV,
    "title with separators": "Counts, by site, 2024\n" + CSV,
    "padded title": "Counts;;;\nExported;today;;\n" + GERMAN,
    "comments": "# one\n# two, three\n" + CSV + "# end\n",
    "everything": ("Title;;;;\r\n;;;;\r\n" + each_line(GERMAN, "{};\r")).encode("utf-16"),
    "ids last": TABLE.assign(SampleID=SAMPLES).to_csv(index=False),
    "row numbers": TABLE.rename_axis("sample").reset_index().to_csv(),
    "parts in rows": TABLE.T.to_csv(index_label="Feature ID"),
    "biom convert": classic(),
    "biom convert with tabs in lineages": classic("\t"),
    "biom convert with a lineage left out": classic().replace("\tk__Bacteria\n", "\n"),
    "rank columns": TABLE.T.assign(Phylum=list("ABC"), Genus=list("DEF")).to_csv(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(write, form):
    assert_table(io.read_table(write(TEXTS[form])))


@pytest.mark.parametrize(("separator", "corner"), [(",", '"",'), (" ", ""), ("\t", ""), (";", '"";')])
@pytest.mark.parametrize("title", ["", "A title\n"])
def test_files_of_r(write, separator, corner, title):
    lines = [corner + separator.join(f'"{part}"' for part in PARTS)]
    lines += [separator.join([f'"{name}"', *map("{:g}".format, row)]) for name, row in TABLE.iterrows()]
    assert_table(io.read_table(write(title + "\n".join(lines)), "rows"))


def test_unquoted_file_of_r_with_numbers_for_names(write):
    expected = pd.DataFrame([[1.0, 2.0], [3, 4]], ["1", "2"], ["10", "20"])
    assert_table(io.read_table(write("10 20\n1 1 2\n2 3 4\n"), "rows"), expected)


def test_workbooks(tmp_path):
    book, file = openpyxl.Workbook(), tmp_path / "book"
    for row in (["Title"], [], [None, "sample", *PARTS], *([None, name, *r] for name, r in TABLE.iterrows())):
        book.active.append(row)
    book.active["B4"], book.active["B5"] = 1, 1.1
    book.active["B4"].number_format, book.active["B5"].number_format = "000", "0.00"
    book.save(file)
    assert_table(io.read_table(file))
    book.create_sheet("Notes").append(["a note"])
    book.save(file)
    with pytest.raises(ValueError, match="'Sheet', 'Notes'.*sheet="):
        io.read_table(file)
    assert_table(io.read_table(file, sheet="Sheet"))
    assert_table(io.read_table(file, sheet=0))


def biom_json(**changes):
    document = {
        "id": None,
        "type": None,
        "matrix_type": "sparse",
        "shape": [3, 4],
        "rows": [
            {"id": p, "metadata": {"taxonomy": t.split("; ")}} for p, t in zip(PARTS, LINEAGES, strict=True)
        ],
        "columns": [{"id": sample, "metadata": None} for sample in SAMPLES],
        "data": [[int(j), int(i), TABLE.iloc[i, j]] for i, j in np.argwhere(TABLE.to_numpy())],
    }
    return json.dumps(document | changes)


def biom_hdf5(file):
    lineages = [{"taxonomy": lineage.split("; ")} for lineage in LINEAGES]
    with h5py.File(file, "w") as target:
        biom.Table(TABLE.T.to_numpy(), PARTS, SAMPLES, lineages).to_hdf5(target, "test")
    return file


def artifact(file, kind, member, content):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0a1b/metadata.yaml", f"uuid: 0a1b\ntype: {kind}\n")
        archive.writestr("0a1b/provenance/artifacts/9f/data/feature-table.biom", "not this one")
        archive.writestr(f"0a1b/data/{member}", content)
    return file


def test_biom_json(write):
    assert_table(io.read_table(write(biom_json())))
    assert_table(io.read_table(write(biom_json(matrix_type=None, shape=None))))
    assert_table(io.read_table(write(biom_json(matrix_type="dense", data=TABLE.T.to_numpy().tolist()))))
    numbered = biom_json(rows=[{"id": number} for number in range(3)]).replace('"1.10"', "1.10")
    assert_table(io.read_table(write(numbered)), TABLE.set_axis(["0", "1", "2"], axis=1))


def test_biom_hdf5_and_artifacts(tmp_path, write):
    plain = biom_hdf5(tmp_path / "plain")
    packed = artifact(tmp_path / "qza", "FeatureTable[Frequency]", "feature-table.biom", plain.read_bytes())
    for file in (plain, packed, write(gzip.compress(plain.read_bytes()))):
        assert_table(io.read_table(file))
    with pytest.raises(ValueError, match=r"type Phylogeny\[Rooted\]"):
        io.read_table(artifact(tmp_path / "tree", "Phylogeny[Rooted]", "tree.nwk", "(a,b);"))
    with pytest.raises(ValueError, match="BIOM table with its samples in columns"):
        io.read_table(plain, "rows")


def test_tables_that_carry_a_taxonomy(tmp_path, write):
    text = "Feature ID\tTaxon\tConfidence\n" + "".join(
        f"{p}\t{t}\t0.9\n" for p, t in zip(PARTS, LINEAGES, strict=True)
    )
    files = [
        biom_hdf5(tmp_path / "plain"),
        artifact(tmp_path / "qza", "FeatureData[Taxonomy]", "taxonomy.tsv", text),
    ]
    found = [io.read_taxonomy(file) for file in files]
    found += [io.read_taxonomy(write(content)) for content in (biom_json(), classic(), classic("\t"))]
    for taxonomy in found:
        assert list(taxonomy.index) == PARTS and taxonomy.phylum.fillna("").tolist() == ["A", "", "C"]


SHARED = "label\tGroup\tnumOtus\tOtu1\tOtu2\tOtu3\n0.03\t001\t3\t1\t2\t3\t\n0.03\tB\t3\t4\t5\t6\t\n"


def test_mothur(write):
    expected = pd.DataFrame([[1.0, 2.0, 3.0], [4, 5, 6]], ["001", "B"], ["Otu1", "Otu2", "Otu3"])
    assert_table(io.read_table(write(SHARED)), expected)
    file = write(SHARED + "0.10\t001\t2\t3\t3\n0.10\tB\t2\t9\t6\n")
    with pytest.raises(ValueError, match="'0.03', '0.10'.*label="):
        io.read_table(file)
    assert_table(io.read_table(file, label=0.03), expected)
    assert io.read_table(file, label="0.10").to_numpy().tolist() == [[3, 3], [9, 6]]


CLADES = {
    "UNCLASSIFIED": "10\t0",
    "k__Bacteria": "90\t100",
    "k__Bacteria|p__A": "60.5\t100",
    "k__Bacteria|p__B": "29.5\t0",
    "k__Bacteria|p__A|c__C": "60.5\t100",
}


@pytest.mark.parametrize(
    ("head", "ids"),
    [
        ("#mpa_v30\n#a command\n#3 reads\nclade_name\tNCBI_tax_id\ts1\ts2\n", "2|1239\t"),
        ("#mpa_vJan21\nclade_name\ts1\ts2\n", ""),
        ("#SampleID\tMetaphlan\n#clade_name\tclade_taxid\ts1\ts2\n", "2\t"),
        ("ID\ts1\ts2\n#SampleID\tMetaphlan2_Analysis\tMetaphlan2_Analysis\n", ""),
    ],
)
def test_metaphlan(write, head, ids):
    file = write(head + "".join(f"{clade}\t{ids}{shares}\n" for clade, shares in CLADES.items()))
    with pytest.raises(ValueError, match="'kingdom', 'phylum', 'class'.*rank="):
        io.read_table(file)
    table = io.read_table(file, rank="phylum")
    assert_table(table, pd.DataFrame([[60.5, 29.5], [100, 0]], ["s1", "s2"], ["p__A", "p__B"]))
    assert io.read_taxonomy(file).phylum[table.columns].tolist() == ["A", "B"]


def test_orientation_comes_from_the_metadata_or_is_asked_for(write):
    metadata = pd.DataFrame({"y": 0}, index=[*SAMPLES, "another"])
    for layout, samples in ((TABLE, "rows"), (TABLE.T, "columns")):
        file = write(layout.to_csv())
        with pytest.raises(ValueError, match="samples='rows' or samples='columns'"):
            io.read_table(file)
        assert_table(io.read_table(file, samples))
        assert_table(io.read_table(file, metadata=metadata))
    with pytest.raises(ValueError, match="nor do the ids of metadata"):
        io.read_table(write(",1,2\n1,5,6\n2,7,8\n"), metadata=pd.DataFrame(index=["1", "2"]))


BROKEN = {
    r"line 3 \('1.10'\) has 'n.d.' in column 'Bæk sp.'": CSV.replace("40.0", "n.d."),
    r"line 3 \('1.10'\) is empty in column 'Bæk sp.'": CSV.replace("40.0", ""),
    "has 'inf'": CSV.replace("40.0", "inf"),
    "has -40.0 for '1.10' in column 'Bæk sp.'": CSV.replace("40.0", "-40"),
    "line 3 has 3 fields where the header has 4": CSV.replace("40.0,", ""),
    "line 3 has 5 fields where the header has 4": CSV.replace("40.0", "40,1"),
    "line 3 is broken": CSV.replace("40.0", '"40'),
    "line 3 has no id": CSV.replace("1.10", ""),
    "more than one row named '001'": CSV.replace("1.10", "001"),
    "more than one column named '007'": CSV.replace("1e5", "007"),
    "gives column 2 no name": CSV.replace("007", ""),
    "names 3 columns, and the rows have one more": CSV.replace(",1e5", ""),
    "values where a header should be": "1,2,3\n4,5,6\n",
    "no row follows": "sample,a,b\n",
    "one decimal mark": GERMAN.replace("2,5", "2.5"),
    "'1,200'.*decimal=": "sample\ta\tb\nx\t1,200\t3\n",
    "'1.200'.*decimal=": "sample;a;b\nx;1.200;3\n",
    "line 1 is not UTF-8 or Windows-1252.*encoding=": CSV.replace("Bæk", "Почва").encode("cp1251"),
    "is empty": "\n\n",
    "is binary": bytes(range(256)),
    "old or encrypted Excel": b"\xd0\xcf\x11\xe0 and more",
    "cannot be unpacked": gzip.compress(CSV.encode())[:-12],
    "line 3 has 2 counts, where numOtus is 3": SHARED.replace("\t6", ""),
    "not a valid BIOM table: it lacks 'rows'": "{}",
    "not a valid BIOM table: Unterminated": biom_json()[:30],
    r"entry \[-1, 0, 1\] is outside": biom_json(data=[[-1, 0, 1]]),
    "names 3 parts and 4 samples": biom_json(shape=[20_000, 20_000]),
    "has nan for '007' in column '001'": biom_json(data=[[0, 0, None]]),
    "the limit is 500,000,000": biom_json(shape=[10**9, 10**9]),
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_files_are_named_with_the_place_and_the_cause(write, message):
    with pytest.raises(ValueError, match=f"data: .*{message}"):
        io.read_table(write(BROKEN[message]))


def test_options_settle_what_is_ambiguous(write):
    file = write("sample\ta\tb\nx\t1,200\t3\n")
    assert [io.read_table(file, decimal=mark).iloc[0, 0] for mark in ".,"] == [1200, 1.2]
    assert "Почва" in io.read_table(write("sample,Почва\nx,1\n".encode("cp1251")), encoding="cp1251")
    for option in (
        {"rank": "genus"},
        {"label": "0.03"},
        {"sheet": 0},
        {"samples": "left"},
        {"encoding": "?"},
    ):
        with pytest.raises(ValueError, match=next(iter(option))):
            io.read_table(write(CSV), **option)


def test_totals_and_missing_ids_do_not_pass_in_silence(write):
    with pytest.warns(DataWarning, match="'Total' is the sum"):
        assert_table(io.read_table(write(TABLE.assign(Total=TABLE.sum(axis=1)).to_csv()), "rows"))
    with pytest.warns(DataWarning, match="'Dorea', is taken as the ids"):
        io.read_table(write("Dorea,Blautia\n1,2\n3,4\n"), "rows")


def test_claimed_sizes_are_refused_before_allocating(tmp_path, write, monkeypatch):
    with h5py.File(file := biom_hdf5(tmp_path / "shape"), "r+") as target:
        target.attrs["shape"] = [10**6, 10**6]
    with h5py.File(other := biom_hdf5(tmp_path / "data set"), "r+") as target:
        del target["observation/matrix/data"]
        target.create_dataset("observation/matrix/data", (10**11,), "f8", chunks=(1000,))
    packed = bytearray(artifact(tmp_path / "qza", "FeatureTable", "feature-table.biom", "x").read_bytes())
    struct.pack_into("<I", packed, packed.rindex(b"PK\x01\x02") + 24, 4 * 10**9)
    for claim in (file, other, write(bytes(packed))):
        with pytest.raises(ValueError, match="the limit is"):
            io.read_table(claim)
    monkeypatch.setattr(io.source, "MAX_BYTES", 10**6)
    with pytest.raises(ValueError, match="the limit is 1,000,000"):
        io.read_table(write(gzip.compress(b"0," * 10**6)))


def test_hdf5_indices_are_checked(tmp_path):
    with h5py.File(file := biom_hdf5(tmp_path / "table"), "r+") as target:
        target["observation/matrix/indices"][0] = 10**6
    with pytest.raises(ValueError, match="outside its shape"):
        io.read_table(file)


def test_the_soil_study_in_all_its_forms(data_root):
    root = Path(data_root)
    filtered = io.read_table(root / "pHSoilData/soilOTUData.csv", "rows")
    whole = io.read_table(root / "pHSoilData/pH_soil/238_otu_table.biom")
    packed = io.read_table(root / "qiime2/88soils_filt100.biom.qza")
    assert whole.shape == (89, 7396) and filtered.shape == (88, 116)
    for table in (whole, packed):
        assert_table(table.loc[filtered.index, filtered.columns], filtered)
    sources = ("pH_soil/238_otu_table.biom", "pH_soil/88soils_taxonomy.txt", "../qiime2/88soils_taxonomy.qza")
    expected = io.read_taxonomy(root / "pHSoilData/pHTaxTable.csv")
    for source in sources:
        assert_table(io.read_taxonomy(root / "pHSoilData" / source).loc[expected.index], expected)


@pytest.mark.parametrize("name", ["Total", "Total (%)", "total_reads", "SUM wt%"])
def test_a_total_goes_by_its_name_and_total_nitrogen_stays(write, name):
    with pytest.warns(DataWarning, match="named as a total"):
        table = io.read_table(write(f"Sample,SiO2,{name},Total N\na,60,99.1,3\nb,55,98,4\n"))
    assert list(table.columns) == ["SiO2", "Total N"]


@pytest.mark.parametrize("name", ["Acetic acid", "Andesite"])
def test_a_part_that_ends_like_an_id_is_not_taken_for_one_in_silence(write, name):
    with pytest.warns(DataWarning, match="is taken as the ids"):
        io.read_table(write(f"{name},B,C\n1,2,3\n4,5,6\n"), "rows")


def test_a_class_column_does_not_settle_the_orientation(write):
    file = write("Rock,SiO2,FeO,Class\nS1,60,10,basalt\nS2,55,12,andesite\n")
    with pytest.raises(ValueError, match="samples='rows'"):
        io.read_table(file)
    assert list(io.read_table(file, "rows").columns) == ["SiO2", "FeO"]


def test_the_metadata_of_a_bar_plot_are_not_taxa(write):
    with pytest.warns(DataWarning, match="'ph', 'site' are taken as metadata"):
        table = io.read_table(write("index,k__B;p__A,Unassigned;__,ph,site\na,1,2,7,x\nb,3,4,6,y\n"))
    assert table.to_dict("list") == {"k__B;p__A": [1, 3], "Unassigned;__": [2, 4]}


@pytest.mark.parametrize(("mark", "odd"), [(";", ""), ("|", "other\t1\t1\n")])
def test_ranks_are_never_mixed(write, mark, odd):
    file = write(f"clade_name\ta\tb\nd__B\t9\t9\nd__B{mark}p__X\t4\t5\nd__B{mark}p__Y\t5\t4\n{odd}")
    with pytest.raises(ValueError, match="stacks the ranks 'kingdom', 'phylum'\\."):
        io.read_table(file)
    assert list(io.read_table(file, rank="phylum").columns) == ["p__X", "p__Y"]


def test_a_mothur_label_as_a_number(write):
    text = "label\tGroup\tnumOtus\tO1\tO2\n0.03\ta\t2\t1\t2\n0.10\ta\t2\t3\t4\n"
    assert io.read_table(write(text), label=0.1).loc["a"].tolist() == [3, 4]
