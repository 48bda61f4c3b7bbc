"""Long tables, which have a row for each sample and part, among any number of other columns."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath

from ..._support.frames import listing, repeated
from ...data.chemistry import is_chemistry
from ...data.taxonomy import NAMED_RANK, Lineage, in_rank_order, parse_lineage
from ...exceptions import DataWarning, warn
from ..source import check_cells, fault
from .grid import Row
from .numerals import is_number
from .sheet import ID_WORD, LINEAGE_LABEL, MISSING, PART_LABEL, SAMPLE_LABEL, Sheet


def _patterns(*texts: str) -> list[re.Pattern[str]]:
    return [re.compile(text, re.IGNORECASE) for text in texts]


# Each list runs from the surest name to the least sure.
_SAMPLES = _patterns(
    SAMPLE_LABEL.pattern,
    r"(sample[ _.]?)?file([ _.]?name)?|query[ _]name",
    r"(run|library|specimen)([ _.]?(id|accession))?",
)
_PARTS = re.compile(
    rf"{PART_LABEL.pattern}|{NAMED_RANK.pattern}|{LINEAGE_LABEL.pattern}|name|tax(on|onomy)?[ _]?(id|name)"
    "|genome|element|analyte|oxide|part|(metabolite|compound|lipid|protein|gene|pathway)([ _.]?(id|name))?",
    re.IGNORECASE,
)
_VALUES = _patterns(
    r"new_est_reads|f_weighted_at_rank|clade[ _.]?reads|reads[ _.]?clade",
    r"(read[ _.]?)?counts?|(n|num)?[ _.]?reads",
    r"abundance|value|concentration|intensity|(peak[ _.]?)?area|cpm|tpm|rpkm?|fpkm",
    r"(rel(ative)?|taxonomic)[ _.]?abun(d|dance)?( ?\(%\))?",
    r"n|percent(age)?|proportion|fraction(_total_reads)?|freq(uency)?|coverage",
)
_TOTAL = re.compile(r"(grand )?totals?|sum", re.IGNORECASE)
_RANK = re.compile(r"(tax(on|onomy)?_?)?rank(_code)?|taxonomy_lvl", re.IGNORECASE)
# What R's melt and as.data.frame call the rows and the columns of a matrix.
_SIDES = ["Var1", "Var2"]
_RANK_OF_CODE = {"D": "domain", "K": "kingdom", "P": "phylum", "C": "class", "O": "order", "F": "family"}
_RANK_OF_CODE |= {"G": "genus", "S": "species"}


@dataclass
class Layout:
    """Each row's sample and part, and the positions of the columns that could hold its value, best first.

    `label` is the header above the parts. Unless `is_oriented`, the samples and the parts may be swapped.
    `guess` is the column that was taken for the samples, though its name does not say so.
    """

    samples: list[str]
    parts: list[str]
    values: list[int]
    label: str = ""
    is_oriented: bool = True
    guess: str | None = None

    def lineages(self, sheet: Sheet) -> dict[str, Lineage]:
        for position, name in enumerate(sheet.header):
            if LINEAGE_LABEL.fullmatch(name) and any(";" in cell for cell in sheet.column(position)):
                cells = dict(zip(self.parts, sheet.column(position), strict=True))
                return {part: parse_lineage(cell) for part, cell in cells.items()}
        return {}

    def ranks(self, sheet: Sheet) -> dict[str, str]:
        ranks = _ranks(sheet)
        return dict(zip(self.parts, ranks, strict=True)) if ranks else {}


def _ranks(sheet: Sheet) -> list[str]:
    """Each row's rank, if a column states it."""
    for position in _named(sheet, [_RANK]):
        return [_RANK_OF_CODE.get(cell, cell) for cell in sheet.column(position)]
    return []


def find_layout(sheet: Sheet, id_column: str | None = None) -> Layout | None:
    """None for a sheet that is not long. `id_column` may name its samples."""
    named = [sheet.header.index(id_column)] if id_column in sheet.header else _named(sheet, _SAMPLES)
    if named:
        return _layout(sheet, named[0])
    if has_row_ids(sheet):
        return None
    return _melted_matrix(sheet) or _guessed_layout(sheet)


def _layout(sheet: Sheet, column: int) -> Layout | None:
    """With the samples in this column."""
    if not repeated(samples := sheet.column(column)):
        return None
    others = [position for position, name in enumerate(sheet.header) if name and position != column]
    labelled = [position for position in others if _PARTS.fullmatch(sheet.header[position])]
    values = _values(sheet, samples, [position for position in others if position not in labelled])
    if not values:
        return None
    label = sheet.header[column]
    # A profiler names the file in each row, also of a single sample.
    names_samples = SAMPLE_LABEL.fullmatch(label) or (_SAMPLES[1].fullmatch(label) and len(set(samples)) == 1)
    is_sure = bool(names_samples and labelled) and values[0] in _named(sheet, _VALUES)
    # A wide table may repeat a sample or name a sequencing run. But few of its rows repeat, or it has ids.
    if not is_sure and (has_row_ids(sheet) or 2 * len(set(samples)) > len(samples)):
        return None
    parts = _parts(sheet, samples, labelled, [position for position in others if position not in values])
    if parts is None and is_sure:
        raise fault(sheet.grid.name, "is a long table with several rows for one sample and part. Sum them.")
    if parts is None or not (is_sure or repeated(parts)):
        return None
    samples = _without_folders(samples) if "file" in label.lower() else samples
    above_parts = (sheet.header[k] for k in labelled if sheet.column(k)[0] == parts[0].partition(" (")[0])
    return Layout(samples, parts, values, next(above_parts, ""))


def _melted_matrix(sheet: Sheet) -> Layout | None:
    if sheet.header[-3:-1] != _SIDES or any(sheet.header[:-3]):
        return None
    last = len(sheet.header) - 1
    rows = sheet.column(last - 2)
    columns = sheet.column(last - 1)
    return Layout(rows, columns, [last], is_oriented=False) if _tells_apart(rows, columns) else None


def _guessed_layout(sheet: Sheet) -> Layout | None:
    """The samples go by any name, such as "barcode", if the parts and the values have known ones."""
    labelled = _named(sheet, [_PARTS])
    values = _named(sheet, _VALUES[:-1])
    if not labelled or not values or is_chemistry(sheet.header):
        return None
    # Where a column of text names each row, the rows are samples or parts.
    columns = map(sheet.column, range(len(sheet.header)))
    if any(not repeated(cells) and not any(map(is_number, cells)) for cells in columns):
        return None
    for column, name in enumerate(sheet.header):
        if not name or column in (*labelled, *values) or _RANK.fullmatch(name):
            continue
        # Numbers that repeat are as likely to be amounts.
        if any(map(is_number, sheet.column(column))) and not ID_WORD.fullmatch(name):
            continue
        if (layout := _layout(sheet, column)) is not None:
            return replace(layout, guess=name)
    return None


def _tells_apart(samples: list[str], parts: list[str]) -> bool:
    return len(set(zip(samples, parts, strict=True))) == len(samples)


def without_total(sheet: Sheet, layout: Layout, id_column: str | None) -> Layout:
    """A spreadsheet's last row may sum its columns. It names no part, so it would spoil the choice of their
    names."""
    if not _TOTAL.fullmatch(last := layout.samples[-1]) or layout.samples.count(last) > 1:
        return layout
    warn(f"{sheet.grid.name}: its last row is a total, and is left out.", DataWarning)
    sheet.rows.pop()
    again = find_layout(sheet, id_column)
    return again or replace(layout, samples=layout.samples[:-1], parts=layout.parts[:-1])


def has_row_ids(sheet: Sheet) -> bool:
    """Whether the first column names each row, and does not just number it."""
    ids = sheet.column(0)
    return not repeated(ids) and bool(sheet.header[0] or not all(map(is_number, ids)))


def _named(sheet: Sheet, patterns: list[re.Pattern[str]]) -> list[int]:
    return [k for pattern in patterns for k, name in enumerate(sheet.header) if pattern.fullmatch(name)]


def _is_constant_within(keys: list[str], cells: list[str]) -> bool:
    return len(set(zip(keys, cells, strict=True))) == len(set(keys))


def _values(sheet: Sheet, samples: list[str], candidates: list[int]) -> list[int]:
    """Those with a known name, or else the only numbers that vary within a sample.

    A sample's own total of reads has such a name too, but does not vary.
    """
    named = [k for k in _named(sheet, _VALUES) if k in candidates and any(map(is_number, sheet.column(k)))]
    if named:
        return [k for k in named if not _is_constant_within(samples, sheet.column(k))] or named
    varying = []
    for position in candidates:
        cells = sheet.column(position)
        is_numeric = 2 * sum(map(is_number, cells)) > len(cells)
        if is_numeric and not ID_WORD.fullmatch(sheet.header[position]):
            varying += [position] * (not _is_constant_within(samples, cells))
        if len(varying) > 1:
            return []
    return varying


def _parts(sheet: Sheet, samples: list[str], labelled: list[int], others: list[int]) -> list[str] | None:
    """The names that tell a sample's rows apart: a column with a known name, the ranks together, or text."""

    def merit(names: list[str]) -> tuple[bool, int, bool]:
        """Whole, fine, and then a name before an id."""
        distinct = set(names)
        return not any(map(MISSING.fullmatch, distinct)), len(distinct), not all(map(is_number, distinct))

    choices = sorted(map(sheet.column, labelled), key=merit, reverse=True)
    ranks = [position for position in labelled if NAMED_RANK.fullmatch(sheet.header[position])]
    if len(ranks) > 1:
        ordered = [ranks[k] for k in in_rank_order([sheet.header[position] for position in ranks])]
        lineages = [";".join(row.cells[position] for position in ordered).rstrip(";") for row in sheet.rows]
        # One genus, such as "uncultured", may stand in several families.
        is_finer = len(set(lineages)) > len(set(choices[0])) or not merit(choices[0])[0]
        choices.insert(0 if is_finer else len(choices), lineages)
    if not labelled:
        choices = [cells for cells in map(sheet.column, others) if not any(map(is_number, set(cells)))]
        choices = list(filter(repeated, choices))
    tells_apart = partial(_tells_apart, samples)
    if not any(map(tells_apart, choices)) and (ranks_of_rows := _ranks(sheet)):
        choices = [_with_ranks(names, ranks_of_rows) for names in choices]
    return next(filter(tells_apart, choices), None)


def _with_ranks(names: list[str], ranks: list[str]) -> list[str]:
    """One name may stand at several ranks, as "unclassified" does, or the phylum and class Actinobacteria."""
    pairs = list(zip(names, ranks, strict=True))
    shared = set(repeated(name for name, _ in set(pairs)))
    return [f"{name} ({rank})" if name in shared else name for name, rank in pairs]


def _without_folders(files: list[str]) -> list[str]:
    """Samples that are named by their files, without the folders and the endings that all share."""
    names = {file: PurePosixPath(file).name for file in files}
    while len(endings := {PurePosixPath(name).suffix for name in names.values()}) == 1 and endings != {""}:
        names = {file: PurePosixPath(name).stem for file, name in names.items()}
    return files if repeated(names.values()) else [names[file] for file in files]


def widened(sheet: Sheet, layout: Layout, unlisted: float) -> Sheet:
    """As samples by parts. `unlisted` is the value of a part for which a sample has no row."""
    file = sheet.grid.name
    samples, parts = (layout.samples, layout.parts)
    for column in (k for k, name in enumerate(sheet.header) if name.lower() in ("unit", "units")):
        if mixed := repeated(part for part, _ in set(zip(parts, sheet.column(column), strict=True))):
            raise fault(
                file, f"is a long table with several units for {listing(mixed)}. Convert them to one."
            )
    _tell_of_rivals(sheet, layout)
    if layout.guess:
        warn(
            f"{file}: is read as a long table, with its samples in {layout.guess!r}. "
            "Pass id_column= to choose.",
            DataWarning,
        )
    cells = dict(zip(zip(samples, parts, strict=True), sheet.column(layout.values[0]), strict=True))
    names = list(dict.fromkeys(parts))
    lines = dict(zip(samples, (row.line for row in sheet.rows), strict=True))
    # A count that is not listed is 0. A concentration that is not listed was not measured.
    absent = "" if is_chemistry(names) else f"{unlisted:g}"
    check_cells(file, len(names) * len(lines))
    rows = [
        Row(line, [sample, *(cells.get((sample, part), absent) for part in names)], len(names) + 1)
        for sample, line in lines.items()
    ]
    return Sheet(sheet.grid, ["sample", *names], rows, {})


def _tell_of_rivals(sheet: Sheet, layout: Layout) -> None:
    """Shares beside their counts are the same table. Other columns of values may be another."""
    taken, *others = (sheet.header[position] for position in layout.values)
    if rivals := [name for name in others if not any(p.fullmatch(name) for p in _VALUES[-2:])]:
        warn(
            f"{sheet.grid.name}: is a long table, whose values are taken from {taken!r} and not from "
            f"{listing(rivals)}. For another column, remove {taken!r}.",
            DataWarning,
        )


def collapsed(sheet: Sheet, label: str, keys: list[str]) -> Sheet:
    """A row for each of `keys`, which are the rows' samples or parts, with the columns that describe them."""
    columns = {k: sheet.column(k) for k, name in enumerate(sheet.header) if name not in ("", label)}
    kept = [k for k, cells in columns.items() if cells != keys and _is_constant_within(keys, cells)]
    rows = [
        Row(row.line, [key, *(row.cells[position] for position in kept)], len(kept) + 1)
        for key, row in dict(zip(keys, sheet.rows, strict=True)).items()
    ]
    return Sheet(sheet.grid, [label, *(sheet.header[position] for position in kept)], rows, {})
