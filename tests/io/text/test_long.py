"""Long tables, with a row for each sample and part."""

import pytest

from torchlc import DataWarning, io

from ..test_file_cases import outcome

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
