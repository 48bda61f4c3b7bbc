"""Folds as sample weights, and the held-out error of fits on them."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_choice, check_count
from ..losses import Blocks, Huber, LeastSquares
from .study import Study

Metric = Callable[[Tensor, Tensor], Tensor]

_METRICS: dict[str, Metric] = {
    "mse": lambda prediction, y: (prediction - y).square(),
    "mae": lambda prediction, y: (prediction - y).abs(),
    "misclassification": lambda prediction, y: ((prediction > 0) != (y > 0)).to(y.dtype),
}


class Folds:
    """`labels` (n,), the training weights `train` (K, n), and the held-out weights `test` (K, n)."""

    def __init__(self, study: Study, folds: Any, groups: Any, stratify: Any, metric: Any, seed: int) -> None:
        if isinstance(folds, numbers.Number):
            labels = _assign(study, folds, groups, stratify, seed)
        elif groups is not None or stratify is not None:
            raise ValueError(
                "groups and stratify make folds, but folds gives them already. Pass a count as folds."
            )
        else:
            labels = torch.from_numpy(study.codes("folds", folds))
        self.labels = labels.to(study.X.device)
        held_out = self.labels == self.labels[study.weight > 0].unique()[:, None]
        if len(held_out) < 2:
            raise ValueError("folds must have at least two labels among the samples that have weight.")
        self.train, self.test = study.weight * ~held_out, study.weight * held_out
        if study.is_classification and not all((self.train @ y > 0).all() for y in (study.y, 1 - study.y)):
            raise ValueError(
                "folds holds out a whole class, which leaves a single class to train on. Each class needs "
                "samples in two folds or more."
            )
        self.metric_name, self.metric = _choose_metric(study, metric)

    def errors(self, prediction: Tensor, y: Tensor, fold: Any = slice(None)) -> Tensor:
        """Each fold's share of the pooled held-out error: predictions (..., K, n) to (..., K)."""
        losses = self.metric(prediction, y)
        if losses.shape != prediction.shape:
            raise ValueError(
                f"metric must return one error for each prediction, not shape {tuple(losses.shape)}."
            )
        return (losses * self.test[fold]).sum(-1)


def _choose_metric(study: Study, metric: Any) -> tuple[str, Metric]:
    if callable(metric):
        return getattr(metric, "__name__", "error"), metric
    has_scale = isinstance(study.loss, LeastSquares | Huber | Blocks)
    metric = metric or ("mse" if has_scale else "loss")
    own = [] if has_scale else ["loss"]
    check_choice(
        "metric", metric, [*own, "misclassification"] if study.is_classification else [*own, "mse", "mae"]
    )
    return metric, study.loss.value if metric == "loss" else _METRICS[metric]


def _assign(study: Study, count: Any, groups: Any, stratify: Any, seed: int) -> Tensor:
    """Deal whole groups, the largest first, to the fold that has least of their strata."""
    check_count("folds", count, 2)
    check_count("seed", seed, 0)
    n, counted = len(study.y), (study.weight > 0).cpu().numpy()
    unit = np.arange(n) if groups is None else study.codes("groups", groups)
    strata = _strata(study, stratify, count)
    table = np.zeros((unit.max() + 1, strata.max() + 1))
    np.add.at(table, (unit, strata), counted)
    sizes = table.sum(1)
    if count > (available := np.count_nonzero(sizes)):
        raise ValueError(f"folds is {count}, but there are only {available} samples or groups. Lower it.")
    order = np.random.default_rng(seed).permutation(len(table))
    held, fold_of = np.zeros((count, table.shape[1])), np.zeros(len(table), dtype=np.int64)
    for group in order[np.argsort(-sizes[order], kind="stable")]:
        fold_of[group] = np.lexsort((held.sum(1), held @ table[group]))[0]
        held[fold_of[group]] += table[group]
    return torch.from_numpy(fold_of[unit])


def _strata(study: Study, stratify: Any, count: int) -> np.ndarray:
    stratify = study.is_classification if stratify is None else stratify
    if not isinstance(stratify, bool):
        return study.codes("stratify", stratify)
    y = study.y.cpu().numpy()
    if stratify and not study.is_classification:
        return y.argsort(kind="stable").argsort() // max(count, len(y) // 20)
    return y.astype(np.int64) * stratify
