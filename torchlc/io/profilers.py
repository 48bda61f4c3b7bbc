"""The layouts of mothur and MetaPhlAn."""

import re
from collections import Counter

from .._support.frames import listing
from ..data.taxonomy import RANKS
from .grid import Grid, Row
from .numerals import is_number, to_number
from .sheet import Sheet, check_unique
from .source import fault

_SHARED_HEADER = ["label", "group", "numotus"]
_RANK_OF = dict(zip("kpcofgst", RANKS, strict=True)) | {"d": RANKS[0]}
_NO_CLADE = ("unknown", "unclassified")


def _is_shared_header(row: Row) -> bool:
    return [cell.lower() for cell in row.cells[:3]] in (_SHARED_HEADER, ["label", "group", "numasvs"])


def is_shared(grid: Grid) -> bool:
    return any(map(_is_shared_header, grid.rows[:20]))


def shared_sheet(grid: Grid, label: str | float | None) -> Sheet:
    """The samples of one label. Each label has its own number of OTUs, and may have its own header."""
    header: list[str] = []
    found: dict[str, tuple[list[str], list[Row]]] = {}
    for row in grid.rows:
        if _is_shared_header(row):
            header = row.cells[3:]
        elif header and not row.cells[0].startswith("#"):
            found.setdefault(row.cells[0], (header, []))[1].append(row)
    chosen = next(iter(found)) if label is None and len(found) == 1 else str(label)
    if isinstance(label, float):
        chosen = next(
            (text for text in found if is_number(text, ".") and to_number(text, ".") == label), chosen
        )
    if chosen not in found:
        raise fault(grid.name, f"has the labels {listing(found) or 'of no sample'}. Choose one with label=.")
    header, rows = found[chosen]
    count = len(rows[0].cells) - 3
    for row in rows:
        if row.cells[2:3] != [str(count)] or len(row.cells) - 3 != count or count > len(header):
            raise grid.fault(
                row,
                f"has {len(row.cells) - 3} counts, where numOtus is {''.join(row.cells[2:3])} and the header "
                f"names {len(header)}. The file may be cut short.",
            )
    check_unique(grid.name, "column", header[:count])
    rows = [Row(row.line, [row.cells[1], *row.cells[3:]], row.width) for row in rows]
    return Sheet(grid, ["Group", *header[:count]], rows, {})


def is_stacked(corner: str, ids: list[str]) -> bool:
    """Whether the ids are MetaPhlAn's clades, such as ``k__Bacteria|p__Firmicutes``."""
    clades = [name for name in ids if name.lower() not in _NO_CLADE]
    is_marked = corner.lstrip("#") == "clade_name" or any("|" in name for name in clades)
    return is_marked and 2 * sum(bool(re.match("[kd]__", name)) for name in clades) > len(clades)


def _split(clade: str) -> tuple[str, str]:
    """The parent and the clade's own name. Tables with GTDB's taxonomy part them by semicolons."""
    parent, _, own = clade.rpartition("|" if "|" in clade else ";")
    return parent, own.strip()


def clade_labels(ids: list[str]) -> dict[str, str]:
    """Each clade's own name, such as ``g__Dorea``; its whole lineage where that name repeats."""
    own = {name: _split(name)[1] for name in ids if name.lower() not in _NO_CLADE}
    uses = Counter(own.values())
    return {name: label if uses[label] == 1 else name for name, label in own.items()}


def clades_of_rank(name: str, ids: list[str], rank: str | None) -> dict[str, str]:
    """`clade_labels` for one rank. A parent holds its children's sum, so ranks must not be mixed."""
    labels = clade_labels(ids)
    rank_of = {clade: _RANK_OF.get(_split(clade)[1].partition("__")[0]) for clade in labels}
    present = [level for level in RANKS if level in rank_of.values()]
    if rank is None and not any(_split(clade)[0] in labels for clade in labels):
        return labels
    if str(rank).lower() not in present:
        raise fault(name, f"stacks the ranks {listing(present)}. Choose one with rank=.")
    return {clade: label for clade, label in labels.items() if rank_of[clade] == str(rank).lower()}
