"""Newick trees. Biopython's reader cuts a name at a space, and takes the ``1.`` of ``b:1.`` for a name."""

import re
from dataclasses import dataclass

# A comment, a quoted label, a mark, or a run of anything else.
_TOKEN = re.compile(r"\[[^\]]*\]|'(?:[^']|'')*'|[(),:;]|[^(),:;\[']+(?:'[^(),:;\[]*)?")


@dataclass
class Vertices:
    """Each after its parent, in the order of the text. The root's parent is -1."""

    parents: list[int]
    labels: list[str]


def parse_newick(text: str) -> Vertices:
    """Raises ValueError with the cause, if `text` is not one tree."""
    parents = [-1]
    labels = [""]
    current = 0
    position = 0
    is_length = has_children = has_ended = False
    while position < len(text):
        if not (found := _TOKEN.match(text, position)):
            raise ValueError(f"the {text[position]} at character {position + 1} is never closed")
        token = found[0].strip()
        position = found.end()
        if not token or token[0] == "[":
            continue
        if has_ended:
            raise ValueError("something follows the first tree")
        if token in (",", ")") and parents[current] < 0:
            raise ValueError(f"the {token!r} at character {position} is outside all parentheses")
        if token == "(" and (has_children or is_length or labels[current]):
            raise ValueError(f"a comma is missing before character {position}")
        if token in ("(", ","):
            parents.append(current if token == "(" else parents[current])
            labels.append("")
            current = len(parents) - 1
            is_length = False
            has_children = False
        elif token == ")":
            current = parents[current]
            is_length = False
            has_children = True
        elif token in (":", ";"):
            is_length = True
            has_ended = token == ";"
        elif is_length:
            float(token)
        elif labels[current]:
            raise ValueError(f"a comma is missing before {token!r}")
        else:
            labels[current] = token[1:-1].replace("''", "'") if token[0] == "'" else " ".join(token.split())
    if current or len(parents) == 1:
        raise ValueError("a parenthesis is never closed" if current else "it has no parentheses")
    return Vertices(parents, labels)
