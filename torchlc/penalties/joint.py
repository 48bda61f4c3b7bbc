"""The prox of a sum of penalties, where it is one prox after another.

That holds for thresholds of entries, then one threshold of groups, then a ridge. Beside groups, the ridge
must be the same for all parts.
"""

from typing import Any, Literal, NamedTuple

from torch import Tensor

from ..prox.thresholds import prox_ridge

Stage = Literal["entries", "groups", "ridge"]


class Leaf(NamedTuple):
    """A penalty that is no sum or multiple, with its factor: a number, (..., 1), or for L1 (..., p)."""

    multiplier: Any
    penalty: Any


def split_joint(leaves: list[Leaf]) -> tuple[list[Leaf], list[Leaf]]:
    """The leaves that have one prox together, in its order, and the others."""
    joint: list[Leaf] = []
    others = [leaf for leaf in leaves if leaf.penalty._stage is None or leaf.penalty._has_operator]
    has_groups = False
    for stage in ("entries", "groups", "ridge"):
        for leaf in leaves:
            if leaf.penalty._stage != stage or leaf.penalty._has_operator:
                continue
            clashes = has_groups and (stage == "groups" or isinstance(leaf.penalty.weights, Tensor))
            (others if clashes else joint).append(leaf)
            has_groups = has_groups or stage == "groups"
    return joint, others


def joint_prox(joint: list[Leaf], v: Tensor, step: Tensor, by_class: bool = False) -> Tensor:
    """Of the first result of `split_joint`. v is (..., p), or `by_class` (K, ..., p)."""
    ridge: Any = 0.0
    for multiplier, penalty in joint:
        if penalty._stage == "ridge":
            ridge = ridge + multiplier * penalty._row_weights(v)
        else:
            v = (penalty._class_prox if by_class else penalty.prox)(v, step * multiplier)
    return prox_ridge(v, step * ridge)
