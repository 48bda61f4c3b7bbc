"""`torchlc inspect`."""

from argparse import Namespace

from .._support.frames import listing
from ..data.preparation import _find_unit
from ..data.taxonomy import short_names
from ..io.table import as_frame
from .reading import read_metadata, read_table


def run(given: Namespace, command: str) -> None:
    metadata = read_metadata(given)
    table = as_frame(found := read_table(given, metadata, given.rank))
    totals = table.sum(axis=1)
    values = table.fillna(0).to_numpy()
    print(f"Format: {found.format}, with its samples in {found.samples}")
    print(f"{len(table):,} samples: {listing(table.index)}")
    print(f"{table.shape[1]:,} parts: {listing(short_names(list(table.columns)))}")
    unit = _find_unit(values).replace("other", "amounts")
    n_missing = int(table.isna().sum().sum())
    print(f"Values: {unit}; {(table == 0).mean(axis=None):.0%} are 0, and {n_missing} missing")
    print(f"Totals: {totals.min():,.6g} to {totals.max():,.6g}, median {totals.median():,.6g}")
    print(f"{int(((values > 0).mean(0) >= 0.1).sum()):,} parts are in at least 10% of the samples")
    if metadata is not None:
        print(f"Metadata: {len(metadata):,} rows, for {table.index.isin(metadata.index).sum():,} samples")
        for name, cells in metadata.items():
            is_number = cells.dtype.kind in "iuf"
            held = f"{cells.min():g} to {cells.max():g}" if is_number else listing(cells.dropna().unique())
            print(f"  {name}: {held[:100]}" + f"; {cells.isna().sum()} missing" * bool(cells.isna().any()))
