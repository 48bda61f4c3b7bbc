"""Folds as sample weights, and the held-out error of fits on them."""

import copy
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_count
from .._support.frames import listing
from ..exceptions import DataWarning, is_quiet, warn
from .metrics import choose_measure
from .study import Study


class Folds:
    """`labels` (n,), the training weights `train` (K, n), and the held-out weights `test` (K, n).

    `sizes` (K,) are the folds' shares of the error. In a measure of whole folds, one without a class has 0.
    """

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
        self.train = study.weight * ~held_out
        self.test = study.weight * held_out
        self.measure = choose_measure(study, metric)
        self.sizes = self.test.sum(-1)
        self.class_dims = int(study.outcome.has_class_axis)
        if (classes := study.classes) is None:
            return
        members = (
            classes[:, None] == torch.arange(max(2, int(classes.max()) + 1), device=classes.device)
        ).double()
        _check_training_classes(study, self.train @ members > 0)
        if self.measure.of_fold is not None and (scorable := study.outcome._scorable(study.y, self.test)):
            counts, what = scorable
            if counts.sum() < 2:
                raise ValueError(
                    f"metric {self.measure.name!r} needs {what} in two folds or more. Use fewer folds."
                )
            self.sizes = self.sizes * counts / self.sizes[counts].sum()

    def measuring(self, study: Study, metric: Any) -> "Folds":
        """The same folds for another outcome with the same weights and classes."""
        other = copy.copy(self)
        other.measure = choose_measure(study, metric)
        return other

    def errors(self, prediction: Tensor, y: Tensor, fold: slice = slice(None)) -> Tensor:
        """Each fold's share of the pooled held-out error: predictions (..., K, n), or with classes after
        that, to (..., K)."""
        measure = self.measure
        test = self.test[fold]
        shape = prediction.shape[: prediction.ndim - self.class_dims]
        if measure.of_split is not None:
            return measure.of_split(prediction, y, self.train[fold])
        if measure.of_each is not None:
            losses = measure.of_each(prediction, y)
            if losses.shape != shape:
                raise ValueError(
                    f"metric must return one error for each prediction, not shape {tuple(losses.shape)}."
                )
            return (torch.where(test > 0, losses, 0.0) * test).sum(-1)
        assert measure.of_fold is not None
        shares = prediction.new_zeros(shape[:-1])
        for index, (weight, size) in enumerate(zip(test, self.sizes[fold].tolist(), strict=True)):
            if size:
                rows = weight.nonzero()[:, 0]
                own = prediction.detach().select(len(shape) - 2, index).index_select(len(shape) - 2, rows)
                shares[..., index] = size * measure.of_fold(own, y[rows], weight[rows])
        return shares

    def pooled(self, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From the shares (..., K): the error (...), its standard error, and each fold's own error."""
        error = shares.sum(-1)
        fold_errors = shares / self.sizes
        counts = self.sizes > 0
        squares = (fold_errors - error[..., None])[..., counts].square()
        return error, (squares @ self.sizes[counts] / (counts.sum() - 1)).sqrt(), fold_errors


def _check_training_classes(study: Study, is_there: Tensor) -> None:
    """`is_there` is (folds, classes)."""
    if not study.outcome.is_classification:
        if not is_there[:, 1].all():
            what = study.outcome.informative
            raise ValueError(f"folds holds out all {what} at once. They must lie in two folds or more.")
    elif (is_there.sum(-1) < 2).any():
        raise ValueError(
            "folds holds out a whole class, which leaves a single class to train on. Each class needs "
            "samples in two folds or more."
        )
    elif len(rare := (is_there.any(0) & ~is_there.all(0)).nonzero()[:, 0].tolist()) and not is_quiet():
        names = listing(study.levels[k] if study.levels else k for k in rare)
        warn(
            f"One fold holds out all of class {names}, so its fit gives that class a probability of 0. "
            "Merge or drop classes that are so rare.",
            DataWarning,
        )


def _assign(study: Study, count: Any, groups: Any, stratify: Any, seed: int) -> Tensor:
    """Deal whole groups, the largest first, to the fold that has least of their strata."""
    check_count("folds", count, 2)
    check_count("seed", seed, 0)
    counted = (study.weight > 0).cpu().numpy()
    unit = study.units(groups)
    strata = _strata(study, stratify, count)
    table = np.zeros((unit.max() + 1, strata.max() + 1))
    np.add.at(table, (unit, strata), counted)
    sizes = table.sum(1)
    if count > (available := np.count_nonzero(sizes)):
        raise ValueError(f"folds is {count}, but there are only {available} samples or groups. Lower it.")
    order = np.random.default_rng(seed).permutation(len(table))
    held = np.zeros((count, table.shape[1]))
    fold_of = np.zeros(len(table), dtype=np.int64)
    for group in order[np.argsort(-sizes[order], kind="stable")]:
        fold_of[group] = np.lexsort((held.sum(1), held @ table[group]))[0]
        held[fold_of[group]] += table[group]
    return torch.from_numpy(fold_of[unit])


def _strata(study: Study, stratify: Any, count: int) -> np.ndarray:
    stratify = study.classes is not None if stratify is None else stratify
    if not isinstance(stratify, bool):
        return study.codes("stratify", stratify)
    if study.classes is not None:
        return study.classes.cpu().numpy() * stratify
    # Several outcomes are binned by their sum.
    y = study.y.nan_to_num(0.0).reshape(len(study.y), -1).sum(1).cpu().numpy()
    return y.argsort(kind="stable").argsort() // max(count, len(y) // 20) * stratify
