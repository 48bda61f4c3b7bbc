"""Reading the files that the flags name."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..exceptions import DataWarning, held_back, unwarned, warn
from ..io.formats.finding import Options
from ..io.found import Found
from ..io.table import read_parts

DEPTH = "log_depth"
# A file of this size takes long enough to say so.
_LARGE_FILE = 3_000_000


def is_large(path: str) -> bool:
    file = Path(path).expanduser()
    return file.is_file() and file.stat().st_size > _LARGE_FILE


@contextmanager
def with_own_flags(file: str, *arguments: str) -> Iterator[None]:
    """While the "metadata" or the "targets" are read, advice names that file's own flags, and not the
    table's."""

    def reworded(message: str) -> str:
        for name in arguments:
            flag = f"--{file}-{name.replace('_', '-')}"
            message = re.sub(rf"\b{name}=(?=')", f"{flag} ", message)
            message = re.sub(rf"\b{name}=", flag, message)
        return re.sub(r" ?Name the parts with parts= to decide yourself\.", "", message)

    said: list[str] = []
    try:
        with held_back() as said:
            yield
    except ValueError as error:
        raise ValueError(reworded(str(error))) from error
    finally:
        for message in said:
            warn(reworded(message), DataWarning)


def read_metadata(given: Namespace) -> Any:
    if not given.metadata:
        return None
    text = {"encoding": given.encoding, "decimal": given.decimal}
    with with_own_flags("metadata", "id_column", "sheet"):
        return io.read_metadata(
            given.metadata, id_column=given.metadata_id_column, sheet=given.metadata_sheet, **text
        )


def read_table(given: Namespace, metadata: Any, rank: str | None, **more: Any) -> Found:
    """`more` are the `Options` that no flag sets."""
    flags = {
        name: getattr(given, name)
        for name in ("parts", "id_column", "empty", "label", "sheet", "encoding", "decimal", "logged")
    }
    found = read_parts(given.table, given.samples, rank, Options(metadata, **flags, **more))
    found.rows = [sample.removesuffix(given.strip_suffix) for sample in found.rows]
    return found


def how_it_was_read(given: Namespace, found: Found, rank: str | None, not_parts: list[str]) -> dict[str, Any]:
    """What `predict` needs to read a new table in the same way."""
    flags = {"empty": given.empty, "parts": given.parts, "logged": given.logged}
    return {"rank": rank, **flags, "not_parts": not_parts, "limits": found.limits}


def own_metadata(given: Namespace, found: Found) -> Any:
    """One file may hold the parts and the metadata. Its reading has said what there is to say."""
    if found.format in ("Kraken", "Bracken", "mothur") or Path(given.table).is_dir():
        raise ValueError(f"{given.table} holds no metadata. Name a METADATA file after it.")
    options = {name: getattr(given, name) for name in ("id_column", "sheet", "encoding", "decimal")}
    with unwarned():
        return io.read_metadata(given.table, samples=str(found.samples), **options)


def depths(found: Found, table: Any) -> Any:
    """The log of each sample's total, as a DataFrame. A sample that holds nothing has none."""
    totals = table.sum(axis=1) + (0 if found.unlisted is None else table.index.map(found.unlisted))
    return np.log(totals[totals > 0]).to_frame(DEPTH)
