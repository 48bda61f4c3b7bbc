"""Lineages: parsing them, and naming the clades that they define."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from .._support.frames import as_pandas, column_names, is_frame, is_pandas, listing, repeated, row_names

RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species", "strain")
_PREFIX = re.compile(r"^(?:(?P<letter>[a-z]|sk)__|D_\d+__)")
# As USEARCH and VSEARCH write it: d:Bacteria(1.00),p:Firmicutes(0.98)
SINTAX = re.compile(r"[dk]:[^\s,]")
_CONFIDENCE = re.compile(r"\(\d{1,3}(\.\d+)?\)$")
_RANK_OF_LETTER = {"d": 0, "sk": 0, "k": 0, "p": 1, "c": 2, "o": 3, "f": 4, "g": 5, "s": 6, "t": 7}
_ABOVE_KINGDOMS = ("root", "r__root", "cellular organisms")
_UNNAMED = {"", "_", "__", "na", "nan", "<na>", "none", "null", "unassigned", "unclassified", "unknown"}
_LONGEST_NAME = 40
SEQUENCE = re.compile(r"[ACGTN]{41,}")
_ALL_RANKS = ("realm", "domain", "kingdom", "supergroup", "division", *RANKS[1:5], "tribe", *RANKS[5:])
NAMED_RANK = re.compile(rf"(super|sub|infra)?[ _]?({'|'.join(_ALL_RANKS)})", re.IGNORECASE)
NUMBERED_RANK = re.compile(r"(rank|level|ta|v|l)[ _.]?\d+", re.IGNORECASE)
_KINGDOMS = ("Fungi", "Metazoa", "Viridiplantae", "Animalia", "Plantae")
_PHYLUM = re.compile(r"(?!Eukaryota)\w+ota|Firmicutes|Bacteroidetes|(Proteo|Actino|Acido|Cyano|Fuso)bacteria")
# The second level of PR2 and of SILVA's eukaryotes.
_SUPERGROUPS = ("Opisthokonta", "Alveolata", "Archaeplastida", "Stramenopiles", "Rhizaria", "Amorphea")

Lineage = tuple[str | None, ...]


def parse_lineage(lineage: Any) -> Lineage:
    """The names from the root down, without prefixes; None where a rank is unnamed.

    `lineage` is a sequence of names, or one string with ";" or "|" between them.
    """
    if isinstance(lineage, str):
        if SINTAX.match(lineage):
            lineage = re.sub(r"(?:^|,)([a-z]):", r";\1__", lineage)[1:]
        lineage = re.split(r"[;|]", lineage)
    elif not hasattr(lineage, "__iter__"):
        lineage = ()
    return _parse_names(tuple(map(str, lineage)))


@lru_cache(2**14)
def _parse_names(lineage: tuple[str, ...]) -> Lineage:
    names: list[str | None] = []
    for item in lineage:
        text = _CONFIDENCE.sub("", item.strip().strip("\"'").strip()).replace('"', "").strip()
        if not names and text.lower() in _ABOVE_KINGDOMS:
            continue
        prefix = _PREFIX.match(text)
        # A kingdom under a domain would push every rank down. Those of prokaryotes end in "ati".
        is_kingdom = (
            prefix["letter"] == "k"
            if prefix
            else text.endswith("ati") or (text in _KINGDOMS and names == ["Eukaryota"])
        )
        if is_kingdom and len(names) == 1:
            continue
        if prefix:
            # A prefix places its name even when ranks above it were left out.
            names += [None] * (_RANK_OF_LETTER.get(prefix["letter"] or "", 0) - len(names))
            text = text[prefix.end() :].strip()
        names.append(None if text.lower() in _UNNAMED else text)
    while names and names[-1] is None:
        names.pop()
    return tuple(names)


def has_usual_ranks(lineages: Sequence[Any]) -> bool:
    """Whether lineages, as `parse_lineage` takes them, run from kingdom to strain with nothing in between."""
    parsed = list(map(parse_lineage, lineages))
    is_deep = any(
        len(names) > len(RANKS) or "".join(filter(None, names[1:2])) in _SUPERGROUPS for names in parsed
    )
    return not is_deep and not has_shifted_ranks(lineages)


def has_shifted_ranks(lineages: Sequence[Any]) -> bool:
    """Whether lineages without prefixes have NCBI's groups in between, or start at the phylum."""
    for text, given in {str(given).lower(): given for given in lineages}.items():
        first, second, *_ = (name or "" for name in (*parse_lineage(given), None, None))
        if "__" not in text and (
            "cellular organisms" in text or second.endswith(" group") or _PHYLUM.fullmatch(first)
        ):
            return True
    return False


def in_rank_order(names: Sequence[str]) -> list[int]:
    """The positions of columns from the root down, if their names tell; and else as they stand."""
    matches = [match for name in names if (match := NAMED_RANK.fullmatch(name))]
    if len(matches) < len(names):
        return list(range(len(names)))
    shifts = {"super": -1, "": 0, "sub": 1, "infra": 2}
    keys = [(_ALL_RANKS.index(m[2].lower()), shifts[(m[1] or "").lower()]) for m in matches]
    return sorted(range(len(names)), key=keys.__getitem__)


def name_in(cell: Any) -> str | None:
    """The name in the cell of a rank's own column."""
    return (None, *parse_lineage([cell]))[-1]


def _has_rank_columns(taxonomy: Any) -> bool:
    return is_frame(taxonomy) and taxonomy.shape[1] > 1


def _ordered(taxonomy: Any) -> Any:
    taxonomy = as_pandas(taxonomy)
    return (
        taxonomy.iloc[:, in_rank_order(column_names(taxonomy) or [])]
        if _has_rank_columns(taxonomy)
        else taxonomy
    )


def _from_columns(cells: Sequence[Any]) -> Lineage:
    names = list(map(name_in, cells))
    while names and names[-1] is None:
        names.pop()
    return tuple(names)


def lineages_of(taxonomy: Any, parts: Sequence[str] | None = None) -> list[Lineage]:
    """One lineage for each row; for each of `parts`, by name, if the taxonomy has an index."""
    taxonomy = _ordered(taxonomy)
    if isinstance(taxonomy, str) or not hasattr(taxonomy, "__len__"):
        raise TypeError(
            "taxonomy must be a table of ranks, or a list of lineages. Read a file with io.read_taxonomy."
        )
    rows = taxonomy.to_numpy(dtype=object).tolist() if is_pandas(taxonomy) else list(taxonomy)
    if is_frame(taxonomy) and taxonomy.shape[1] == 1:
        rows = [row[0] for row in rows]
    ids = row_names(taxonomy)
    if parts is not None and ids is not None:
        row_of = dict(zip(ids, rows, strict=True))
        if twice := repeated(ids):
            raise ValueError(f"taxonomy has more than one row for {listing(twice)}. Keep one of each.")
        if missing := [part for part in parts if str(part) not in row_of]:
            raise ValueError(
                f"taxonomy has no row for {listing(missing)}. Its index must hold the parts' names."
            )
        rows = [row_of[str(part)] for part in parts]
    elif parts is not None and len(parts) != len(rows):
        raise ValueError(f"taxonomy must have a row for each of the {len(parts)} parts, but has {len(rows)}.")
    return list(map(_from_columns if _has_rank_columns(taxonomy) else parse_lineage, rows))


def _depth_of(taxonomy: Any, rank: str | int) -> int:
    taxonomy = _ordered(taxonomy)
    columns = column_names(taxonomy) if _has_rank_columns(taxonomy) else None
    given = taxonomy.to_numpy().ravel() if is_pandas(taxonomy) else taxonomy
    if (
        columns is None
        and isinstance(rank, str)
        and not isinstance(given, str)
        and not has_usual_ranks(given)
    ):
        raise ValueError(
            f"taxonomy has lineages whose ranks cannot be known. For rank, pass a position, not {rank!r}."
        )
    known = [name.lower() for name in columns or RANKS]
    if isinstance(rank, int) and 0 <= rank < len(known):
        return rank + 1
    if str(rank).lower() not in known:
        raise ValueError(f"rank must be one of {listing(columns or RANKS)} or its position, not {rank!r}.")
    return known.index(str(rank).lower()) + 1


def clade_names(clades: Sequence[Lineage]) -> dict[Lineage, str]:
    """A unique name for each clade: its own, with ancestors in front where names repeat."""

    def name(clade: Lineage, length: int) -> str:
        named = [item for item in clade if item is not None]
        stem = ";".join(named[-length:])
        return stem if clade and clade[-1] is not None else f"unclassified {stem}".strip()

    distinct = list(dict.fromkeys(clades))
    names = {clade: name(clade, 1) for clade in distinct}
    for length in range(2, len(RANKS) + 2):
        uses = Counter(names.values())
        for clade in distinct:
            if uses[names[clade]] > 1:
                names[clade] = (
                    name(clade, length) if length <= len(RANKS) else ";".join(item or "" for item in clade)
                )
    return names


def clades_at(taxonomy: Any, rank: str | int, parts: Sequence[str] | None = None) -> list[str]:
    """Each part's clade at `rank`. Parts unnamed there are pooled under their last named ancestor."""
    depth = _depth_of(taxonomy, rank)
    lineages = lineages_of(taxonomy, parts)
    if all(len(lineage) < depth for lineage in lineages):
        raise ValueError(f"rank {rank!r} is named for no part in taxonomy. Choose a higher rank.")
    clades = [(lineage + (None,) * depth)[:depth] for lineage in lineages]
    names = clade_names(clades)
    return [names[clade] for clade in clades]


def short_names(names: Sequence[str]) -> list[str]:
    """Names for print: a long lineage becomes its last named rank, with what it takes to stay unique.

    A DNA sequence becomes the start of its MD5 digest, which is its id in QIIME 2.
    """
    lineages = {name: parse_lineage(name) for name in names if len(name) > _LONGEST_NAME}
    # The last rank keeps its prefix, which tells a part from the clade of the same name.
    lineages = {name: _with_prefix(name, ranks) for name, ranks in lineages.items() if len(ranks) > 1}
    clades = clade_names(list(lineages.values()))
    short = [clades[lineages[name]] if name in lineages else name for name in names]
    short = [f"ASV {_digest(name)}" if SEQUENCE.fullmatch(name) else name for name in short]
    uses = Counter(short)
    return [brief if uses[brief] == 1 else name for brief, name in zip(short, names, strict=True)]


def _digest(sequence: str) -> str:
    return hashlib.md5(sequence.encode(), usedforsecurity=False).hexdigest()[:8]


def _with_prefix(text: str, lineage: Lineage) -> Lineage:
    """A species' epithet also gets its genus."""
    found = re.findall(rf"\b([a-z]__)\s*{re.escape(last := lineage[-1] or '')}", text)
    genus = f"{lineage[-2]} " if lineage[-2] and len(lineage) == len(RANKS) - 1 and last[0].islower() else ""
    return (*lineage[:-1], "".join(found[-1:]) + genus + last)
