"""The samples of a loss, as the torch engine hands them to it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._support.component import Lookup
from .._support.groups import Groups
from ..prox._scalar import nonzero_or_one, safe_sqrt


@dataclass
class Samples:
    """The samples of one loss. Predictions are ``centre + spread * (A x)``, and the standard
    objective is the true one over ``spread * score``."""

    y: Tensor
    weight: Tensor
    offset: Tensor | None
    has_intercept: bool
    groups: Groups
    centre: Tensor
    spread: Tensor
    score: Tensor
    lookup: Lookup

    @property
    def group_weight(self) -> Tensor:
        return self.groups.total(self.weight)

    def of(self, share: "Share") -> "Samples":
        if share.rows is None or share.group_ids is None or self.groups.codes is None:
            return self
        groups = Groups(
            torch.searchsorted(share.group_ids, self.groups.codes[:, share.rows]), len(share.group_ids)
        )
        return replace(self, y=self.y[:, share.rows], weight=self.weight[:, share.rows], groups=groups)


@dataclass
class Share:
    """The samples and scale groups that one loss covers; None for all."""

    loss: Any
    rows: Tensor | None = None
    group_ids: Tensor | None = None


def centre_and_spread(samples: Samples, is_robust: bool) -> tuple[Tensor, Tensor]:
    """Those (B or 1, 1) of a response that is a number."""
    y = samples.y
    counted = samples.weight > 0
    # A median is exact for a constant response, where a mean would leave noise to be scaled up.
    centre = _median(y, counted) if samples.has_intercept else torch.zeros_like(y[:, :1])
    deviation = (y - centre).abs()
    if is_robust:
        # Ties, exact or to rounding, say nothing about the spread.
        apart = deviation > 1e-13 * (deviation * counted).amax(-1, keepdim=True)
        spread = _median(deviation, counted & apart)
    else:
        spread = safe_sqrt((samples.weight * deviation * deviation).sum(-1, keepdim=True))
    return centre, nonzero_or_one(spread)


def _median(values: Tensor, counted: Tensor) -> Tensor:
    """The lower median, or 0 of nothing. `nanmedian` would raise on CUDA in deterministic mode."""
    ordered = torch.where(counted, values, torch.inf).sort().values
    count = counted.sum(-1, keepdim=True)
    middle = ((count - 1) // 2).clamp_min(0).expand(len(ordered), 1)
    return ordered.gather(-1, middle).nan_to_num(0.0, 0.0)
