"""Finding a sheet's ids, and turning a long table into a wide one."""

import re

from ..._support.frames import listing, repeated
from ...data.chemistry import is_chemistry
from ...data.taxonomy import NAMED_RANK, NUMBERED_RANK
from ...exceptions import DataWarning, warn
from ..source import check_cells, fault
from .grid import Row
from .numerals import is_number
from .sheet import PART_LABEL, SAMPLE_LABEL, Sheet, is_id_label

_LONG_PARTS = re.compile(
    rf"{PART_LABEL.pattern}|{NAMED_RANK.pattern}|name|taxonomy_id|element|analyte|oxide|part", re.I
)
_LONG_VALUES = re.compile(r"(read_?)?counts?|reads|(rel(ative)?[ _.]?)?abundance|value|n|concentration", re.I)
_NUMBER_OF = re.compile(r"(.*[\W_])?(no|nr|number|id)\.?", re.IGNORECASE)


def lead_with_ids(sheet: Sheet, id_column: str | None, *labels: re.Pattern[str]) -> None:
    """By default the ids are the column with such a label, or else the first, if no two are equal."""
    if id_column is not None:
        if id_column not in sheet.header:
            raise fault(sheet.grid.name, f"has no id_column {id_column!r}. It has {listing(sheet.header)}.")
        return sheet.lead_with(sheet.header.index(id_column))
    sheet.lead_with_label(*labels)
    corner, n_ranks = sheet.header[0], 0
    while n_ranks < len(sheet.header) and any(
        r.fullmatch(sheet.header[n_ranks]) for r in (NAMED_RANK, NUMBERED_RANK)
    ):
        n_ranks += 1
    if not repeated(sheet.column(0)) or is_id_label(corner):
        return None
    texts = [k for k in range(1, len(sheet.header)) if not any(map(is_number, sheet.column(k)))]
    # A strain may be named by a number. A column of nothing else holds a sample.
    n_ranks = next(
        (
            k
            for k in range(1, n_ranks)
            if all(map(is_number, sheet.column(k))) and sheet.header[k].lower() != "strain"
        ),
        n_ranks,
    )
    lineages = [";".join(row.cells[:n_ranks]).rstrip(";") for row in sheet.rows]
    if n_ranks > 1 and not repeated(lineages):
        return _lead_with_new(sheet, "taxon", lineages)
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
    elif is_chemistry(sheet.header[1:]):
        _say(sheet, f"{corner!r} repeats, so the samples are numbered from 1.")
        _lead_with_new(sheet, "sample", [str(number + 1) for number in range(len(sheet.rows))])
    return None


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


def widened(sheet: Sheet) -> Sheet | None:
    """A long table, with a row for each sample and part, as samples by parts. None for other sheets."""
    found = [
        [k for k, name in enumerate(sheet.header) if label.fullmatch(name)]
        for label in (SAMPLE_LABEL, _LONG_PARTS, _LONG_VALUES)
    ]
    if not all(found) or not repeated(samples := sheet.column(found[0][0])):
        return None
    if len(found[2]) > 1:
        raise fault(
            sheet.grid.name,
            f"is a long table with the values {listing(sheet.header[k] for k in found[2])}. Keep one.",
        )
    for column in sorted(found[1], key=lambda column: -len(set(sheet.column(column)))):
        parts = sheet.column(column)
        cells = dict(zip(zip(samples, parts, strict=True), sheet.column(found[2][0]), strict=True))
        if len(cells) == len(samples):
            break
    else:
        raise fault(sheet.grid.name, "is a long table with several rows for one sample and part. Sum them.")
    for column in (k for k, name in enumerate(sheet.header) if name.lower() in ("unit", "units")):
        if mixed := repeated(part for part, _ in set(zip(parts, sheet.column(column), strict=True))):
            raise fault(
                sheet.grid.name,
                f"is a long table with several units for {listing(mixed)}. Convert them to one.",
            )
    names, lines = (
        list(dict.fromkeys(parts)),
        dict(zip(samples, (row.line for row in sheet.rows), strict=True)),
    )
    # A count that is not listed is 0. A concentration that is not listed was not measured.
    unlisted = "" if is_chemistry(names) else "0"
    check_cells(sheet.grid.name, len(names) * len(lines))
    rows = [
        Row(line, [s, *(cells.get((s, part), unlisted) for part in names)], len(names) + 1)
        for s, line in lines.items()
    ]
    return Sheet(sheet.grid, ["sample", *names], rows, {})
