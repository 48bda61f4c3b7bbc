"""The built-in penalties."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_float, as_labels, check_nonnegative, check_shape
from .._support.component import store
from .._support.frames import align_rows, row_names
from .._support.groups import Groups
from ..prox._scalar import nonzero_or_one, safe_sqrt
from ..prox.thresholds import group_norms, prox_group_l2, prox_l1, prox_ridge
from ..terms.norms import AbsoluteTerm, GroupNormTerm, PartwiseTerm, QuadraticTerm
from ..terms.sparse import Operator
from .base import Penalty, Scaling, Standard
from .sparse import SparseStorage, as_sparse, indicator
from .summands import Kind, Summand, usable_weights


class WeightedPenalty(SparseStorage, Penalty):
    _is_built_in = True
    _kind: Kind
    weights: Tensor | float | None

    def __init__(self, weights: Any, operator: Any) -> None:
        sparse = as_sparse(operator)
        super().__init__(operator if sparse is None else None)
        if sparse is not None:
            self._store_sparse(sparse)
        store(self, "weights", weights)
        if weights is not None:
            check_nonnegative("weights", as_float("weights", self.weights))

    def _summands(self) -> list[Summand]:
        return [Summand(self, self._kind, (), self._weights(), self._operator())]

    def _weights(self) -> Tensor | float | None:
        return self.weights

    def _operator(self) -> Operator | None:
        return self.operator if self._sparse_shape is None else self._sparse_matrix()

    def _rows(self, name: str, given: Any) -> Tensor:
        """The argument of `value` or `prox`. Integers would round the weights."""
        rows = as_float(name, given)
        operator = self._operator()
        if operator is not None and rows.shape[-1] != (count := operator.shape[-2]):
            raise ValueError(
                f"{name} has {rows.shape[-1]} entries, but the penalty acts on the {count} rows of its "
                "operator. Pass operator @ coef."
            )
        return rows

    def _row_weights(self, rows: Tensor) -> Tensor:
        return usable_weights(self._weights(), rows)


def _row_lengths(operator: Operator) -> Tensor:
    return nonzero_or_one(
        operator.detach().norm(dim=-1) if isinstance(operator, Tensor) else operator.row_lengths()
    )


def _divide_rows(operator: Operator, divisors: Tensor) -> Operator:
    return operator / divisors[..., None] if isinstance(operator, Tensor) else operator.divide_rows(divisors)


class L1(WeightedPenalty):
    """``sum_j weights_j |(L b)_j|``.

    Args:
        weights: (..., m), 0 or more; a weight of 0 leaves that term unpenalised, and an infinite one holds it
            at 0. The default is 1.
        operator: L, (..., m, p), dense or sparse, with rows that may be dependent; None for the identity.
    """

    _kind: Kind = "l1"

    def __init__(self, weights: Any = None, operator: Any = None) -> None:
        super().__init__(weights, operator)
        if operator is None:
            self._part_names = row_names(weights)

    def value(self, z: Tensor) -> Tensor:
        """``sum_j weights_j |z_j|``: (..., m) to (...)."""
        z = self._rows("z", z)
        return (self._row_weights(z) * z.abs()).sum(-1)

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """``sign(v) * max(|v| - step * weights, 0)``. v is (..., m) and step (..., 1)."""
        self._check_prox(step)
        v = self._rows("v", v)
        return prox_l1(v, step * self._row_weights(v))

    def _standard(self, summand: Summand, scaling: Scaling) -> list[Standard]:
        level = summand.levels(scaling.factor * scaling.unit, scaling.n_parts)
        operator = summand.operator
        if operator is not None:
            lengths = _row_lengths(operator)
            level = level * lengths
            operator = _divide_rows(operator, lengths)
        return [Standard(AbsoluteTerm(level), operator, level.mean(-1, keepdim=True))]


class ByPart(L1):
    """``sum_j ‖b[:, j]‖₂`` over the classes of a multinomial fit, or the outcomes of `MultiTask`. With any
    other loss it is `L1`."""

    _kind = "classes"

    def _class_prox(self, v: Tensor, step: Tensor) -> Tensor:
        return prox_group_l2(v, step * self._row_weights(v), safe_sqrt(v.square().sum(0)), Groups())

    def _standard(self, summand: Summand, scaling: Scaling) -> list[Standard]:
        level = summand.levels(scaling.factor * scaling.unit, scaling.n_parts)
        return [Standard(PartwiseTerm(level), None, level.mean(-1, keepdim=True))]


class GroupL2(WeightedPenalty):
    """``sum_g weights_g ‖(L b)_g‖₂``.

    Args:
        groups: (m,) labels, integers or text.
        weights: (..., G), in the labels' sorted order. The default is 1.
        operator: L, (..., m, p); None for the identity.
    """

    _kind = "groups"
    groups: Tensor

    def __init__(self, groups: Any, weights: Any = None, operator: Any = None) -> None:
        codes, levels = as_labels("groups", groups)
        super().__init__(align_rows("weights", weights, list(map(str, levels)), "labels as groups"), operator)
        if operator is None:
            self._part_names = row_names(groups)
        self.register_buffer("groups", codes)
        self.n_groups = len(levels)

    @classmethod
    def overlapping(cls, members: Sequence[Sequence[int]], p: int, weights: Any = None) -> "GroupL2":
        """``sum_g weights_g ‖b[members[g]]‖₂`` for lists of positions among p parts, which may overlap."""
        parts = [int(part) for group in members for part in group]
        if not all(len(group) for group in members) or not all(0 <= part < p for part in parts):
            raise ValueError(f"members must be non-empty lists of positions from 0 to {p - 1}.")
        labels = [label for label, group in enumerate(members) for _ in group]
        entries = torch.tensor([range(len(parts)), parts], device="cpu")
        return cls(labels, weights, indicator(entries, (len(parts), p)))

    def value(self, z: Tensor) -> Tensor:
        """``sum_g weights_g ‖z_g‖₂``: (..., m) to (...)."""
        z = self._rows("z", z)
        return (self._row_weights(z) * group_norms(z, self._partition(z))).sum(-1)

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """``v_g * max(1 - step * weights_g / ‖v_g‖, 0)``. v is (..., m) and step (..., 1)."""
        self._check_prox(step)
        v = self._rows("v", v)
        groups = self._partition(v)
        return prox_group_l2(v, step * self._row_weights(v), group_norms(v, groups), groups)

    def _class_prox(self, v: Tensor, step: Tensor) -> Tensor:
        """A group spans all classes."""
        groups = self._partition(v)
        norms = safe_sqrt(groups.total(v.square().sum(0)))
        return prox_group_l2(v, step * self._row_weights(v), norms, groups)

    def _summands(self) -> list[Summand]:
        groups = Groups(self.groups[None], self.n_groups)
        return [Summand(self, self._kind, (), self._weights(), self._operator(), groups)]

    def _partition(self, rows: Tensor) -> Groups:
        check_shape("groups", self.groups, terms=rows.shape[-1])
        return Groups(self.groups.to(rows.device), self.n_groups)

    def _standard(self, summand: Summand, scaling: Scaling) -> list[Standard]:
        level = summand.levels(scaling.factor * scaling.unit, scaling.n_parts)
        operator = summand.operator
        if operator is not None:
            length = _row_lengths(operator).mean(-1, keepdim=True)
            level = level * length
            operator = _divide_rows(operator, length)
        assert summand.groups is not None
        return [Standard(GroupNormTerm(level, summand.groups), operator, level.mean(-1, keepdim=True))]


class Ridge(WeightedPenalty):
    """``sum_j weights_j (L b)_j² / 2``, by default ``‖b‖²/2``. The arguments are those of `L1`."""

    _kind = "ridge"

    def __init__(self, weights: Any = None, operator: Any = None) -> None:
        super().__init__(weights, operator)
        if operator is None:
            self._part_names = row_names(weights)

    def value(self, z: Tensor) -> Tensor:
        """``sum_j weights_j z_j² / 2``: (..., m) to (...)."""
        z = self._rows("z", z)
        return (self._row_weights(z) * z.square()).sum(-1) / 2

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """``v / (1 + step * weights)``. v is (..., m) and step (..., 1)."""
        self._check_prox(step)
        v = self._rows("v", v)
        return prox_ridge(v, step * self._row_weights(v))

    def _standard(self, summand: Summand, scaling: Scaling) -> list[Standard]:
        level = summand.levels(scaling.factor * scaling.unit**2, scaling.n_parts)
        operator = summand.operator
        if operator is not None:
            lengths = _row_lengths(operator)
            level = level * lengths**2
            operator = _divide_rows(operator, lengths)
        return [Standard(QuadraticTerm(level), operator, level.mean(-1, keepdim=True))]
