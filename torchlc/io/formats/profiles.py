"""The outputs of Kraken, KrakenUniq, Bracken and MetaPhlAn, and folders of them with a sample each."""

import os
import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from ..._support.frames import listing, repeated
from ...data.taxonomy import NAMED_RANK, RANKS, name_in
from ...exceptions import DataWarning, warn
from ..cleaning.nesting import is_stacked
from ..found import Cell, Found
from ..source import check_cells, fault
from ..text.grid import Grid, Row
from ..text.numerals import is_number
from ..text.sheet import ID_WORD, LINEAGE_LABEL, Sheet, is_id_label

_KRAKEN_LINE = re.compile(r" *[\d.]+\t(?:\d+\t){2,4}[URDKPCOFGS-]\d*\t\d+\t.*")
# KrakenUniq has three columns about k-mers, and a word for each rank.
_UNIQ_LINE = re.compile(r" *[\d.e+-]+\t(?:\d+\t){3}(?:[^\t]*\t){2}\d+\t[a-z ]+\t[^\t]*")
# That of KrakenUniq, of KrakenTools' combined reports, or one that a user gave to a report of Kraken.
_HEADER = re.compile(
    r"^(%|#?(perc|pct|percent|percentage))\t"
    r"(((clade|taxon|tax|direct)?[ _]?reads([ _]?(clade|taxon|direct))?|direct|"
    r"[^\t\n]*_(all|lvl)|kmers|dup|cov|taxid)\t)+"
    r"(rank|lvl_type)\t(taxid\t)?(tax)?name[ \t\r]*$",
    re.MULTILINE | re.IGNORECASE,
)
_OF_UNIQ = ["%", "reads", "taxid", "rank", "taxname"]
_LETTER_OF_RANK = {rank: rank[0] for rank in ("domain", *RANKS[:-1])} | {"superkingdom": "d"}
_LETTER_OF_RANK |= {letter.upper(): letter for letter in _LETTER_OF_RANK.values()}
_HEADER_WORD = re.compile(
    rf"{NAMED_RANK.pattern}|{LINEAGE_LABEL.pattern}|name|id|part|element|oxide|index|otu|asv|genome"
    "|gene|compound|metabolite|pathway|function|mouse|patient|animal",
    re.I,
)
_NO_VALUE = re.compile(r"NA|(?i:nan|n/a|-?inf)|#(N/A|DIV/0!|VALUE!|NUM!)")
_SINGLE = {"relative_abundance": "MetaPhlAn", "new_est_reads": "Bracken"}
# A combined report starts with a line for each sample.
_HEAD = 500_000


def _stem(name: str) -> str:
    return re.sub(
        r"(\.(gz|txt|tsv|csv|k?report2?|kraken(2|uniq)?|bracken))+$", "", Path(name).name, flags=re.I
    )


def is_kraken(text: str) -> bool:
    first = next((line for line in text[:_HEAD].splitlines() if line.strip() and line[0] != "#"), "")
    return bool(_KRAKEN_LINE.fullmatch(first) or _UNIQ_LINE.fullmatch(first) or _HEADER.search(text[:_HEAD]))


def kraken_in(grid: Grid) -> Found | None:
    """A report that went through a spreadsheet, and lost the indents that gave its lineages."""
    for start, row in enumerate(grid.rows[:10]):
        if _HEADER.fullmatch("\t".join(row.cells)):
            return from_kraken(grid.name, "\n".join("\t".join(row.cells) for row in grid.rows[start:]))
        names = [cell.lower().replace(" ", "") for cell in row.cells]
        if {"taxreads", *_OF_UNIQ} <= set(names):
            return _rearranged_uniq(grid, start, list(map(names.index, _OF_UNIQ)))
    return None


def _rearranged_uniq(grid: Grid, start: int, positions: list[int]) -> Found | None:
    """With columns moved or added. Where taxa repeat, one of those names the samples of a long table."""
    rows = [[*row.cells, *[""] * max(positions)] for row in grid.rows[start:]]
    rows = [[cells[position] for position in positions] for cells in rows]
    if repeated(cells[_OF_UNIQ.index("taxid")] for cells in rows):
        return None
    return from_kraken(grid.name, "\n".join("\t".join(cells) for cells in [_OF_UNIQ, *rows[1:]]))


def from_kraken(name: str, text: str) -> Found:
    """The reads of each clade at a main rank, under a lineage as MetaPhlAn writes it."""
    lines = text.splitlines()
    headers = [number for number, line in enumerate(lines) if _HEADER.fullmatch(line)]
    if len(headers) > 1:
        raise fault(
            name,
            f"holds a second report from line {headers[1] + 1} on, as after a rerun of KrakenUniq. Keep one "
            "report in a file.",
        )
    start = headers[0] + 1 if headers else 0
    header = lines[headers[0]].rstrip().split("\t") if headers else []
    columns = _columns_of_reads(header, lines[:start]) or {_stem(name): 1}
    above: list[tuple[int, str]] = []
    reads: dict[str, np.ndarray] = {}
    for number, line in enumerate(lines[start:], start + 1):
        if not line.strip() or line.startswith("#"):
            continue
        cells = line.rstrip().split("\t")
        is_whole = (
            len(cells) == len(header)
            if header
            else _KRAKEN_LINE.fullmatch(line) or _UNIQ_LINE.fullmatch(line)
        )
        if not is_whole or not all(is_number(cells[position].strip(), ".") for position in columns.values()):
            raise fault(name, f"line {number} is no line of a Kraken report. The file may be cut short.")
        # Kraken has the rank before the taxid, and KrakenUniq after it.
        rank = cells[-3] if is_number(cells[-2].strip()) else cells[-2]
        indent = len(cells[-1]) - len(cells[-1].lstrip())
        above = [clade for clade in above if clade[0] < indent]
        if letter := _LETTER_OF_RANK.get(rank.strip()) or _LETTER_OF_RANK.get(rank.strip().lower()):
            above.append((indent, f"{letter}__{cells[-1].strip()}"))
            lineage = "|".join(clade for _, clade in above)
            own = np.array([float(cells[position]) for position in columns.values()])
            reads[lineage] = reads.get(lineage, 0) + own
    values = np.array(list(reads.values())).reshape(-1, len(columns))
    return Found(name, values, list(reads), list(columns), "columns", "Kraken", True)


def _columns_of_reads(header: list[str], comments: list[str]) -> dict[str, int]:
    """By sample, in a combined report. Its comments give the files behind the names S1, S2 and so on."""
    files = dict(line[1:].rstrip().split("\t") for line in comments if re.fullmatch(r"#\S+\t[^\t]+", line))
    positions = [k for k, name in enumerate(header) if name.endswith("_all") and name != "tot_all"]
    labels = [header[position].removesuffix("_all") for position in positions]
    # Up to version 1.2 of KrakenTools, the column of the comment's S1 is called 1.
    files = {label.removeprefix("S"): file for label, file in files.items()} | files
    samples = [_stem(files.get(label, label) if re.fullmatch(r"S?\d+", label) else label) for label in labels]
    return dict(zip(labels if repeated(samples) else samples, positions, strict=True))


def abundance_columns(sheet: Sheet) -> tuple[Sheet, str] | None:
    """The sheet with just its abundances, and the program that wrote it; None for other sheets."""
    header = sheet.header
    program = "Bracken"
    if single := [name for name in header if name in _SINGLE]:
        stated = [
            row.cells[1] for row in sheet.grid.rows if row.cells[0] == "#SampleID" and len(row.cells) == 2
        ]
        named = [sample for sample in stated if "metaphlan" not in sample.lower()]
        columns = {single[0]: [*named, _stem(sheet.grid.name)][0]}
        program = _SINGLE[single[0]]
    elif {"genomeSize", "numReads"} <= set(header):
        columns = {"numReads": _stem(sheet.grid.name)}
        program = "Centrifuge"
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
        file = files[samples.index(sample)]
        found = profiles[samples.index(sample)]
        place = found.locate(part, found.columns[0]) if found.locate else f"{part!r} is empty"
        return f"in {file.name}, {place}"

    merged = Found(
        str(folder), values, list(position), samples, "columns", formats.pop(), True, kinds, locate
    )
    merged.corner = profiles[0].corner
    merged.ranks = {part: rank for found in profiles for part, rank in found.ranks.items()}
    return merged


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
    elif _is_bracken(rows):
        header = ["name", "taxonomy_id", "taxonomy_lvl", "assigned", "added", "new_est_reads", "fraction"]
    elif (position := _only_column_of_amounts(rows)) is not None:
        header = [f"level {k + 1}" for k in range(position)] if position > 1 else ["taxon"]
        header += [sample, "taxonomy"][: len(rows[0].cells) - position]
    else:
        return grid
    return Grid(grid.name, [Row(0, header, len(header)), *rows], grid.delimiter)


def check_header(grid: Grid, samples: Collection[str]) -> None:
    """Samples may be named by numbers, but a first row of numbers may as well be the first part."""
    rows = [row for row in grid.rows if not row.cells[0].startswith("#")]
    if len(rows) < 2 or _has_commented_header(grid, rows[0]) or len(rows[0].cells) != len(rows[1].cells):
        return
    first, second = rows[0].cells, rows[1].cells
    is_alike = list(map(is_number, first)) == list(map(is_number, second)) and any(map(is_number, first))
    is_known = not set(samples).isdisjoint(first[1:])
    if (
        not is_alike
        or is_known
        or is_number(first[0])
        or _has_header_word(first)
        or ID_WORD.fullmatch(first[0])
    ):
        return
    texts = [k for k, cell in enumerate(first) if not is_number(cell)]
    recurs = any(row.cells[k : k + 1] == [first[k]] for k in texts for row in rows[1:])
    if recurs or any(re.search(r"[;|]|^[a-z]__", first[k]) for k in texts):
        raise grid.fault(rows[0], "holds values where a header should be. Add a line that names the columns.")
    warn(
        f"{grid.name}: {grid.place(rows[0])} is taken as the header, though it has numbers as the rows below "
        f"do. If {first[0]!r} is a part or a sample, add a line that names the columns.",
        DataWarning,
    )


def _has_header_word(cells: list[str]) -> bool:
    return not cells[0] or any(is_id_label(cell) or _HEADER_WORD.fullmatch(cell) for cell in cells)


def _only_column_of_amounts(rows: list[Row]) -> int | None:
    """Its position, if ranks stand before it or a lineage behind it."""
    first = rows[0].cells
    if len(first) < 3 or _has_header_word(first) or any(len(row.cells) != len(first) for row in rows):
        return None
    numeric = [k for k in range(len(first)) if any(is_number(row.cells[k]) for row in rows)]
    if len(numeric) != 1 or not is_number(first[position := numeric[0]]):
        return None
    if position == 1 and len(first) == 3 and ";" in first[2]:
        return position
    # A name under several parents is a part in several samples, and the table is long.
    paths = {tuple(row.cells[:position]) for row in rows}
    is_tree = not repeated(path[-1] for path in paths if path and name_in(path[-1]))
    return position if position == len(first) - 1 and is_tree else None


def _is_bracken(rows: list[Row]) -> bool:
    return all(
        len(row.cells) == 7 and row.cells[2] in _LETTER_OF_RANK and is_number(row.cells[5]) for row in rows
    )


def _is_amount(row: Row) -> bool:
    """Whether it ends as a row of values does, which a header seldom does."""
    return any(map(_is_value, (*row.cells[1:3], row.cells[-1])))


def _is_value(cell: str) -> bool:
    return is_number(cell.removeprefix("<").removesuffix("%").strip()) or bool(_NO_VALUE.fullmatch(cell))


def _has_commented_header(grid: Grid, first: Row) -> bool:
    comments = [row for row in grid.rows if row.cells[0].startswith("#") and row.line < first.line]
    return any(len(row.cells) > 1 and len(row.cells) >= len(first.cells) for row in comments)


def _starts_with_a_part(rows: list[Row]) -> bool:
    cells = [row.cells[1] for row in rows if len(row.cells) > 1]
    if 2 * sum(map(_is_value, cells)) <= len(cells):
        return False
    # A sample may be named by a number, under a label or an empty corner.
    corner = rows[0].cells[0]
    return not _has_header_word([corner])


def _is_metaphlan(rows: list[Row]) -> bool:
    """From version 3 on, it has a path of taxids between the clade and its share."""
    if not all(3 <= len(row.cells) <= 4 for row in rows):
        return False
    has_taxids = any(re.fullmatch(r"\d+(\|\d*)+", row.cells[1]) for row in rows)
    return has_taxids and is_stacked("", [row.cells[0] for row in rows])
