"""Long tables, lineages in rank columns, profiles without a header, and folders of reports."""

import pytest

from torchlc import DataWarning, io

from .test_file_cases import outcome

COUNTS = [("ka", "Alpha", 30), ("ka", "Beta", 10), ("kb", "Alpha", 5), ("kb", "Beta", 40)]
EXPECTED = {"ka": {"Alpha": 30, "Beta": 10}, "kb": {"Alpha": 5, "Beta": 40}}
# A header, and a row with a sample s, a part p, its count n, the part's number i and the row's number k.
LONG = {
    "kaiju2table": ("file\tpercent\treads\ttaxon_name", "out/{s}.kaiju.out\t{k}.5\t{n}\t{p}"),
    "bracken": (
        "name,taxonomy_id,taxonomy_lvl,kraken_assigned_reads,added_reads,new_est_reads,"
        "fraction_total_reads,sample",
        "{p},{i},G,{k},1,{n},0.{k},{s}",
    ),
    "metaphlan": ("sample\tclade_name\tNCBI_tax_id\trelative_abundance", "{s}\t{p}\t{i}\t{n}"),
    "psmelt": (",OTU,Sample,Abundance,reads,Kingdom,Genus", "{k},{p},{s},{n},900,Bacteria,G{i}"),
    "coverm": ("Sample\tGenome\tRelative Abundance (%)", "{s}\t{p}\t{n}"),
    "unknown names": ("sample,diet,bug,age,cells", "{s},fibre,{p},33,{n}"),
}


def long_table(header, row):
    rows = [row.format(s=s, p=p, n=n, i=len(p), k=k + 1) for k, (s, p, n) in enumerate(COUNTS)]
    return "\n".join([header, *rows])


@pytest.mark.parametrize("name", LONG)
def test_a_long_table_may_have_further_columns(write, name):
    assert io.read_table(write(long_table(*LONG[name]))).to_dict("index") == EXPECTED


def test_a_long_table_gives_its_metadata_and_its_taxonomy(write):
    file = write(long_table("OTU,Sample,Abundance,arm,Kingdom,Genus", "{p},{s},{n},of {s},Bacteria,G{i}"))
    assert io.read_metadata(file)["arm"].to_dict() == {"ka": "of ka", "kb": "of kb"}
    assert io.read_taxonomy(file)["genus"].to_dict() == {"Alpha": "G5", "Beta": "G4"}


def test_a_long_table_says_what_it_chose_and_takes_a_name_for_its_samples(write):
    with pytest.warns(DataWarning, match="from 'count' and not from 'value'"):
        io.read_table(write(long_table("sample,taxon,value,count", "{s},{p},{k},{n}")))
    file = write(long_table("mouse,taxon,count", "{s},{p},{n}"))
    assert io.read_table(file, id_column="mouse").to_dict("index") == EXPECTED


def test_the_ranks_of_a_long_table_do_not_count_twice(write):
    file = write(long_table("sample,name,count,rank", "{s},{p},{n},genus") + "\nka,Bacteria,40,domain")
    assert "mixes the ranks" in outcome(io.read_table, file)[1]
    assert io.read_table(file, rank="genus").to_dict("index") == EXPECTED


def test_metadata_that_names_its_runs_is_no_long_table(write):
    file = write("id,run,species,reads\na,r1,cat,5\nb,r1,dog,6\nc,r2,cat,7\nd,r2,dog,8\n")
    assert list(io.read_metadata(file).index) == list("abcd")


RANK_COLUMNS = {
    "Level_1\tLevel_2\tka\tkb\nB\tX\t1\t2\nB\tY\t3\t4\n": ["B;X", "B;Y"],
    "Domain\tPhylum\tGenus\tka\tkb\nB\tX\tNA\t1\t2\nB\tY\tG\t3\t4\n": ["B;X", "B;Y;G"],
    "Domain\tPhylum\tka\tkb\nB\tX\t1\t2\nB\tX\t3\t4\n": ["B;X", "B;X (2)"],
}


@pytest.mark.parametrize("text", RANK_COLUMNS)
def test_a_lineage_may_be_spread_over_rank_columns(write, text):
    table, said = outcome(io.read_table, write(text))
    assert list(table) == RANK_COLUMNS[text] and table.to_numpy().tolist() == [[1, 3], [2, 4]]
    assert list(table.index) == ["ka", "kb"] and ("repeat" in said if "(2)" in list(table)[1] else not said)
    assert list(outcome(io.read_taxonomy, write(text))[0].index) == list(table)


@pytest.mark.parametrize(
    "text",
    [
        "Alpha\t30\nBeta\t10\n",
        "# made by a profiler\nAlpha,30\nBeta,10\n",
        "562\t30\n1280\t10\n",
        "Alpha\t30\nBeta\t10\nGamma\tNA\n",
        "Gamma\tNA\nAlpha\t30\nBeta\t10\n",
        "k__B|p__X\t2|3\t30\t\nk__B|p__Y\t2|4\t10\t\n",
    ],
)
def test_a_profile_without_a_header_keeps_its_first_row(write, text):
    table = io.read_table(write(text), empty="zero")
    assert list(table.index) == ["data"] and [value for value in table.iloc[0] if value] == [30, 10]


def test_a_krakenuniq_report(write):
    lines = [
        "# KrakenUniq v1.0.4",
        "",
        "%\treads\ttaxReads\tkmers\tdup\tcov\ttaxID\trank\ttaxName",
        "20\t10\t10\t900\t1.1\tNA\t0\tno rank\tunclassified",
        "80\t40\t0\t800\t1.2\t1e-05\t2\tsuperkingdom\t  Bacteria",
        "60\t30\t2\t600\t1.2\t0.01\t11\tgenus\t    Alpha",
        "56\t28\t28\t500\t1.2\t0.01\t13\tspecies\t      Alpha una",
        "2e-1\t10\t10\t200\t1.2\t0.01\t12\tgenus\t    Beta",
    ]
    file = write("\r\n".join(lines))
    assert io.read_table(file, rank="genus").to_dict("list") == {"g__Alpha": [30], "g__Beta": [10]}
    assert io.read_taxonomy(file).loc["s__Alpha una", "genus"] == "Alpha"


def test_a_gap_in_a_folder_is_filled_as_in_one_table(tmp_path):
    (tmp_path / "ka.tsv").write_text("taxon\treads\nAlpha\t30\nBeta\tNA\n")
    (tmp_path / "kb.tsv").write_text("taxon\treads\nAlpha\t30\nBeta\t20\nGamma\t1\n")
    with pytest.raises(ValueError, match=r"in ka.tsv, line 3 \('Beta'\) has 'NA'.*empty="):
        io.read_table(tmp_path)
    for empty, value in (("zero", 0), ("limit", 13), ("missing", float("nan"))):
        table = outcome(io.read_table, tmp_path, empty=empty)[0]
        assert list(table.loc["ka"]) == pytest.approx([30, value, 0], nan_ok=True)


def test_a_long_tables_parts_go_by_name_wherever_the_ids_stand_and_beside_a_total(write):
    text = long_table("taxid,sample,name,reads", "{i},{s},{p},{n}")
    assert io.read_table(write(text)).to_dict("index") == EXPECTED
    with pytest.warns(DataWarning, match="last row is a total"):
        assert io.read_table(write(f"{text}\n18,Total,,85")).to_dict("index") == EXPECTED
