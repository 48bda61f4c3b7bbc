"""A penalty as a flat list. Both engines, the unrolled layer and the operator read this one form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .._support.batched import Batched
from .._support.component import like
from .._support.groups import Groups
from ..prox.thresholds import prox_ridge
from ..terms.sparse import Operator, SparseMatrix

# "classes" is a norm across the classes for each part, and "own" is known only by its value and prox. A
# `Problem` holds "bounds" apart from its penalty.
Kind = Literal["l1", "groups", "classes", "ridge", "bounds", "own"]


@dataclass
class Summand(Batched):
    """The product of the `multipliers`, times ``sum_g weights_g psi((operator b)_g)``.

    `penalty` is the module that has psi's formulas. A multiplier is a number or (..., 1), `weights` are
    (..., m or G), and a dense operator is (..., m, p). In a `Problem` all lead with B or 1.
    """

    penalty: Any
    kind: Kind
    multipliers: tuple[Tensor | float, ...] = ()
    weights: Tensor | float | None = None
    operator: Operator | None = None
    groups: Groups | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is built in, and acts on the parts themselves."""
        return self.kind != "own" and self.operator is None

    @property
    def is_entrywise(self) -> bool:
        """Whether it is a sum over the parts, whose levels can absorb a unit for each."""
        return self.kind in ("l1", "classes", "ridge") and self.operator is None

    def times(self, multiplier: Tensor | float) -> "Summand":
        multipliers = (multiplier, *self.multipliers)
        return Summand(self.penalty, self.kind, multipliers, self.weights, self.operator, self.groups)

    def with_settings(self, change: Callable[[Any], Any]) -> "Summand":
        """With `change` applied to all that can differ between members."""
        multipliers = tuple(map(change, self.multipliers))
        return Summand(
            self.penalty, self.kind, multipliers, change(self.weights), change(self.operator), self.groups
        )

    def width(self, p: int) -> int:
        """The count of its rows."""
        return p if self.operator is None else self.operator.shape[-2]

    def n_weights(self, p: int) -> int:
        return self.width(p) if self.groups is None else self.groups.count

    def factor(self, rows: Tensor) -> Tensor | float:
        """The product of the multipliers, in the dtype and on the device of `rows`."""
        factors = [each.to(rows) if isinstance(each, Tensor) else each for each in self.multipliers]
        product = factors[0] if factors else 1.0
        for factor in factors[1:]:
            product = product * factor
        return product

    def levels(self, factor: Tensor, p: int) -> Tensor:
        """In a `Problem`: `factor` (B or 1, 1 or p) times its weights, (B or 1, m or G)."""
        return factor.expand(-1, self.n_weights(p)) if self.weights is None else factor * self.weights

    def row_weights(self, rows: Tensor) -> Tensor:
        return usable_weights(self.weights, rows)

    def dense_operator(self, rows: Tensor) -> Tensor | None:
        if not isinstance(self.operator, SparseMatrix):
            return None if self.operator is None else self.operator.to(rows).to_dense()
        matrix = self.operator
        places = (matrix.rows[0].to(rows.device), matrix.columns[0].to(rows.device))
        return rows.new_zeros(matrix.shape[1:]).index_put(places, matrix.values[0].to(rows))


def usable_weights(weights: Tensor | float | None, rows: Tensor) -> Tensor:
    """(..., m or G), or 1. An infinite one becomes the largest number, which has a gradient."""
    if weights is None:
        return rows.new_ones(1)
    return torch.atleast_1d(like(weights, rows)).nan_to_num(torch.nan)


def split_joint(summands: list[Summand]) -> tuple[list[Summand], list[Summand]]:
    """Those whose proxes, one after the other, are the prox of their sum; and the others.

    That holds for thresholds of entries, then one threshold of groups, then a ridge, then bounds. Beside
    groups, the ridge must be the same for all parts, and bounds need a prox of their own.
    """
    plain = [summand for summand in summands if summand.is_plain]
    entries = [summand for summand in plain if summand.kind == "l1"]
    groups = [summand for summand in plain if summand.kind in ("groups", "classes")]
    joint = entries + groups[:1]
    others = [summand for summand in summands if not summand.is_plain] + groups[1:]
    for summand in plain:
        if summand.kind == "ridge":
            (others if groups and isinstance(summand.weights, Tensor) else joint).append(summand)
        elif summand.kind == "bounds":
            (others if groups else joint).append(summand)
    return joint, others


def joint_prox(joint: list[Summand], v: Tensor, step: Tensor, by_class: bool = False) -> Tensor:
    """Of the first result of `split_joint`. v is (..., p), or `by_class` (K, ..., p)."""
    ridge: Any = 0.0
    for summand in joint:
        if summand.kind == "ridge":
            ridge = ridge + summand.factor(v) * summand.row_weights(v)
        elif summand.kind != "bounds":
            prox = summand.penalty._class_prox if by_class else summand.penalty.prox
            v = prox(v, step * summand.factor(v))
    v = prox_ridge(v, step * ridge)
    for summand in joint:
        if summand.kind == "bounds":
            v = summand.penalty.prox(v, step)
    return v
