"""L1 within bounds, as one term.

Apart, both would hold a coefficient at a bound of 0. Their duals would then not be unique, and neither would
the derivative in that bound.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._support.batched import gather
from ..prox.thresholds import project_box
from .base import Jacobian
from .norms import LevelledTerm

# It stands in for infinity, whose product with a gradient of 0 would be NaN.
_FAR = 1e100


@dataclass
class BoundedTerm(LevelledTerm):
    """``sum_j level_j |r_j|`` for ``lower <= r <= upper``, and infinite elsewhere. All are (B or 1, m).

    Without an L1 term the levels are 0, and it has no kink. Only if it `holds_zero` can a working set leave a
    part out.
    """

    lower: Tensor
    upper: Tensor
    has_levels: bool
    holds_zero: bool
    is_cone: bool = False

    @classmethod
    def of(cls, level: Tensor | None, lower: Tensor, upper: Tensor, holds_zero: bool) -> "BoundedTerm":
        levels = torch.zeros_like(lower[:1]) if level is None else level
        return cls(levels, lower.clamp_min(-_FAR), upper.clamp_max(_FAR), level is not None, holds_zero)

    @property
    def has_kink(self) -> bool:  # type: ignore[override]
        return self.has_levels

    @property
    def can_restrict(self) -> bool:  # type: ignore[override]
        return self.holds_zero

    @property
    def is_norm(self) -> bool:  # type: ignore[override]
        """On a cone it is homogeneous, which is all that the dual norm needs."""
        return self.is_cone

    @property
    def is_bounded(self) -> Tensor:
        return (self.lower > -_FAR) | (self.upper < _FAR)

    def as_cone(self) -> Self:
        """The term as it is near 0, where only the bounds of 0 count."""
        lower = (self.lower != 0).to(self.lower) * -_FAR
        upper = (self.upper != 0).to(self.upper) * _FAR
        return replace(self, lower=lower, upper=upper, is_cone=True)

    def for_classes(self, count: int) -> Self:
        level, lower, upper = (rows.repeat(1, count) for rows in (self.level, self.lower, self.upper))
        return replace(self, level=level, lower=lower, upper=upper)

    def restrict(self, columns: Tensor) -> Self:
        level, lower, upper = (gather(rows, columns) for rows in (self.level, self.lower, self.upper))
        return replace(self, level=level, lower=lower, upper=upper)

    def dual(self, v: Tensor, step: Tensor) -> Tensor:
        of_l1 = project_box(v / step, self.level)
        at_lower = (v - self.lower) / step
        at_upper = (v - self.upper) / step
        # Within L1's threshold a bound of 0 ties with it. There the bound does not act, and gets no gradient.
        return torch.where(of_l1 > at_lower, at_lower, torch.where(of_l1 < at_upper, at_upper, of_l1))

    def value(self, rows: Tensor, dual: Tensor) -> Tensor:
        return (self.level * rows.abs()).sum(-1)

    def jacobian(self, v: Tensor, step: Tensor) -> Jacobian:
        of_l1 = project_box(v / step, self.level)
        is_outside = (of_l1 >= (v - self.lower) / step) | (of_l1 <= (v - self.upper) / step)
        return Jacobian((((v / step).abs() < self.level) | is_outside) / step)
