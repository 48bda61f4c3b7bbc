"""Scoring the whole procedure, from the filter on, on samples that had no part in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.preparation import Preparation
from ..exceptions import DataWarning, warn
from ..resampling.folds import Folds
from ..resampling.held_out import out_of_fold
from ..resampling.metrics import choose_measure
from ..resampling.study import Study
from ..selection.evaluation import Evaluation
from .inputs import Inputs
from .models import NONE, STABLE, arguments, candidates, for_new_cohorts
from .scoring import bootstrap_weights, error_of

_MOST_COHORT_FOLDS = 10
# A cohort is scored if so many of its samples differ from its usual outcome. One case gives an AUC of 0 or 1.
_LEAST_UNLIKE = 3
# From so many units on, fewer folds serve: a smaller share of them trains nearly as good a model.
_FOLDS_FROM = {0: 5, 2000: 3, 5000: 2}
# So many cells take too long for five folds, let alone for repeats.
_VERY_LARGE = 5_000_000
# In a small study the folds decide much of a score, so they are drawn again until so many units were scored.
_ENOUGH_UNITS = 300
_MOST_REPEATS = 4
_DRAWS = 100
_DRAWS_OF_MANY_PAIRS = 25


@dataclass
class Scores:
    """One model's. `draws` are its errors in bootstrap samples, which are the same for all models."""

    evaluation: Evaluation
    error: float
    draws: np.ndarray
    by_cohort: dict[str, float]

    def beats(self, other: "Scores") -> bool:
        """By a standard error of their difference."""
        return self.error < other.error - float(np.nanstd(self.draws - other.draws))


class HeldOut:
    """The folds of a study. With cohorts, they are whole cohorts, if two of them can be scored and most
    subjects lie in one."""

    def __init__(self, inputs: Inputs, study: Study, seed: int) -> None:
        self.inputs = inputs
        self.study = study
        self.seed = seed
        self.metric = study.outcome.usual_metric
        groups = inputs.by_sample.get("groups")
        self.units = study.units(groups)
        self.cohorts = {}
        if (cohorts := inputs.by_sample.get("cohorts")) is not None:
            rows = {
                name: torch.from_numpy((cohorts == name).to_numpy().nonzero()[0])
                for name in sorted(set(cohorts), key=lambda name: (len(name) * name.isdigit(), name))
            }
            probe = study.y if study.outcome.has_class_axis else study.weight
            scorable = {
                name: own
                for name, own in rows.items()
                if _varies_enough(study.observed[own])
                and math.isfinite(error_of(study, probe, own, study.weight))
            }
            labels = study.codes("cohorts", cohorts) % _MOST_COHORT_FOLDS
            tests = [labels == label for label in np.unique(labels)]
            are_apart = all(2 * self.training_rows(test).sum() >= (~test).sum() for test in tests)
            self.cohorts = scorable if len(scorable) > 1 and are_apart else {}
        if self.cohorts:
            self.splits = [torch.from_numpy(labels)]
        else:
            count = min(math.ceil(_ENOUGH_UNITS / (self.units.max() + 1)), _MOST_REPEATS)
            n_folds = min(folds for least, folds in _FOLDS_FROM.items() if self.units.max() >= least)
            if study.X.numel() > _VERY_LARGE:
                count = 1
                n_folds = min(n_folds, 3)
            self.folds = [Folds(study, n_folds, groups, None, self.metric, seed + k) for k in range(count)]
            self.splits = [folds.labels for folds in self.folds]

    def scores(
        self, prepare: dict[str, Any], select: Callable[..., Any], tell: Callable[[str], None]
    ) -> dict[str, Scores]:
        """Those of every candidate."""
        predictions = self.out_of_fold(partial(self._predict, prepare, select), tell)
        if self.study.offset is not None:
            predictions = {name: values + self.study.offset for name, values in predictions.items()}
        weights = self.bootstrap_weights()
        return {name: self._scored(values, weights) for name, values in predictions.items()}

    def out_of_fold(
        self, predict: Callable[[np.ndarray, np.ndarray], dict[str, Tensor]], tell: Callable[[str], None]
    ) -> dict[str, Tensor]:
        """What `predict(train, test)` says of each sample in each repeat."""
        tests = [[(labels == label).numpy() for label in labels.unique()] for labels in self.splits]
        return out_of_fold(
            [[(self.training_rows(test), test) for test in own] for own in tests], predict, tell
        )

    def warn_of_mixed_cohorts(self) -> None:
        if "cohorts" in self.inputs.by_sample and not self.cohorts:
            warn(
                "The cohorts are adjusted for, but cannot be held out whole: most subjects are in several, "
                "or y varies in only one. So the score is for new samples of these cohorts.",
                DataWarning,
            )

    def training_rows(self, test: np.ndarray) -> np.ndarray:
        """A subject may have samples in several cohorts, and none of them may train its own model."""
        return ~np.isin(self.units, self.units[test])

    def _predict(
        self, prepare: dict[str, Any], select: Callable[..., Any], train: np.ndarray, test: np.ndarray
    ) -> dict[str, Tensor]:
        inputs = self.inputs
        rule = Preparation.fit(table := inputs.table[train], **prepare)
        X = rule._log_ratios(table)
        X_new = rule._log_ratios(inputs.table[test])
        groups = inputs.by_sample.get("groups")
        covariates = inputs.by_sample.get("covariates")
        groups = None if groups is None else groups[train]
        model = arguments(inputs, train)
        found = select(X, inputs.y[train], groups=groups, **model)
        new = None if covariates is None else covariates[test]
        fits = {name: way() for name, way in candidates(found, X, inputs.y[train], **model).items()}
        return {
            name: for_new_cohorts(fit, covariates).predict(X_new, new, offset=0).detach()
            for name, fit in fits.items()
        }

    def bootstrap_weights(self) -> Tensor:
        """(draws, n)."""
        n_draws = _DRAWS_OF_MANY_PAIRS if self.study.outcome.has_times and len(self.units) > 500 else _DRAWS
        return bootstrap_weights(self.units, n_draws, self.seed)

    def _scored(self, predictions: Tensor, weights: Tensor) -> Scores:
        study = self.study
        first = predictions[0]
        blocks = list(self.cohorts.values()) or [torch.arange(len(first))]
        by_block = np.array([[error_of(study, first, rows, weight) for rows in blocks] for weight in weights])
        errors = np.array([error_of(study, first, rows, study.weight) for rows in blocks])
        draws = np.where(np.isnan(by_block), errors, by_block).mean(1)
        if self.cohorts:
            error = errors.mean()
            spread = max(draws.std(), errors.std(ddof=1) / len(errors) ** 0.5)
            fold_errors = torch.from_numpy(errors)
        else:
            pairs = zip(self.folds, predictions, strict=True)
            pooled = [
                folds.pooled(folds.errors(own.expand(len(folds.test), *own.shape), study.y))
                for folds, own in pairs
            ]
            error = np.mean([float(each[0]) for each in pooled])
            spread = draws.std()
            fold_errors = pooled[0][2]
        is_score = choose_measure(study, self.metric).is_score

        def score(error: Any) -> Any:
            return 1 - error if is_score else error

        evaluation = Evaluation(
            metric=self.metric,
            score=float(score(error)),
            standard_error=float(spread),
            fold_scores=score(fold_errors),
            folds=self.splits[0],
            out_of_fold=first,
            _has_exposure=True,
            observed=study.observed,
            p_value=math.nan,
            null_scores=first.new_zeros(0),
            _kind=study.outcome.kind,
            _levels=self.inputs.classes or study.levels,
        )
        by_cohort = {name: float(score(error)) for name, error in zip(self.cohorts, errors, strict=False)}
        return Scores(evaluation, float(error), draws, by_cohort)


def _varies_enough(y: Tensor) -> bool:
    return len(y) - int(y.unique(dim=0, return_counts=True)[1].max()) >= _LEAST_UNLIKE


def choose(scores: dict[str, Scores]) -> str:
    """The stable parts, unless the best model of all parts is clearly better."""
    wide = min((name for name in scores if name not in (STABLE, NONE)), key=lambda name: scores[name].error)
    return wide if scores[wide].beats(scores[STABLE]) else STABLE
