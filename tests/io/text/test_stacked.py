"""Peak tables, stacked headers and other sheets in which numbers stand beside the amounts."""

import bz2

import pytest

from torchlc import DataWarning, io

AMOUNTS = {"ka": {"serine": 41.5, "fumarate": 7.25}, "kb": {"serine": 38.2, "fumarate": 9.5}}
SHEETS = {
    "Metabolon": [
        ",,CLIENT ID,ka,kb",
        ",,BOX,b1,b2",
        "Compound,Class,Group,ctrl,case",
        "serine,Amino,,41.5,38.2",
        "fumarate,Energy,,7.25,9.5",
    ],
    "MS-DIAL": [
        ",,,Class,x,x",
        ",,,Injection order,1,2",
        "Alignment ID,Average Mz,Metabolite name,Spectrum,ka,kb",
        "0,106.05,serine,a,41.5,38.2",
        "1,115.0,fumarate,b,7.25,9.5",
    ],
    "MZmine": [
        "row ID,row m/z,row retention time,ka,kb,",
        "serine,106.05,2.41,41.5,38.2,",
        "fumarate,115.0,3.87,7.25,9.5,",
    ],
    "XCMS": [
        "name,mzmed,mzmin,rtmed,npeaks,ka,kb",
        "serine,106.05,106,144,2,41.5,38.2",
        "fumarate,115.0,114.9,232,2,7.25,9.5",
    ],
    "survey": [
        "sample,XCOO,Y_coord,serine,fumarate",
        "ka,512340,7410220,41.5,7.25",
        "kb,498770,7388905,38.2,9.5",
    ],
}


@pytest.mark.parametrize("name", SHEETS)
def test_only_the_amounts_are_read(name, tmp_path):
    (tmp_path / "sheet.csv").write_text("\n".join(SHEETS[name]))
    with pytest.warns(DataWarning, match="left out"):
        assert io.read_table(tmp_path / "sheet.csv").to_dict("index") == AMOUNTS


def test_a_sample_may_be_called_rt(tmp_path):
    (tmp_path / "sheet.csv").write_text("OTU,RT,frozen\na,1,2\nb,3,4")
    assert list(io.read_table(tmp_path / "sheet.csv").index) == ["RT", "frozen"]


def test_a_combined_kraken_report_whose_columns_are_numbered(tmp_path):
    lines = ["#S1\t1.kreport", "#S2\t10.kreport", "#S3\t2.kreport"]
    lines += ["#perc\ttot_all\ttot_lvl\t1_all\t1_lvl\t2_all\t2_lvl\t3_all\t3_lvl\tlvl_type\ttaxid\tname"]
    lines += ["100.0\t60\t60\t10\t10\t20\t20\t30\t30\tG\t11\tAlpha"]
    (tmp_path / "report.txt").write_text("\n".join(lines))
    assert io.read_table(tmp_path / "report.txt", rank="genus").iloc[:, 0].to_dict() == {
        "1": 10,
        "10": 20,
        "2": 30,
    }


def test_bzip2_at_any_level_is_read_and_zstd_is_named(tmp_path):
    (tmp_path / "packed").write_bytes(bz2.compress(b"sample,serine,fumarate\nka,41.5,7.25\nkb,38.2,9.5", 6))
    assert io.read_table(tmp_path / "packed").to_dict("index") == AMOUNTS
    (tmp_path / "packed").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(20))
    with pytest.raises(ValueError, match="compressed with zstd.*gzip"):
        io.read_table(tmp_path / "packed")
