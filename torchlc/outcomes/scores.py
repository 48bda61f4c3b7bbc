"""Measures of how well predictions fit."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Metric = Callable[[Tensor, Tensor], Tensor]
METRIC_NAMES = {"auc": "AUC", "r2": "R²", "c-index": "C-index"}
_PAIRS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Measure:
    """One of: `of_each` sample, from (prediction, y); `of_fold`, from (prediction, y, weight) of its samples;
    or `of_split`, a fold's share of the error, from (prediction, y, training weights) of all samples."""

    name: str
    is_score: bool
    of_each: Metric | None = None
    of_fold: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    of_split: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None


def auc(score: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The weighted share of pairs in which class 1 has the higher score (..., n). Ties count half.

    For logits (..., n, K) and y (n, K), it is the mean over the classes of each against the rest.
    """
    if y.ndim == 2:
        shares = score.log_softmax(-1)
        labels = y.argmax(-1)
        found = [auc(shares[..., k], (labels == k).to(y.dtype), weight) for k in labels[weight > 0].unique()]
        return torch.stack(found).mean(0)
    ordered, order = score.contiguous().sort(-1)
    mass_below = torch.nn.functional.pad((weight * (1 - y))[order].cumsum(-1), (1, 0))
    sides = [torch.searchsorted(ordered, ordered, right=side) for side in (False, True)]
    beaten = (mass_below.gather(-1, sides[0]) + mass_below.gather(-1, sides[1])) / 2
    return (beaten * (weight * y)[order]).sum(-1) / ((weight @ y) * (weight @ (1 - y)))


def c_index(risk: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Harrell's C for risk scores (..., n): the weighted share of the pairs of an event and a row that
    outlasts it in its risk set, in which the event has the higher score. Ties count half."""
    time, event, *others = y.unbind(-1)
    won = torch.zeros_like(risk[..., 0])
    total = weight.new_zeros(())
    for rows in event.nonzero()[:, 0].split(max(1, _PAIRS_AT_ONCE // risk.numel())):
        at = time[rows, None]
        pairs = ((time > at) | ((time == at) & (event == 0))) * weight * weight[rows, None]
        if others:
            pairs = pairs * (others[0] == others[0][rows, None])
        if others[1:]:
            pairs = pairs * (others[1] < at)
        won = won + ((risk[..., rows, None] - risk[..., None, :]).sign() * pairs).sum((-2, -1))
        total = total + pairs.sum()
    return (1 + won / total) / 2


def weighted_mean(values: Tensor, weight: Tensor) -> float:
    return float(values @ weight / weight.sum())


def squared_correlation(a: Tensor, b: Tensor, weight: Tensor) -> float:
    """0 where either is constant."""
    if any(len(values[weight > 0].unique()) < 2 for values in (a, b)):
        return 0.0
    a = a - weighted_mean(a, weight)
    b = b - weighted_mean(b, weight)
    return weighted_mean(a * b, weight) ** 2 / (weighted_mean(a * a, weight) * weighted_mean(b * b, weight))
