"""The outputs of Kraken, KrakenUniq, Bracken and MetaPhlAn, and folders of them with a sample each."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._support.frames import listing, repeated
from ...data.taxonomy import NAMED_RANK, RANKS
from ..cleaning.nesting import is_stacked
from ..found import Cell, Found
from ..source import check_cells, fault
from ..text.grid import Grid, Row
from ..text.numerals import is_number
from ..text.sheet import LINEAGE_LABEL, Sheet, is_id_label

_KRAKEN_LINE = re.compile(
    r" *[\d.]+\t(?P<reads>\d+)\t(?:\d+\t){1,3}(?P<code>[URDKPCOFGS-]\d*)\t\d+\t(?P<indent> *)(?P<name>.*?)\s*"
)
# KrakenUniq has a header, three columns about k-mers, and a word for each rank.
_UNIQ_HEADER = re.compile(r"^%\treads\ttaxReads\t.*taxID\trank\ttaxName\s*?$", re.MULTILINE)
_UNIQ_LINE = re.compile(
    r" *[\d.e+-]+\t(?P<reads>\d+)\t(?:[^\t]*\t)+?\d+\t(?P<code>[^\t]*)\t(?P<indent> *)(?P<name>[^\t]*?)\s*"
)
_LETTER_OF_RANK = {rank: rank[0] for rank in ("domain", *RANKS[:-1])} | {"superkingdom": "d"}
_LETTER_OF_RANK |= {letter.upper(): letter for letter in _LETTER_OF_RANK.values()}
_HEADER_WORD = re.compile(
    rf"{NAMED_RANK.pattern}|{LINEAGE_LABEL.pattern}|name|part|element|oxide|index", re.I
)
_SINGLE = {"relative_abundance": "MetaPhlAn", "new_est_reads": "Bracken"}


def _stem(name: str) -> str:
    return re.sub(r"(\.(gz|txt|tsv|csv|k?report2?|kraken(2|uniq)?|bracken))+$", "", Path(name).name)


def is_kraken(text: str) -> bool:
    first = text.lstrip("\r\n").partition("\n")[0]
    return bool(_KRAKEN_LINE.fullmatch(first) or _UNIQ_HEADER.search(text[:10_000]))


def from_kraken(name: str, text: str) -> Found:
    """The reads of each clade at a main rank, under a lineage as MetaPhlAn writes it."""
    above: list[tuple[int, str]] = []
    reads: dict[str, float] = {}
    pattern = _UNIQ_LINE if _UNIQ_HEADER.search(text) else _KRAKEN_LINE
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.startswith("#") or _UNIQ_HEADER.match(line):
            continue
        if not (found := pattern.fullmatch(line)):
            raise fault(name, f"line {number} is no line of a Kraken report. The file may be cut short.")
        above = [clade for clade in above if clade[0] < len(found["indent"])]
        if letter := _LETTER_OF_RANK.get(found["code"]):
            above.append((len(found["indent"]), f"{letter}__{found['name']}"))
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


def from_folder(folder: Path, read: Callable[[Path], Found], unlisted: float) -> Found:
    """Samples are named by what differs in the files' names.

    A part that a file does not list is `unlisted` there. Gaps stay, to be filled as in a single table.
    """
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
    values = np.full((len(position), len(files)), unlisted)
    kinds = np.zeros(values.shape, np.int8)
    for column, found in enumerate(profiles):
        rows = [position[name] for name in found.rows]
        values[rows, column] = found.values[:, 0]
        own_kinds = np.isnan(found.values) * Cell.BLANK if found.kinds is None else found.kinds
        kinds[rows, column] = own_kinds[:, 0]

    def locate(part: str, sample: str) -> str:
        file, found = files[samples.index(sample)], profiles[samples.index(sample)]
        place = found.locate(part, found.columns[0]) if found.locate else f"{part!r} is empty"
        return f"in {file.name}, {place}"

    return Found(str(folder), values, list(position), samples, "columns", formats.pop(), True, kinds, locate)


def with_header(grid: Grid) -> Grid:
    """One sample's profile may be names and numbers with no header. The file then names the sample."""
    rows = [row for row in grid.rows if not row.cells[0].startswith("#")]
    if len(rows) < 2 or not _is_amount(rows[0]) or _has_commented_header(grid, rows[0]):
        return grid
    sample = _stem(grid.name)
    if all(row.width >= 2 >= len(row.cells) for row in rows) and _starts_with_a_part(rows):
        header = ["taxon", sample]
    elif _is_metaphlan(rows):
        header = ["clade_name", "NCBI_tax_id", "relative_abundance", "additional_species"][: rows[0].width]
    else:
        return grid
    return Grid(grid.name, [Row(0, header, len(header)), *rows], grid.delimiter)


def _is_amount(row: Row) -> bool:
    """Whether it ends as a row of values does, which a header seldom does."""
    return any(map(is_number, row.cells[1:3])) or row.cells[1:] == ["NA"]


def _has_commented_header(grid: Grid, first: Row) -> bool:
    comments = [row for row in grid.rows if row.cells[0].startswith("#") and row.line < first.line]
    return any(len(row.cells) > 1 and len(row.cells) >= len(first.cells) for row in comments)


def _starts_with_a_part(rows: list[Row]) -> bool:
    cells = [row.cells[1] for row in rows if len(row.cells) > 1]
    if 2 * sum(map(is_number, cells)) <= len(cells):
        return False
    # A sample may be named by a number, under a label or an empty corner.
    corner = rows[0].cells[0]
    return bool(corner) and not is_id_label(corner) and not _HEADER_WORD.fullmatch(corner)


def _is_metaphlan(rows: list[Row]) -> bool:
    """From version 3 on, it has a path of taxids between the clade and its share."""
    if not all(3 <= len(row.cells) <= 4 for row in rows):
        return False
    has_taxids = any(re.fullmatch(r"\d+(\|\d*)+", row.cells[1]) for row in rows)
    return has_taxids and is_stacked("", [row.cells[0] for row in rows])
