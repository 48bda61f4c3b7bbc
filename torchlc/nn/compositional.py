"""Modules that respect compositions: the log-ratio transforms, and a linear map of log-contrasts."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._compat.promotion import Promoting
from .._support.checks import (
    as_float,
    as_tensor,
    check_choice,
    check_count,
    check_finite,
    check_nonnegative,
    check_positive,
    check_shape,
)
from .._support.component import store
from .._support.eager import is_captured
from .._support.frames import check_frame
from ..data.compositions import clr, log_shares
from ..prox import project_constraints
from ._versioned import Versioned


class CLR(Versioned):
    """`torchlc.clr` as a module: counts (..., p) to log-ratios (..., p).

    Integer counts give the default dtype, or the one that the module was cast to. In a compiled or exported
    graph the counts are not checked.

    Args:
        pseudocount: What zeros become; a number, or (p,) for one value for each part.
        learn: Learn its logarithm, `log_pseudocount`, so that it stays positive.
    """

    log_pseudocount: Tensor
    # Whether integer counts become the pseudocount's dtype and not the default one. They did in format 1.
    _was_cast = True

    def __init__(self, pseudocount: Tensor | float = 0.5, learn: bool = False) -> None:
        super().__init__()
        value = as_float("pseudocount", pseudocount).detach()
        check_finite("pseudocount", value)
        check_positive("pseudocount", value)
        store(self, "log_pseudocount", nn.Parameter(value.log()) if learn else value.log())
        self._was_cast = isinstance(pseudocount, Tensor) and pseudocount.dtype != torch.float64

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        probe = torch.empty(0, dtype=torch.float16, device=self.log_pseudocount.device)
        self._was_cast = (
            self._was_cast or fn(probe).dtype != probe.dtype or fn(probe.float()).dtype == probe.dtype
        )
        return super()._apply(fn, recurse)

    @property
    def pseudocount(self) -> Tensor:
        return self.log_pseudocount.exp()

    def forward(self, counts: Any) -> Tensor:
        parts = counts if isinstance(counts, Tensor) and is_captured() else as_tensor("counts", counts)
        dtype = self.log_pseudocount.dtype if self._was_cast else torch.get_default_dtype()
        dtype = parts.dtype if parts.is_floating_point() else dtype
        if is_captured() or parts.is_meta:
            values = parts.to(torch.promote_types(dtype, torch.float32))
            logs = torch.where(
                parts == 0, self.log_pseudocount.to(values.dtype), (values + (parts == 0)).log()
            )
            ratios = logs - logs.mean(-1, keepdim=True)
        else:
            ratios = clr(parts, self.pseudocount)
        if parts.is_floating_point() or self._was_cast or is_captured() or type(ratios) is not Tensor:
            return ratios.to(dtype)
        # Programs may have a float64 layer behind an uncast CLR.
        return ratios.to(dtype).as_subclass(Promoting)


class LogShares(Versioned):
    """``log(share + floor)``, centred in each sample: amounts (..., p) to log-ratios (..., p).

    `CLR` replaces zeros alone. A floor also damps the small shares, which are the noisiest, and the result
    does not depend on a sample's total. Integer counts give the floor's dtype.

    Args:
        floor: A share; a number, or (p,) for one for each part. `for_table` finds those of a table.
        learn: Learn one factor on all floors, through its logarithm `log_factor`.
    """

    base_floor: Tensor
    log_factor: Tensor

    def __init__(self, floor: Tensor | float = 1e-4, learn: bool = False) -> None:
        super().__init__()
        value = as_float("floor", floor).detach()
        check_finite("floor", value)
        check_positive("floor", value)
        if value.ndim > 1 or (value > 1).any():
            raise ValueError(
                "floor must be a share of at most 1, or one for each part. Divide it by the total."
            )
        value = value if isinstance(floor, Tensor) else value.to(torch.get_default_dtype())
        store(self, "base_floor", value)
        store(self, "log_factor", nn.Parameter(value.new_zeros(())) if learn else value.new_zeros(()))

    @classmethod
    def for_table(cls, amounts: Any, learn: bool = False) -> "LogShares":
        """With each part's floor at a third of its median share in the samples of (n, p) that have it."""
        values = _amounts(amounts).detach()
        check_shape("amounts", values, n=None, p=None)
        shares = (values.double() / values.sum(-1, keepdim=True)).masked_fill(values == 0, torch.nan)
        # Not nanmedian, which CUDA refuses in deterministic mode.
        typical = shares.flatten(0, -2).nanquantile(0.5, 0, interpolation="lower")
        floor = typical.nan_to_num(float(typical.nan_to_num(1.0).min())) / 3
        return cls(floor.to(values.dtype if values.is_floating_point() else torch.get_default_dtype()), learn)

    @property
    def floor(self) -> Tensor:
        return self.base_floor * self.log_factor.exp()

    def forward(self, amounts: Any) -> Tensor:
        is_unchecked = isinstance(amounts, Tensor) and (is_captured() or amounts.is_meta)
        values = amounts if is_unchecked else _amounts(amounts)
        floor = self.floor
        if floor.ndim and values.shape[-1] != len(floor):
            raise ValueError(
                f"amounts must have {len(floor)} parts, as floor has, but has {values.shape[-1]}."
            )
        dtype = values.dtype if values.is_floating_point() else floor.dtype
        return log_shares(values.to(torch.promote_types(dtype, torch.float32)), floor).to(dtype)


def _amounts(amounts: Any) -> Tensor:
    check_frame("amounts", amounts)
    values = as_tensor("amounts", amounts)
    check_finite("amounts", values)
    check_nonnegative("amounts", values)
    return values


class ConstrainedLinear(Versioned):
    """``X W' + bias``, (..., p) to (..., out_features), where each row w of W satisfies ``C'w = 0``.

    With the zero sum, each output is a log-contrast, and does not change with a sample's total. `weight`
    is the projection of the parameter `raw_weight`, so the constraint holds under any optimiser.

    Args:
        constraints: "zero-sum", or C of shape (p, K).
    """

    constraints: Tensor | None

    def __init__(
        self, in_features: int, out_features: int = 1, bias: bool = True, constraints: Any = "zero-sum"
    ) -> None:
        super().__init__()
        check_count("in_features", in_features)
        check_count("out_features", out_features)
        if constraints is None or isinstance(constraints, str):
            check_choice("constraints", constraints, ["zero-sum"])
            constraints = None
        store(self, "constraints", constraints)
        if self.constraints is not None:
            check_shape("constraints", self.constraints, p=in_features, K=None)
        bound = 1 / math.sqrt(in_features)
        self.raw_weight = nn.Parameter(torch.empty(out_features, in_features).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(out_features)) if bias else None

    @property
    def weight(self) -> Tensor:
        """W, (out_features, p)."""
        return project_constraints(self.raw_weight, self.constraints)

    def forward(self, X: Tensor) -> Tensor:
        return nn.functional.linear(X.to(self.raw_weight.dtype), self.weight, self.bias)
