"""Profilers' reports, profiles without a header, and folders of them."""

import pytest

from torchlc import io

from ..test_file_cases import outcome
from ..text.test_long import EXPECTED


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
