"""Tables in which a row holds the sum of others: stacked ranks, and HUMAnN's strata."""

import re
from collections import Counter

import numpy as np

from ..._support.frames import listing
from ...data.taxonomy import RANKS
from ..found import Found
from ..source import fault

_RANK_OF = dict(zip("kpcofgst", RANKS, strict=True)) | {"d": RANKS[0], "sk": RANKS[0]}
_ORDER = ("domain", *RANKS)
_NO_CLADE = ("unknown", "unclassified")
_PREFIX = re.compile("(sk|[dkpcofgst])__")
_STRATUM = re.compile(r"(?P<total>[^|]+)\|([gs]__[^|]*|unclassified)")


def is_stacked(corner: str, ids: list[str]) -> bool:
    """Whether the ids are clades as MetaPhlAn writes them, such as ``k__Bacteria|p__Firmicutes``."""
    clades = [name for name in ids if name.lower() not in _NO_CLADE]
    is_marked = corner.lstrip("#") == "clade_name" or any("|" in name for name in clades)
    return is_marked and 2 * sum(bool(_PREFIX.match(name)) for name in clades) > len(clades)


def _split(clade: str) -> tuple[str, str]:
    """The parent and the clade's own name. Tables with GTDB's taxonomy part them by semicolons."""
    parent, _, own = clade.rpartition("|" if "|" in clade else ";")
    return parent, own.strip()


def clade_labels(ids: list[str]) -> dict[str, str]:
    """Each clade's own name, such as ``g__Dorea``; its whole lineage where that name repeats."""
    own = {name: _split(name)[1] for name in ids if name.lower() not in _NO_CLADE}
    uses = Counter(own.values())
    return {name: label if uses[label] == 1 else name for name, label in own.items()}


def keep_one_level(found: Found, rank: str | int | None, is_profile: bool) -> None:
    """`found` has its parts in columns. The parts of a profile are renamed as in `clade_labels`."""
    known = set(found.columns)
    strata = [
        n
        for n in found.columns
        if (m := _STRATUM.fullmatch(n)) and m["total"] in known and not _PREFIX.match(n)
    ]
    found.leave_out(1, strata, "stratified by taxon, within rows of totals")
    labels = clade_labels(found.columns) if is_profile else {name: name for name in found.columns}
    paths = {
        name: found.lineages.get(name) or tuple(map(str.strip, re.split("[|;]", name))) for name in labels
    }
    is_nested = found.format == "Kraken" or _is_nested(found, paths, is_profile)
    if rank is not None or is_nested:
        if not (is_nested or is_profile or found.ranks):
            raise fault(
                found.name, "stacks no ranks. To aggregate, pass rank and taxonomy to torchlc.prepare."
            )
        labels = {name: labels[name] for name in _of_rank(found, paths, rank)}
    elif len(ranks := set(found.ranks.values())) > 1:
        found.say(
            f"mixes the ranks {listing(sorted(ranks))}. If a rank's counts hold those below it, pass rank=."
        )
    found.keep(1, list(labels))
    if found.locate is not None:
        locate = found.locate
        original = {label: name for name, label in labels.items()}
        found.locate = lambda row, column: locate(row, original[column])
    found.columns = list(labels.values())


def _is_nested(found: Found, paths: dict[str, tuple[str | None, ...]], is_profile: bool) -> bool:
    """Elsewhere than in a profile, a clade's row may count just what went to none of its children."""
    owner = {path: name for name, path in paths.items()}
    children: dict[str, list[str]] = {}
    for name, path in paths.items():
        if len(owner) == len(paths) and (parent := owner.get(path[:-1])) is not None:
            children.setdefault(parent, []).append(name)
    if is_profile or not children:
        return bool(children)
    column = dict(zip(found.columns, np.nan_to_num(found.values).T, strict=True))
    pairs = np.array(
        [(column[parent], sum(column[name] for name in names)) for parent, names in children.items()]
    )
    is_used = pairs[:, 1] > 0
    holds = is_used.any() and (pairs[:, 0] >= 0.99 * pairs[:, 1])[is_used].mean() > 0.95
    # One parent can be above its children by chance.
    return bool(holds and (len(pairs) > 1 or np.allclose(pairs[:, 0], pairs[:, 1], rtol=0.01)))


def _of_rank(found: Found, paths: dict[str, tuple[str | None, ...]], rank: str | int | None) -> list[str]:
    letters = {name: match[1] for name, path in paths.items() if (match := _PREFIX.match(path[-1] or ""))}
    if found.ranks:
        rank_of = {name: found.ranks[name].lower() for name in paths}
    elif 2 * len(letters) > len(paths):
        has_two_tops = {"d", "sk"} & set(letters.values()) and "k" in letters.values()
        names = _RANK_OF | ({"d": "domain", "sk": "domain"} if has_two_tops else {})
        rank_of = {name: names[letter] for name, letter in letters.items()}
    else:
        rank_of = {name: str(len(path)) for name, path in paths.items()}
    present = sorted(
        set(rank_of.values()),
        key=lambda name: _ORDER.index(name) if name in _ORDER else int(name) if name.isdigit() else 99,
    )
    if str(rank).lower() not in present:
        what = "ranks without names, at the depths" if "".join(present).isdigit() else "the ranks"
        origin = "is a Kraken report, and " * (found.format == "Kraken")
        raise fault(found.name, f"{origin}stacks {what} {listing(present)}. Choose one with rank=.")
    if str(rank).lower() == "kingdom":
        # Prokaryotes may have no kingdom but their domain.
        divided = {paths[name][:1] for name, own in rank_of.items() if own == "kingdom"}
        rank_of |= {
            name: "kingdom" for name, own in rank_of.items() if own == "domain" and paths[name] not in divided
        }
    return [name for name, own in rank_of.items() if own == str(rank).lower()]
