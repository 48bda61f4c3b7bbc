"""The quantiles behind intervals for new samples (Barber, Candès, Ramdas and Tibshirani 2021)."""

import numpy as np
import torch
from torch import Tensor

# Sums of shares such as 1/3 may fall short of a whole number by rounding.
_SLACK = 1e-9


def share_of_subject(units: np.ndarray) -> np.ndarray:
    """(n,), weights under which each subject counts once. `units` (n,) are their labels."""
    _, codes, sizes = np.unique(units, return_inverse=True, return_counts=True)
    return 1 / sizes[codes]


def upper_end(values: Tensor, weight: Tensor, level: float) -> Tensor:
    """The `level` quantile (...) of the values (..., n) and of one more subject, whose value is infinite.

    The weights (n,) sum to the count of the subjects. With too few of those, the result is infinite.
    """
    ordered, order = values.sort(-1)
    is_short = weight[order].cumsum(-1) < level * (weight.sum() + 1) - _SLACK
    padded = torch.nn.functional.pad(ordered, (0, 1), value=torch.inf)
    return padded.gather(-1, is_short.sum(-1, keepdim=True))[..., 0]
