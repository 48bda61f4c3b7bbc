"""The clades of a Newick tree."""

import os
import re
from collections import Counter
from collections.abc import Sequence

from .._support.frames import listing, repeated
from ..io.formats.newick import Vertices, parse_newick
from ..io.source import load
from ..io.text.decoding import decode

# A tree holds an entry for each leaf of each clade. So many take about 2 GB.
MAX_MEMBERS = 20_000_000


def read_newick(
    newick: str | os.PathLike[str], parts: Sequence[str] | None
) -> tuple[list[str], list[list[int]], list[str]]:
    """The leaves, and the positions and the name of each clade with several of them but not all."""
    is_text = isinstance(newick, str) and newick.lstrip().startswith("(")
    source, text = (
        ("newick", str(newick)) if is_text else (str(newick), decode(load(newick, wants_tree=True), None))
    )
    try:
        tree = parse_newick(text)
    except ValueError as error:
        raise ValueError(f"{source} is not one Newick tree ({error}). Export it again.") from error
    inner = set(tree.parents)
    tips = {vertex: label for vertex, label in enumerate(tree.labels) if vertex not in inner}
    if twice := repeated(tips.values()):
        raise ValueError(f"{source} has more than one leaf named {listing(twice)}. Rename them.")
    leaves = list(tips.values() if parts is None else map(str, parts))
    # Newick writes a space as an underscore.
    position = {name.replace(" ", "_"): index for index, name in enumerate(leaves)}
    wanted = {
        vertex: position[key] for vertex, name in tips.items() if (key := name.replace(" ", "_")) in position
    }
    if missing := set(range(len(leaves))) - set(wanted.values()):
        raise ValueError(
            f"{source} has no leaf for {listing(leaves[k] for k in sorted(missing))}. Drop those parts."
        )

    in_order = list(wanted.values())
    spans = _spans(tree, wanted)
    spans = {span: label for span, label in spans.items() if 1 < span[1] < len(leaves)}
    if (total := sum(size for _, size in spans)) > MAX_MEMBERS:
        raise ValueError(
            f"{source} is so deep that its clades hold {total:,} leaves in all, and the limit is "
            f"{MAX_MEMBERS:,}. Filter the parts first, or use a taxonomy."
        )
    clades = [in_order[first : first + size] for first, size in spans]
    names = [
        label
        if re.search(r"[^\d./eE-]", label)
        else f"clade from {leaves[members[0]]} to {leaves[members[-1]]}"
        for members, label in zip(clades, spans.values(), strict=True)
    ]
    uses = Counter(names)
    return leaves, clades, [name if uses[name] == 1 else f"{name} {k}" for k, name in enumerate(names)]


def _spans(tree: Vertices, wanted: dict[int, int]) -> dict[tuple[int, int], str]:
    """A clade's leaves lie in a row. Each row, as its start and its size, with the label of its lowest
    vertex."""
    sizes = [0] * len(tree.parents)
    start = len(wanted)
    spans: dict[tuple[int, int], str] = {}
    for vertex in reversed(range(len(sizes))):
        sizes[vertex] += vertex in wanted
        start -= vertex in wanted
        spans.setdefault((start, sizes[vertex]), tree.labels[vertex])
        if vertex:
            sizes[tree.parents[vertex]] += sizes[vertex]
    return spans
