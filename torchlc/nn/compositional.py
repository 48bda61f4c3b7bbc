"""Modules that respect compositions: the log-ratio transform, and a linear map of log-contrasts."""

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
    check_positive,
    check_shape,
)
from .._support.component import store
from .._support.eager import is_captured
from ..data.compositions import clr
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
