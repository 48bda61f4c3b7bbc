"""Files that are large, or too large."""

import gzip
import struct

import h5py
import numpy as np
import pandas as pd
import pytest

from torchlc import io
from torchlc.io import found
from torchlc.io.formats import plain
from torchlc.io.formats.finding import Options
from torchlc.io.table import read_parts

ROWS = [f"otu{part}\t{part % 3}\t{part * 0.5}\t0\tk__B; g__G{part}" for part in range(40)]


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
