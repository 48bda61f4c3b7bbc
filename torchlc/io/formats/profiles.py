"""The outputs of Kraken, Bracken and MetaPhlAn, and folders of them with a sample each."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._support.frames import listing, repeated
from ...data.taxonomy import NAMED_RANK
from ..found import Found
from ..source import check_cells, fault
from ..text.grid import Grid, Row
from ..text.numerals import is_number
from ..text.sheet import LINEAGE_LABEL, Sheet, is_id_label

_KRAKEN_LINE = re.compile(
    r" *[\d.]+\t(?P<reads>\d+)\t(?:\d+\t){1,3}(?P<code>[URDKPCOFGS-]\d*)\t\d+\t(?P<indent> *)(?P<name>.*?)\s*"
)
_HEADER_WORD = re.compile(
    rf"{NAMED_RANK.pattern}|{LINEAGE_LABEL.pattern}|name|part|element|oxide|index", re.I
)
_SINGLE = {"relative_abundance": "MetaPhlAn", "new_est_reads": "Bracken"}


def _stem(name: str) -> str:
    return re.sub(r"(\.(gz|txt|tsv|csv|k?report2?|kraken2?|bracken))+$", "", Path(name).name)


def is_kraken(text: str) -> bool:
    return bool(_KRAKEN_LINE.fullmatch(text.lstrip("\r\n").partition("\n")[0]))


def from_kraken(name: str, text: str) -> Found:
    """The reads of each clade at a main rank, under a lineage as MetaPhlAn writes it."""
    above: list[tuple[int, str]] = []
    reads: dict[str, float] = {}
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip():
            continue
        if not (found := _KRAKEN_LINE.fullmatch(line)):
            raise fault(name, f"line {number} is no line of a Kraken report. The file may be cut short.")
        above = [clade for clade in above if clade[0] < len(found["indent"])]
        if found["code"] in tuple("DKPCOFGS"):
            above.append((len(found["indent"]), f"{found['code'].lower()}__{found['name']}"))
            lineage = "|".join(clade for _, clade in above)
            reads[lineage] = reads.get(lineage, 0) + float(found["reads"])
    values = np.array(list(reads.values())).reshape(-1, 1)
    return Found(name, values, list(reads), [_stem(name)], "columns", "Kraken", True)


def abundance_columns(sheet: Sheet) -> tuple[Sheet, str] | None:
    """The sheet with just its abundances, and the program that wrote it; None for other sheets."""
    header, program = sheet.header, "Bracken"
    if single := [name for name in header if name in _SINGLE]:
        stated = [
            row.cells[1] for row in sheet.grid.rows if row.cells[0] == "#SampleID" and len(row.cells) == 2
        ]
        named = [sample for sample in stated if "metaphlan" not in sample.lower()]
        columns, program = {single[0]: [*named, _stem(sheet.grid.name)][0]}, _SINGLE[single[0]]
    elif header[1:3] == ["taxonomy_id", "taxonomy_lvl"]:
        columns = {name: name.removesuffix("_num") for name in header if name.endswith("_num")}
    else:
        return None
    positions = [0, *map(header.index, columns)]
    rows = [Row(row.line, [row.cells[position] for position in positions], row.width) for row in sheet.rows]
    return Sheet(sheet.grid, [header[0], *columns.values()], rows, {}), program


def from_folder(folder: Path, read: Callable[[Path], Found]) -> Found:
    """A part that a file does not list has 0 there. Samples are named by what differs in the files' names."""
    files = sorted(file for file in folder.iterdir() if file.is_file() and not file.name.startswith("."))
    profiles = list(map(read, files))
    if others := [file.name for file, found in zip(files, profiles, strict=True) if len(found.columns) != 1]:
        raise fault(
            str(folder), f"holds {listing(others)}, with more than one sample. Keep only the reports."
        )
    if len(formats := {found.format for found in profiles}) != 1:
        raise fault(
            str(folder), f"must hold reports of one program, but holds {listing(sorted(formats)) or 'none'}."
        )
    stems = [_stem(file.name) for file in files]
    shared = os.path.commonprefix([stem[::-1] for stem in stems])[::-1] if len(stems) > 1 else ""
    suffix = re.sub(r"^[^._-]*", "", shared)
    samples = [stem.removesuffix(suffix) for stem in stems]
    if twice := repeated(samples):
        raise fault(str(folder), f"has more than one file for {listing(twice)}. Keep one of each.")
    position = {
        name: index for index, name in enumerate(dict.fromkeys(n for found in profiles for n in found.rows))
    }
    check_cells(str(folder), len(position) * len(files))
    values = np.zeros((len(position), len(files)))
    for column, found in enumerate(profiles):
        values[[position[name] for name in found.rows], column] = found.values[:, 0]
    return Found(str(folder), values, list(position), samples, "columns", formats.pop(), True)


def with_header(grid: Grid) -> Grid:
    """One sample's profile may be names and numbers with no header. The file then names the sample."""
    rows = [row for row in grid.rows if not row.cells[0].startswith("#")]
    has_header = any(len(row.cells) == 2 for row in grid.rows if row.cells[0].startswith("#"))
    if (
        has_header
        or len(rows) < 2
        or not all(len(row.cells) == 2 and is_number(row.cells[1]) for row in rows)
    ):
        return grid
    corner = rows[0].cells[0]
    # A sample may be named by a number, under a label or an empty corner.
    if not corner or is_id_label(corner) or _HEADER_WORD.fullmatch(corner) or is_number(corner):
        return grid
    return Grid(grid.name, [Row(0, ["taxon", _stem(grid.name)], 2), *grid.rows], grid.delimiter)
