"""Large text tables of plain numbers, line by line.

The general reader holds every cell as text, which takes about twenty times the time and the memory.
"""

import codecs
import io
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..._support.optional import require
from ...data.taxonomy import parse_lineage
from ...exceptions import held_back
from ..found import Found
from ..source import Source, check_cells
from ..text.grid import Grid, read_grid, unguarded
from ..text.sheet import LINEAGE_LABEL, check_unique

LEAST_BYTES = 2_000_000
_SAMPLE_LINES = 8
_BYTES_AT_ONCE = 2**23


def read_plain(source: Source, encoding: str | None, read: Callable[[Grid], Found]) -> Found | None:
    """`read` lays out the first lines. None unless all the others follow that layout, with numbers only."""
    lines = io.BytesIO(source.data)
    head = list(islice(lines, 30))
    n_comments = next(
        (k for k, line in enumerate(head) if not line.removeprefix(codecs.BOM_UTF8).startswith(b"#")), 30
    )
    head = head[: n_comments + _SAMPLE_LINES]
    try:
        with held_back() as doubts:
            grid = read_grid(replace(source, data=b"".join(head)), encoding, None)
            sample = read(grid)
        if doubts or encoding or grid.delimiter not in ("\t", ",") or sample.format != "table":
            return None
        assert sample.kinds is not None and grid.delimiter
        first = len(head) - len(sample.rows)
        header = next(row.cells for row in grid.rows if row.line == first)
        extra = header[header.index(sample.columns[-1]) + 1 :]
        if (
            sample.kinds.any()
            or sample.units
            or len(extra) > 1
            or not all(map(LINEAGE_LABEL.fullmatch, extra))
        ):
            return None
        lines.seek(sum(map(len, head[:first])))
        ids, lineages, values = _body(lines, grid.delimiter, len(sample.columns), bool(extra))
    except (ValueError, StopIteration, IndexError):
        return None
    if (
        ids[: len(sample.rows)] != sample.rows
        or (values[: len(sample.rows)].toarray() != sample.values).any()
    ):
        return None
    check_cells(source.name, len(ids) * len(sample.columns))
    check_unique(source.name, "row", ids)
    paths = dict(zip(ids, map(parse_lineage, lineages), strict=False))
    return replace(
        sample,
        values=values,
        rows=ids,
        kinds=None,
        locate=None,
        lineages=paths,
        is_plain=sample.is_plain or bool(extra),
    )


def _body(
    lines: io.BytesIO, delimiter: str, width: int, has_lineage: bool
) -> tuple[list[str], list[str], Any]:
    sparse = require("scipy.sparse", "Reading a large table")
    ids = []
    lineages = []
    blocks = []
    while block := lines.readlines(_BYTES_AT_ONCE):
        rows = []
        for line in filter(str.strip, map(bytes.decode, block)):
            own_id, _, numbers = line.rstrip("\r\n").partition(delimiter)
            if has_lineage:
                numbers, _, lineage = numbers.rpartition(delimiter)
                lineages.append(lineage)
            own_id = own_id.strip()
            own_id = own_id[1:-1].strip() if len(own_id) > 1 and own_id[0] == own_id[-1] == '"' else own_id
            if not own_id or own_id[0] == "#" or '"' in own_id or not numbers.strip():
                raise ValueError("not a plain line")
            ids.append(unguarded(own_id))
            rows.append(numbers)
        if not rows:
            continue
        values = _numbers(rows, delimiter)
        if values.shape != (len(rows), width) or not 0 <= values.min() <= values.max() < np.inf:
            raise ValueError("not plain numbers")
        blocks.append(sparse.csr_array(values, dtype=np.float64))
    return ids, lineages, sparse.vstack(blocks, format="csr")


def _numbers(rows: list[str], delimiter: str) -> np.ndarray:
    """Integers are read several times as fast."""
    is_whole = not any("." in row or "e" in row or "E" in row for row in rows)
    return np.loadtxt(rows, np.int64 if is_whole else np.float64, delimiter=delimiter, comments=None, ndmin=2)
