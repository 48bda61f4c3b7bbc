"""The baseline hazard of a Cox fit."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.checks import as_float, check_finite, plain
from ..._support.frames import listing
from ...outcomes.times import rounding_of
from ...terms.risk_sets import pick

# Its exponential is 0, and unlike minus infinity it has a gradient.
_NO_HAZARD = -1e30


def log_cumulative_hazard(
    baseline: Tensor | None, levels: list[Any] | None, times: Any, strata: Any, count: int
) -> Tensor:
    """(..., m or 1, T), for the `strata` of `count` samples, or for one stratum."""
    if baseline is None:
        raise ValueError('Only a fit with loss="cox" has a hazard. Use predict.')
    at = torch.atleast_1d(as_float("times", times)).to(baseline)
    check_finite("times", at)
    if at.ndim != 1:
        raise ValueError(f"times must have shape (T,), but has shape {tuple(at.shape)}.")
    time, stratum, steps = baseline.unbind(-1)
    wanted, which = np.unique(_codes(strata, levels, plain(stratum), count), return_inverse=True)
    ordered, order = time.detach().sort(-1)
    # A step that is later by rounding alone has been taken.
    at = at + rounding_of(at, ordered)
    n_past = torch.searchsorted(ordered.contiguous(), at.contiguous(), right=True)
    curves = []
    for code in wanted.tolist():
        own = pick(steps.masked_fill(stratum != code, _NO_HAZARD), order)
        curves.append(pick(torch.constant_pad_nd(own, (1, 0), _NO_HAZARD).logcumsumexp(-1), n_past))
    return torch.stack(curves, -2)[..., which.tolist(), :]


def _codes(strata: Any, levels: list[Any] | None, fitted: Tensor, count: int) -> list[int]:
    known = levels or list(range(int(fitted.max()) + 1))
    if strata is None and len(known) > 1:
        raise ValueError(
            f"strata is missing, but the fit has a baseline for each of {listing(known)}. Pass it."
        )
    given = known if strata is None else strata.tolist() if isinstance(strata, Tensor) else strata
    labels = np.atleast_1d(np.asarray(given, dtype=object)).tolist()
    labels = [label if label in known else str(label) for label in labels]
    if len(labels) not in (1, count):
        raise ValueError(f"strata must be one label, or one for each of {count} samples, not {len(labels)}.")
    if unknown := {str(label) for label in labels if label not in known}:
        raise ValueError(
            f"strata has {listing(sorted(unknown))}, which the fit has not seen. Use {listing(known)}."
        )
    return [known.index(label) for label in labels]
