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
    "kraken": ("sample,percentage,cladeReads,taxonReads,taxRank,taxID,name", "{s},{k},{n},1,G,{i},{p}"),
    "krakenuniq": ("sample,%,reads,taxReads,kmers,taxID,rank,taxName", "{s},{k},{n},1,9{k},{i},genus,{p}"),
    "shares first": ("pct\treads\tsample\trank\tname", "{k}\t{n}\t{s}\tG\t{p}"),
    "humann": ("sample,pathway,cpm,coverage", "{s},{p},{n},0.{k}"),
    "metabolites": ("Sample,Metabolite,Intensity,RT,Class", "{s},{p},{n},1.{k},acid"),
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
    "Level_1\tLevel_2\tObservation Ids\tka\tkb\nB\tX\t11\t1\t2\nB\tY\t12\t3\t4\n": ["B;X", "B;Y"],
    "#Phylum\tGenus\tka\tkb\nX\tG\t1\t2\nY\tH\t3\t4\n": ["X;G", "Y;H"],
    "species\tgenus\tka\tkb\nG s\tG\t1\t2\n\tH\t3\t4\n": ["G;G s", "H"],
    "Subsystem Level 1\tSubsystem Level 2\tka\tkb\nB\tX\t1\t2\nB\tY\t3\t4\n": ["B;X", "B;Y"],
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
        "Gamma\tNaN\nAlpha\t30\nBeta\t10\n",
        "Alpha\t30%\nBeta\t10%\n",
        "otu1\t30\tk__B;p__X\notu2\t10\tk__B;p__Y\n",
        "Bacteria\tAa\tAlpha\t30\nBacteria\tAa\tBeta\t10\n",
        "Alpha\t11\tG\t25\t5\t30\t0.75\nBeta\t12\tG\t8\t2\t10\t0.25\n",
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


@pytest.mark.parametrize(
    ("header", "row", "rest"),
    [
        (*LONG["kaiju2table"], "unclassified"),
        (*LONG["kaiju2table"], "belong to a (non-viral) genus with less than 0.5% of all reads"),
        (*LONG["coverm"], "unmapped"),
        ("taxonomy_id,count,sample", "{p},{n},{s}", "0"),
    ],
)
def test_the_reads_that_a_profiler_gave_to_no_part_are_left_out(write, header, row, rest):
    file = write(long_table(header, row) + "\n" + row.format(s="ka", p=rest, n=99, k=9))
    with pytest.warns(DataWarning, match="assigned to no part"):
        assert io.read_table(file).to_dict("index") == EXPECTED


def test_sourmash_has_its_unclassified_at_each_rank_and_weighs_by_abundance(write):
    text = long_table("query_name,rank,fraction,lineage,f_weighted_at_rank", "{s},genus,0.{k},{p},{n}")
    text += "\nka,genus,0.5,unclassified,60\nka,phylum,0.4,unclassified,50\nka,phylum,0.6,Px,50"
    assert outcome(io.read_table, write(text), rank="genus")[0].to_dict("index") == EXPECTED


def test_samples_under_an_unknown_name_are_guessed_aloud(write):
    with pytest.warns(DataWarning, match="its samples in 'barcode'.*id_column="):
        table = io.read_table(write(long_table("barcode,genus,reads,pct", "{s},{p},{n},{k}")))
    assert table.to_dict("index") == EXPECTED


def test_a_matrix_that_r_has_melted_does_not_say_where_its_samples_are(write):
    file = write(long_table(",Var1,Var2,value", "{k},{p},{s},{n}"))
    assert "Pass samples=" in outcome(io.read_table, file)[1]
    assert io.read_table(file, "columns").to_dict("index") == EXPECTED


def test_long_tables_may_be_joined_with_their_headers_or_stand_in_a_folder(write, tmp_path):
    header, *rows = long_table(*LONG["kaiju2table"]).splitlines()
    texts = {"ka": "\n".join([header, *rows[:2]]), "kb": "\n".join([header, *rows[2:]])}
    assert io.read_table(write("\n".join(texts.values()))).to_dict("index") == EXPECTED
    (folder := tmp_path / "reports").mkdir()
    for sample, text in texts.items():
        (folder / f"{sample}.tsv").write_text(text)
    assert io.read_table(folder).to_dict("index") == EXPECTED


def test_the_last_levels_of_functions_tell_their_rows_apart(write):
    text = "Superclass,Subclass,System,Role,ka,kb\nM,X,a,f,1,2\nM,X,b,f,3,4\nM,X,b,g,5,6\n"
    assert outcome(io.read_table, write(text))[0].loc["ka"].to_dict() == {
        "M;X;a;f": 1,
        "M;X;b;f": 3,
        "M;X;b;g": 5,
    }


@pytest.mark.parametrize(
    ("text", "is_refused"),
    [
        ("k__B;p__X,30,5\nk__B;p__Y,10,4\n", True),
        ("ka,Alpha,30\nka,Beta,10\nkb,Alpha,5\n", True),
        ("Alpha,30,0.75\nBeta,10,0.25\n", False),
    ],
)
def test_a_first_row_of_values_is_never_the_header_in_silence(write, text, is_refused):
    table, said = outcome(io.read_table, write(text), samples="columns")
    assert (table is None) == is_refused and "a line that names the columns" in said


UNIQ_HEADER = "%\treads\ttaxReads\tkmers\tdup\tcov\ttaxID\trank\ttaxName\n"
UNIQ_ROWS = (
    "80\t40\t0\t8\t1\tNA\t2\tsuperkingdom\tBacteria\n"
    "60\t30\t2\t6\t1\t0.1\t11\tgenus\t  Alpha\n"
    "20\t10\t2\t2\t1\t0.1\t12\tgenus\t  Beta\n"
)


@pytest.mark.parametrize(
    "text",
    [
        UNIQ_ROWS,
        "Tax Name,rank,taxID,%,taxReads,reads,note\nAlpha,Genus,11,75,2,30.0,\nBeta,genus,12,25,2,10.0,odd\n",
        (UNIQ_HEADER + UNIQ_ROWS).replace("\t", ","),
        "pct\treads\tdirect\trank\ttaxid\tname\n75\t30\t2\tG\t11\tAlpha\n25\t10\t2\tG\t12\tBeta\n",
    ],
)
def test_a_report_may_have_lost_or_gained_a_header_or_gone_through_a_spreadsheet(write, text):
    assert io.read_table(write(text), rank="genus").to_dict("list") == {"g__Alpha": [30], "g__Beta": [10]}


def test_a_report_that_a_rerun_appended_is_not_added_to_the_first(write):
    with pytest.raises(ValueError, match="second report from line 5"):
        io.read_table(write(2 * (UNIQ_HEADER + UNIQ_ROWS)), rank="genus")


def test_krakentools_combined_report(write):
    lines = [
        "#Number of Samples: 2",
        "#S1\treports/ka.kreport",
        "#S2\treports/kb.kreport",
        "#perc\ttot_all\ttot_lvl\tS1_all\tS1_lvl\tS2_all\tS2_lvl\tlvl_type\ttaxid\tname",
        "100.0\t85\t0\t40\t0\t45\t0\tD\t2\t  Bacteria",
        "41.2\t35\t3\t30\t1\t5\t2\tG\t11\t    Alpha",
        "58.8\t50\t7\t10\t3\t40\t4\tG\t12\t    Beta",
    ]
    table = io.read_table(write("\n".join(lines)), rank="genus")
    assert table.rename(columns=lambda name: name.removeprefix("g__")).to_dict("index") == EXPECTED


def test_a_report_of_centrifuge_is_one_sample(write):
    text = (
        "name,taxID,taxRank,genomeSize,numReads,abundance\nAlpha,1,genus,900,30,0.6\nBeta,2,genus,400,10,0.4"
    )
    assert io.read_table(write(text)).to_dict("index") == {"data": EXPECTED["ka"]}
