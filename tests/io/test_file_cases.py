"""The shared small cases and users' files, and the formats that need other libraries."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import torchlc
from torchlc import DataWarning, io

from .r_writing import write_rda

FRAME = pd.DataFrame([[5.0, 3, 1], [7, 0, 2], [1, 4, 9]], ["ka", "kb", "kc"], ["Alpha", "Beta", "Gamma"])


def outcome(reader, *arguments, **options):
    """The result or None, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, error = reader(*arguments, **options), ""
        except ValueError as refusal:
            result, error = None, str(refusal)
    return result, " ".join([*(str(warning.message) for warning in caught), error])


def assert_table(found, expected=FRAME):
    assert (list(found.index), list(found.columns)) == (list(expected.index), list(expected.columns))
    np.testing.assert_allclose(found.to_numpy(), expected.to_numpy())


@pytest.fixture(scope="module")
def cases(data_root):
    return Path(data_root).parent / "file-cases"


def test_every_small_case_gives_its_right_result(cases):
    for name, case in json.loads((cases / "expected.json").read_text()).items():
        found, said = outcome(getattr(io, case["reader"]), cases / name, **case.get("arguments", {}))
        assert all(word in said.replace(name, "") for word in case.get("a message with", [])), (name, said)
        if name == "thousands-points.tsv":
            assert "thousands" in said.replace(name, "")
            found = io.read_table(cases / name, decimal=",")
        for key, expected in case.get("result", {}).items():
            assert found is not None, (name, said)
            assert json.loads(found.to_json(orient="split"))[key.replace("values", "data")] == expected, name
        assert all(list(found[rank]) == names for rank, names in case.get("ranks", {}).items()), name


def test_the_cases_that_need_a_second_step(cases):
    table = FRAME.set_axis(["901", "902", "903"], axis=1)
    for taxonomy in (
        io.read_taxonomy(file := cases / "ranks-from-species-up.tsv"),
        pd.read_csv(file, sep="\t", index_col=0),
    ):
        assert list(torchlc.prepare(table, taxonomy=taxonomy, rank="genus")) == ["Ag", "Bg"]
    runs = FRAME[:2].set_axis(["SRRkb", "SRRka"])
    assert list(io.join(runs, io.read_metadata(cases / "sra-run-table.csv"), "ph").y) == [5.5, 6.5]
    profile, sheet = io.read_table(cases / "profile-suffix.tsv"), pd.DataFrame({"ph": [1, 2]}, ["ka", "kb"])
    with pytest.raises(ValueError, match="strip_suffix='_profile'"):
        io.join(profile, sheet, "ph")
    assert list(io.join(profile, sheet, "ph", strip_suffix="_profile").table.index) == ["ka", "kb"]
    stacked = {"lefse-unprefixed.tsv": 2, "mothur-tax-summary.tsv": 2, "mpa-from-phylum.tsv": "phylum"}
    assert all(io.read_table(cases / name, rank=rank).shape == (2, 2) for name, rank in stacked.items())
    assert io.read_table(cases / "blank-for-absent.tsv", empty="zero").to_numpy().tolist() == [
        [5, 0, 1],
        [0, 7, 2],
    ]
    assert list(io.read_metadata(cases / "class-row.txt", samples="columns")["#CLASS"]) == [
        "ill",
        "well",
        "ill",
    ]


USERS_FILES = {
    "2611_se-ERR5766174-db1.kraken2.report.txt": ({"rank": "genus"}, 1, "g__Homo", "d__Eukaryota"),
    "Bronze.csv": ({}, 362, "Cu Sn Pb Zn Au Ag As Sb", None),
    "Geochemistry.csv": ({}, 26, "SiO2(wt%)", "Age(ma) Size Alpha Mg# Total(wt%) Ti(ppm)"),
    "RomanCups.xls": ({}, 47, "Si Al Fe Mg Ca Na K Ti P Mn Sb", None),
    "complete.biom": ({"rank": 5}, 2, "NCBI:txid186803", "NCBI:txid2"),
    "coxite.csv": ({}, 25, "A B C D E", None),
    "dada2_seqtab.rds": ({}, 20, "", ""),
    "example_HUMAnN_MetaCyc_abund.tsv": ({}, 16, "", ""),
    "humann_output.tsv": ({}, 3, "UniRef50_unknown", "UNMAPPED"),
    "kimberlite270.cation.closed.txt": ({}, 270, "Si Ga", "StratUnit"),
    "maaslin.pcl": ({}, 297, "s__Akkermansia_muciniphila", "RANDSID"),
    "path_abun_unstrat_descrip.tsv.gz": ({}, 24, "1CMET2-PWY", ""),
    "sample_output_species_abundance.txt": ({}, 1, "", ""),
}


@pytest.mark.parametrize("name", USERS_FILES)
def test_users_files(data_root, name):
    """With None for the parts that must be gone, those that must be there are all."""
    options, n, present, absent = USERS_FILES[name]
    table, said = outcome(io.read_table, Path(data_root, "users-files", name), **options)
    assert table is not None, said
    assert len(table) == n and not any("|" in part for part in table), said
    assert (
        list(table) == present.split()
        if absent is None
        else set(present.split()) <= set(table) - set(absent.split())
    )
    assert not set((absent or "").split()) & set(table)


@pytest.mark.filterwarnings("ignore::torchlc.DataWarning")
def test_values_under_a_limit_follow_their_own_part_and_its_unit(write):
    def read(k):
        rows = [f"a,50,<{2 * k},1", f"b,51,{8 * k},bdl", f"c,49,-{4 * k},3", "d,52,n.d.,2", f"e,48,{6 * k},5"]
        return io.read_table(write("\n".join(["Sample,SiO2,Zn,Pb", *rows])))

    assert read(1)["Zn"].tolist() == [1.3, 8, 2.6, 1.3, 6] and read(1)["Pb"]["b"] == 0.65
    plain, scaled = (torchlc.prepare(read(k).replace(3, 0), pseudocount="by-part") for k in (1, 10_000))
    assert_close(*(torchlc.solve(X, [1.0, 3, 2, 5, 4], 0.05).coef for X in (plain, scaled)))
    in_rows = io.read_table(write("Oxide,a,b\nSiO2,50,51\nMgO,<2,3\nCaO,1,\n"), empty="limit")
    assert in_rows.to_dict("list") == {"SiO2": [50, 51], "MgO": [1.3, 3], "CaO": [1, 0.65]}
    coded = write("Sample,SiO2,MgO,CaO\na,50,-9999,1\nb,51,2,3\n")
    assert (
        "empty='missing'" in outcome(io.read_table, coded)[1]
        and io.read_table(coded, empty="missing").isna().sum().sum() == 1
    )


def test_parts_and_id_column_settle_what_is_left(write):
    file = write("Site,Code,Depth,Sand,Silt,Rain\nx,7,1,60,40,900\nx,8,2,55,45,800\n")
    with pytest.warns(DataWarning, match="'Site' is text"):
        table = io.read_table(file, parts=["Silt", "Depth"], id_column="Code")
    assert table.to_dict("index") == {"7": {"Silt": 40, "Depth": 1}, "8": {"Silt": 45, "Depth": 2}}


def test_rows_that_count_only_their_own_reads_are_not_nested(write):
    file = write("#SampleID\ta\tb\nsk__B\t3\t1\nsk__B;k__;p__X\t9\t7\nsk__B;k__;p__Y\t1\t0\n")
    assert io.read_table(file).shape == (2, 3)
    stamp = write("Level_1\tLevel_2\ta\tb\nB\tX\t1\t2\nB\tY\t3\t4\n")
    assert list(outcome(io.read_table, stamp)[0]) == ["B;X", "B;Y"]


def test_folders_of_reports(data_root, tmp_path):
    report = Path(data_root, "users-files/2611_se-ERR5766174-db1.kraken2.report.txt")
    (kraken := tmp_path / "kraken").mkdir()
    shutil.copy(report, kraken / "s1_db.report.txt")
    (kraken / "s2_db.report.txt").write_text(report.read_text().replace("Homo", "Pan"))
    table = io.read_table(kraken, rank="genus")
    assert table[["g__Homo", "g__Pan"]].to_dict("index") == {
        "s1": {"g__Homo": 23, "g__Pan": 0},
        "s2": {"g__Homo": 0, "g__Pan": 23},
    }
    assert io.read_taxonomy(kraken).loc["g__Pan", "family"] == "Hominidae"
    (profiles := tmp_path / "metaphlan").mkdir()
    for sample, share in (("a", 60), ("b", 10)):
        lines = [
            "#clade_name\tNCBI_tax_id\trelative_abundance",
            "k__B\t2\t100",
            f"k__B|p__X\t2|3\t{share}",
            f"k__B|p__Y\t2|4\t{100 - share}",
        ]
        (profiles / f"{sample}_profile.txt").write_text("\n".join(lines))
    assert io.read_table(profiles, rank="phylum").to_dict("list") == {"p__X": [60, 10], "p__Y": [40, 90]}


def test_r_files_give_their_table_metadata_and_taxonomy(data_root):
    folder = Path(data_root, "MiSurv")
    assert_table(io.read_table(folder / "biom.Rdata"), io.read_table(folder / "otu.tab.txt", "columns"))
    for reader, file in ((io.read_metadata, "sam.dat.txt"), (io.read_taxonomy, "tax.tab.txt")):
        assert reader(folder / "biom.Rdata").to_csv() == reader(folder / file).to_csv().replace(".0,", ",")
    files = {
        "coda4microbiome/Crohn.rda": (975, 48, "y_Crohn"),
        "coda4microbiome/data_survival.rda": (150, 48, "Event"),
    }
    files |= {
        "coda4microbiome/ecam_filtered.rda": (873, 37, "studyid"),
        "FLORAL/YachidaS_2019.Rdata": (616, 717, "y"),
    }
    for file, (n, p, column) in files.items():
        table, metadata = (reader(Path(data_root, file)) for reader in (io.read_table, io.read_metadata))
        assert io.join(table, metadata, column, labels=True).table.shape == (n, p)


def test_newick(data_root):
    tree = torchlc.Tree.from_newick("((a:1,'b c':2)0.9:1,((d,x),e)Right:1);", ["e", "d", "b c", "a"])
    assert dict(zip(tree.names[4:], tree.operator[4:].tolist(), strict=True)) == {
        "Right": [1, 1, 0, 0],
        "clade from a to b c": [0, 0, 1, 1],
    }
    assert len(torchlc.Tree.from_newick(Path(data_root, "MiSurv/tree.tre")).names) == 348 + 346
    for text, parts, message in (("(a,b", None, "not one Newick tree"), ("(a,b);", ["c"], "no leaf for 'c'")):
        with pytest.raises(ValueError, match=message):
            torchlc.Tree.from_newick(text, parts)


@pytest.mark.filterwarnings("ignore:X converted to numpy")
def test_other_libraries_objects_and_files(tmp_path):
    import anndata
    import biom
    import polars

    y = pd.Series([1.0, 2, 4], FRAME.index)[::-1]
    annotated, expected = (
        anndata.AnnData(FRAME, obs=y[::-1].to_frame("y")),
        torchlc.solve(torchlc.prepare(FRAME), y, 0.1),
    )
    columns = FRAME.to_dict("list")
    for table in (
        annotated,
        biom.Table(FRAME.T.to_numpy(), FRAME.columns, FRAME.index),
        polars.DataFrame({"id": list(FRAME.index)} | columns),
    ):
        fit = torchlc.solve(torchlc.prepare(table), y, 0.1)
        assert_close(fit.predict_counts(table), expected.predict(torchlc.clr(table)))
    without_ids = torchlc.solve(torchlc.prepare(polars.DataFrame(columns)), y[::-1], 0.1)
    assert without_ids.names == list(FRAME) and without_ids.coef.equal(expected.coef)
    annotated.write_h5ad(tmp_path / "a.h5ad")
    FRAME.rename_axis("sample").reset_index().to_parquet(tmp_path / "a.parquet")
    for file in tmp_path.iterdir():
        assert_table(io.read_table(file))
    assert list(io.read_metadata(tmp_path / "a.h5ad")["y"]) == [1, 2, 4]


OXIDES = "SiO2,50,51\nTiO2,1,2\nAl2O3,15,14\nNotes,fresh,old\nMgO,7,8\n"
PARTS_OF = {
    "OTU,Ca,Mg,Fe\no1,1,2,3\no2,4,5,7\n": "o1 o2",
    f"Sample,A1,A2\n{OXIDES}": "SiO2 TiO2 Al2O3 MgO",
    "sample,SIO2,MGO,Fe2O3(T),CR,CaCO3,acidity\na,1,2,3,4,5,6\n": "SIO2 MGO Fe2O3(T) CR CaCO3 acidity",
    "sample,SiO2,MgO,CaO,Y,X,Elev\na,1,2,3,7000000,5,6\n": "SiO2 MgO CaO",
    "sample,genus,species,count\nA,X,s1,1\nA,Y,s2,2\nB,X,s3,3\nB,Y,s2,4\n": "s1 s2 s3",
    "#consensus_taxonomy\ta\tb\nDorea\t1\t2\nBlautia\t1\t3\nunassigned\t3\t4\n": "Dorea Blautia",
    "taxon,a,b\nsex,M,F\nscore,3,2\nFirm,0.3,0.6\nBact,0.7,0.4\n": "Firm Bact",
    "OTU,a,b\nB;F,30,40\nB;F;C,3,4\nB;X;Y,5,6\n": "B;F B;F;C B;X;Y",
    "sample,Other,k__B|p__F,k__B|p__G\na,1,2,3\n": "Other p__F p__G",
    "sample,Cr,Ni,Co\na,>900,1,2\nb,>900,2,1\nc,80,3,3\n": "Cr Ni Co",
}


@pytest.mark.parametrize("text", PARTS_OF)
def test_guesses_keep_the_real_parts_and_no_others(write, text):
    table, said = outcome(io.read_table, write(text))
    assert table is not None and list(table) == PARTS_OF[text].split(), said


def test_guesses_keep_real_samples_and_refuse_what_they_cannot_know(write):
    assert list(io.read_table(write("sample,a,b\nMax,1,2\nBella,4,5\nMin,7,8\nLuna,2,2\n")).index) == [
        "Max",
        "Bella",
        "Min",
        "Luna",
    ]
    stacked = write("ID\ta\nd__B\t5\nd__B|p__F\t5\nd__E\t2\nd__E|k__Fungi\t2\n")
    assert list(io.read_table(stacked, rank="kingdom")) == ["d__B", "k__Fungi"]
    assert (
        "too large for a detection"
        in outcome(io.read_table, write("Sample,Au,Cu,Zn\na,-99,1,2\nb,0.1,2,3\n"))[1]
    )
    assert (
        "several units"
        in outcome(io.read_table, write("sample,element,value,unit\nA,Cu,1,ppm\nA,Zn,1,ppm\nB,Cu,9,ppb\n"))[1]
    )
    assert (
        "cannot be known" in outcome(io.read_taxonomy, write("a\tFirmicutes;Clostridia;Clostridiales\n"))[1]
    )
    assert io.read_taxonomy(write("a\tEukaryota;Fungi;Ascomycota\n")).loc["a", "phylum"] == "Ascomycota"


def test_the_metadata_of_an_r_file_goes_by_its_own_ids(tmp_path):
    sheet = pd.DataFrame({"SampleID": ["kc", "ka", "kb"], "y": [3.0, 1, 2]})
    write_rda(tmp_path / "study.rda", {"x": FRAME, "meta": sheet})
    assert io.read_metadata(tmp_path / "study.rda").loc[FRAME.index, "y"].tolist() == [1, 2, 3]
