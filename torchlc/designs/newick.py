"""The clades of a Newick tree."""

import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from .._support.frames import listing, repeated
from .._support.optional import require


def read_newick(
    newick: str | os.PathLike[str], parts: Sequence[str] | None
) -> tuple[list[str], list[list[int]], list[str]]:
    """The leaves, and the positions and the name of each clade with several of them but not all."""
    is_text = isinstance(newick, str) and newick.lstrip().startswith("(")
    source, parser = "newick" if is_text else str(newick), require("Bio.Phylo.NewickIO", "Reading Newick")
    try:
        text = str(newick) if is_text else Path(newick).expanduser().read_text(encoding="utf-8-sig")
        (tree,) = parser.parse(io.StringIO(text))
    except (parser.NewickError, ValueError) as error:
        raise ValueError(f"{source} is not one Newick tree ({error}). Export it again.") from error
    waiting, clades = [tree.root], []
    while waiting:
        clades.append(clade := waiting.pop())
        waiting += clade.clades[::-1]
    tips = {id(clade): str(clade.name) for clade in clades if not clade.clades}
    if twice := repeated(tips.values()):
        raise ValueError(f"{source} has more than one leaf named {listing(twice)}. Rename them.")
    leaves = list(tips.values() if parts is None else map(str, parts))
    # Newick writes a space as an underscore.
    position = {name.replace(" ", "_"): index for index, name in enumerate(leaves)}
    below: dict[int, list[int]] = {}
    named: dict[tuple[int, ...], str] = {}
    for clade in reversed(clades):
        tip = tips.get(id(clade), "").replace(" ", "_")
        members = below[id(clade)] = (
            [position[tip]]
            if tip in position
            else [k for child in clade.clades for k in below.pop(id(child))]
        )
        if 1 < len(members) < len(leaves):
            label = clade.name if re.search(r"[^\d./eE-]", clade.name or "") else None
            named.setdefault(
                tuple(members), label or f"clade from {leaves[members[0]]} to {leaves[members[-1]]}"
            )
    if missing := set(range(len(leaves))) - set(below[id(tree.root)]):
        raise ValueError(
            f"{source} has no leaf for {listing(leaves[k] for k in sorted(missing))}. Drop those parts."
        )
    uses = Counter(named.values())
    return (
        leaves,
        list(map(list, named)),
        [name if uses[name] == 1 else f"{name} {k}" for k, name in enumerate(named.values())],
    )
