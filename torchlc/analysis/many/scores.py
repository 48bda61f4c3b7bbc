"""Each outcome's score on held-out subjects, and the test of whether the table predicts it at all."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.preparation import Preparation
from ...inference.contrasts import sum_by
from ..held_out import HeldOut
from .outcomes import beyond, normal_scores, ranks
from .ridge import SharedRidge

# The third moment of a test's statistic is estimated from so many subjects' terms.
_MOST_FOR_SKEWNESS = 256


@dataclass(frozen=True)
class Predicted:
    """`terms` (n, K) is the parts' share of each prediction, by models that never saw the sample's subject.
    `smoother` (n, n) holds the weights that such a prediction gives to the others' values."""

    terms: np.ndarray
    smoother: np.ndarray


def predict_held_out(
    folds: HeldOut, Y: np.ndarray, free: np.ndarray, prepare: dict[str, Any], tell: Callable[[str], None]
) -> Predicted:
    """The filter, the floors and the hyperparameters are all learned again in each fold."""
    table, terms, smoother = folds.inputs.table, np.zeros(Y.shape), np.zeros((len(Y), len(Y)))
    tests = [(labels == label).numpy() for labels in folds.splits for label in labels.unique()]
    for number, test in enumerate(tests, 1):
        tell(f"scoring held-out fold {number} of {len(tests)}")
        train = folds.training_rows(test)
        amounts = Preparation.fit(table[train], **prepare).counts(table).to_numpy()
        ridge = SharedRidge(amounts[train], Y[train], free[train])
        ridge.learn(folds.units[train])
        smoothers = ridge.smoothers(amounts[test])
        terms[test] += ridge.outcomes(smoothers @ ridge.directions).numpy()
        smoother[np.ix_(test, train)] += smoothers.mean(0).numpy()
    return Predicted(terms / len(folds.splits), smoother / len(folds.splits))


def correlations(predicted: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(draws, K): Spearman's, under each row of the samples' `weights`. Both have NaN at the same gaps."""
    x, y = (np.nan_to_num(ranks(values) - 0.5) for values in (predicted, observed))
    totals = (weights @ ~np.isnan(observed)).clip(1e-300)

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return weights @ (a * b) - (weights @ a) * (weights @ b) / totals

    return covariance(x, y) / np.sqrt((covariance(x, x) * covariance(y, y)).clip(1e-12))


def p_values(smoother: np.ndarray, Y: np.ndarray, free: np.ndarray, units: np.ndarray) -> Tensor:
    """(K,), for "an outcome's held-out predictions do not go with it".

    With e its normal scores beyond the covariates and H the smoother, the statistic is e'He. Two subjects
    each help to predict the other, so it varies more than a correlation of independent samples would, and is
    skewed. Its moments are those under a random sign for each subject, and its tail is a gamma
    distribution's.
    """
    smoother = (smoother + smoother.T) / 2
    scores = np.nan_to_num(beyond(free, normal_scores(Y)))
    z, skewness = torch.tensor([_standardised(smoother, e, units) for e in scores.T], dtype=torch.float64).T
    shape = 4 / skewness.clamp_min(0.05).square()
    return torch.special.gammaincc(shape, (shape + z * shape.sqrt()).clamp_min(0))


def _standardised(smoother: np.ndarray, e: np.ndarray, units: np.ndarray) -> tuple[float, float]:
    """The statistic in its standard deviations, and its skewness."""
    pairs = sum_by(units, sum_by(units, smoother * e * e[:, None]).T)
    if not (variance := 2 * np.vdot(pairs, pairs)):
        return -np.inf, 0.0
    pairs /= variance**0.5
    some = pairs[:: -(-len(pairs) // _MOST_FOR_SKEWNESS)]
    # The second term is what skewed scores add.
    third = 8 * np.vdot(some @ pairs, some) + 4 * max(np.vdot(some * some, some), 0)
    return float(pairs.sum()), float(third * len(pairs) / len(some))
