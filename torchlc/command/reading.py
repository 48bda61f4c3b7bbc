"""Reading the files that the flags name."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import io
from ..data.depth import log_depth
from ..exceptions import unwarned
from ..io.formats.finding import Options
from ..io.found import Found
from ..io.table import read_parts

DEPTH = "log_depth"


def read_metadata(given: Namespace) -> Any:
    text = {"encoding": given.encoding, "decimal": given.decimal}
    return given.metadata and io.read_metadata(
        given.metadata, id_column=given.metadata_id_column, sheet=given.metadata_sheet, **text
    )


def read_table(given: Namespace, metadata: Any, rank: str | None, not_parts: Sequence[str] = ()) -> Found:
    options = Options(
        metadata,
        given.parts,
        given.id_column,
        given.empty,
        given.label,
        given.sheet,
        given.encoding,
        given.decimal,
    )
    found = read_parts(given.table, given.samples, rank, replace(options, not_parts=not_parts))
    found.rows = [sample.removesuffix(given.strip_suffix) for sample in found.rows]
    return found


def own_metadata(given: Namespace, found: Found) -> Any:
    """One file may hold the parts and the metadata. Its reading has said what there is to say."""
    if found.format in ("BIOM", "Kraken", "Bracken", "mothur") or Path(given.table).is_dir():
        raise ValueError(f"{given.table} holds no metadata. Name a METADATA file after it.")
    options = {
        "id_column": given.id_column,
        "sheet": given.sheet,
        "encoding": given.encoding,
        "decimal": given.decimal,
    }
    with unwarned():
        return io.read_metadata(given.table, samples=str(found.samples), **options)


def depth(table: Any) -> Any:
    return log_depth(table[table.sum(axis=1) > 0].fillna(0))
