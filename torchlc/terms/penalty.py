"""What the solver asks of a penalty, beyond its prox."""

from typing import ClassVar, NamedTuple, Self

from torch import Tensor

from .base import Term


class Levels(NamedTuple):
    """The penalty ``sum_j l1_j |r_j| + ridge_j r_j² / 2 + linear_j r_j``. A part that is absent is None."""

    l1: Tensor | None = None
    ridge: Tensor | None = None
    linear: Tensor | None = None

    @staticmethod
    def total(summands: "list[Levels]") -> "Levels":
        given = [[levels[kind] for levels in summands if levels[kind] is not None] for kind in range(3)]
        return Levels(*[sum(levels[1:], levels[0]) if levels else None for levels in given])  # type: ignore[type-var]


class PenaltyTerm(Term):
    """Its rows all have weight 1. The defaults suit a penalty that is known by its prox alone."""

    mass = None
    # A penalty with a kink at 0 can empty the model. For a norm, a dual norm says where it does.
    has_kink: ClassVar[bool] = True
    is_norm: ClassVar[bool] = False
    # Whether `restrict` is defined.
    can_restrict: ClassVar[bool] = False

    def levels(self) -> Levels | None:
        """Its levels, if it is of that entrywise kind."""
        return None

    def row_levels(self) -> Tensor | None:
        """How hard (B or 1, m) it holds each row at 0, if that is known."""
        return None

    def pooled(self, sizes: Tensor) -> Tensor:
        """For each row, the norm of `sizes` (B, m) over all the rows that enter with it."""
        return sizes

    def scaled(self, factor: Tensor) -> Self:
        """The term times `factor` (B, 1)."""
        raise NotImplementedError

    def for_classes(self, count: int) -> "PenaltyTerm":
        """The term on `count` copies of its rows, one after the other."""
        raise NotImplementedError

    def restrict(self, columns: Tensor) -> Self:
        """For working sets: the term on the rows `columns` (B, k), with all others at 0."""
        raise NotImplementedError
