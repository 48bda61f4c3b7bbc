"""Finding a sheet's ids."""

import re
from collections import Counter
from itertools import takewhile

from ..._support.frames import listing, repeated
from ...data.chemistry import is_chemistry
from ...data.taxonomy import NAMED_RANK, NUMBERED_RANK, in_rank_order
from ...exceptions import DataWarning, warn
from ..source import fault
from .cells import LEVEL
from .numerals import is_number
from .sheet import MISSING, Sheet, is_id_label

_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median", re.IGNORECASE)
_NUMBER_OF = re.compile(r"(.*[\W_])?(no|nr|number|id)\.?", re.IGNORECASE)


def lead_with_ids(sheet: Sheet, id_column: str | None, *labels: re.Pattern[str]) -> None:
    """By default the ids are the column with such a label, or else the first, if no two are equal."""
    if id_column is not None:
        if id_column not in sheet.header:
            raise fault(sheet.grid.name, f"has no id_column {id_column!r}. It has {listing(sheet.header)}.")
        return sheet.lead_with(sheet.header.index(id_column))
    sheet.lead_with_label(*labels)
    if NAMED_RANK.fullmatch(sheet.header[0].lstrip("# ")):
        sheet.header[0] = sheet.header[0].lstrip("# ")
    corner = sheet.header[0]
    if is_id_label(corner):
        return None
    lineages = _spread_lineages(sheet)
    if lineages and not repeated(lineages):
        return _lead_with_new(sheet, "taxon", lineages)
    if not lineages and not repeated(sheet.column(0)):
        return None
    texts = [k for k in range(1, len(sheet.header)) if not any(map(is_number, sheet.column(k)))]
    unique = [
        k
        for k in range(1, len(sheet.header))
        if _can_be_ids(sheet.column(k))
        and (
            k in texts
            or _NUMBER_OF.fullmatch(sheet.header[k])
            or sheet.header[k].lower() == "observation ids"
        )
    ]
    if unique:
        _say(sheet, f"{corner!r} repeats, so the ids are taken from {sheet.header[unique[0]]!r}.")
        sheet.lead_with(unique[0])
    elif lineages:
        _say(sheet, f"the lineages {listing(repeated(lineages))} repeat, so their rows are numbered.")
        _lead_with_new(sheet, "taxon", numbered(lineages))
    elif is_chemistry(sheet.header[1:]):
        _say(sheet, f"{corner!r} repeats, so the samples are numbered from 1.")
        _lead_with_new(sheet, "sample", [str(number + 1) for number in range(len(sheet.rows))])
    return None


def leave_out_other_rows(sheet: Sheet) -> None:
    """Those without an id, and summaries."""
    ids = sheet.column(0)
    # One sample may be called NA. Several cannot.
    nameless = [
        row
        for row in sheet.rows
        if not row.cells[0] or (MISSING.fullmatch(row.cells[0]) and ids.count(row.cells[0]) > 1)
    ]
    summaries = [row for row in sheet.rows if _SUMMARY.fullmatch(row.cells[0])]
    if 2 * len(nameless) > len(ids):
        return
    for rows, why in ((nameless, "no id"), (summaries, "a summary and no sample")):
        if rows:
            places = ", ".join(sheet.grid.place(row) for row in rows[:8]) + " and more" * (len(rows) > 8)
            warn(f"{sheet.grid.name}: left out for holding {why}: {places}.", DataWarning)
    unwanted = set(map(id, nameless + summaries))
    sheet.rows = [row for row in sheet.rows if id(row) not in unwanted]


def _spread_lineages(sheet: Sheet) -> list[str]:
    """Each row's lineage, where a column for each rank stands in place of the ids; or else nothing."""

    def is_rank(position: int) -> bool:
        name = sheet.header[position]
        if not (NAMED_RANK.fullmatch(name) or NUMBERED_RANK.fullmatch(name) or LEVEL.fullmatch(name)):
            return False
        # A strain may be named by a number. A column of nothing else holds a sample.
        return name.lower() == "strain" or not all(map(is_number, sheet.column(position)))

    positions = range(len(sheet.header))
    ranks = list(takewhile(is_rank, positions))
    if len(ranks) > 1 and _can_be_ids(sheet.column(0)) and _in_order(sheet, ranks)[-1] == 0:
        return []
    if not ranks and all(map(is_number, sheet.column(0))) and repeated(sheet.column(0)):
        # The first column is a sample's, and the ranks follow the samples.
        ranks = list(takewhile(is_rank, reversed(positions)))[::-1]
    if len(ranks) < 2:
        return []
    lineages = _joined(sheet, _in_order(sheet, ranks))
    # The last levels of a hierarchy of functions have names of their own.
    finer = list(takewhile(lambda k: not any(map(is_number, sheet.column(k))), positions[ranks[-1] + 1 :]))
    if repeated(lineages) and not any(_can_be_ids(sheet.column(k)) for k in finer):
        return _joined(sheet, [*_in_order(sheet, ranks), *finer])
    return lineages


def _in_order(sheet: Sheet, ranks: list[int]) -> list[int]:
    return [ranks[k] for k in in_rank_order([sheet.header[position] for position in ranks])]


def _joined(sheet: Sheet, ranks: list[int]) -> list[str]:
    cells = ([row.cells[position] for position in ranks] for row in sheet.rows)
    names = (["" if MISSING.fullmatch(cell) else cell for cell in row] for row in cells)
    return [";".join(row).rstrip(";") or "unclassified" for row in names]


def numbered(ids: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for name in ids:
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _can_be_ids(cells: list[str]) -> bool:
    return all(cells) and not repeated(cells)


def _say(sheet: Sheet, message: str) -> None:
    warn(f"{sheet.grid.name}: {message} Pass id_column= to choose.", DataWarning)


def _lead_with_new(sheet: Sheet, name: str, ids: list[str]) -> None:
    sheet.header.insert(0, name)
    for cells, cell in [
        *((row.cells, id) for row, id in zip(sheet.rows, ids, strict=True)),
        *((d, "") for d in sheet.directives.values()),
    ]:
        cells.insert(0, cell)
