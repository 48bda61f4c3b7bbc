"""Each outcome's score on held-out subjects, and the test of whether the table predicts it at all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from ...data.preparation import Preparation
from ...inference.contrasts import sum_by
from ...resampling.confounding import community_axes, link_with_depth
from ..held_out import HeldOut
from .outcomes import LEAST_SUBJECTS, beyond, normal_scores, ranks, with_bends
from .ridge import SharedRidge

# The third moment of a test's statistic is estimated from so many subjects' terms.
_MOST_FOR_SKEWNESS = 256
# A fold whose training samples have fewer values of an outcome cannot score it.
_LEAST_TO_TRAIN = 5


@dataclass(frozen=True)
class Predicted:
    """`terms` (n, K) is the parts' share of each prediction, by models that never saw the sample's subject.
    It is NaN where those had too few values of the outcome. `smoother` (n, n) holds the weights that such a
    prediction gives to the others' values."""

    terms: np.ndarray
    smoother: np.ndarray


def predict_held_out(
    folds: HeldOut, Y: np.ndarray, free: np.ndarray, prepare: dict[str, Any], tell: Callable[[str], None]
) -> Predicted:
    """The filter, the floors and the hyperparameters are all learned again in each fold."""
    table = folds.inputs.table

    def predict(train: np.ndarray, test: np.ndarray) -> dict[str, torch.Tensor]:
        amounts = Preparation.fit(table[train], **prepare).counts(table).to_numpy()
        ridge = SharedRidge(amounts[train], Y[train], free[train])
        ridge.learn(folds.units[train])
        smoothers = ridge.smoothers(amounts[test])
        terms = ridge.outcomes(smoothers @ ridge.directions)
        is_untrained = np.count_nonzero(~np.isnan(Y[train]), axis=0) < _LEAST_TO_TRAIN
        terms[:, is_untrained] = np.nan
        smoother = smoothers.new_zeros(len(terms), len(Y))
        smoother[:, train] = smoothers.mean(0)
        return {"terms": terms, "smoother": smoother}

    found = folds.out_of_fold(predict, tell)
    return Predicted(found["terms"].mean(0).numpy(), found["smoother"].mean(0).numpy())


def scored(predicted: Predicted, Y: np.ndarray, free: np.ndarray, folds: HeldOut) -> dict[str, np.ndarray]:
    """Each outcome's score, its standard error and its p-value, all (K,). They are NaN where no fold could
    score it. The score is Spearman's correlation, partial if there are covariates."""
    Y = Y + 0 * predicted.terms
    is_known = ~np.isnan(Y)
    x, y, scores = partial_ranks(predicted.terms, Y, free)
    score = correlations(x, y, is_known, np.ones((1, len(Y))))[0]
    draws = correlations(x, y, is_known, folds.bootstrap_weights().numpy())
    p_value, mutual = significance(predicted.smoother, scores, folds.units, is_known)
    # The bootstrap holds the predictions fixed, and so misses what the folds share.
    error = np.sqrt(draws.var(0) + (1 - score**2) ** 2 * mutual)
    found = {"score": score, "error": error, "p_value": p_value}
    return {name: np.where(is_known.any(0), values, np.nan) for name, values in found.items()}


def partial_ranks(predictions: np.ndarray, Y: np.ndarray, free: np.ndarray) -> np.ndarray:
    """(3, n, K), beyond the covariates `free`, and with 0 at Y's gaps: the ranks of the predictions, those of
    the outcomes, and the outcomes' normal scores."""
    terms = beyond(free, predictions + 0 * Y)
    stacked = np.stack([ranks(terms), ranks(Y), normal_scores(Y)], -1)
    for outcome in range(Y.shape[1]):
        own = stacked[:, outcome]
        own[:] = beyond(with_bends(free, own[:, -1]), own)
    # The ranks of an outcome that the covariates determine still wiggle about them.
    stacked[:, ~np.nan_to_num(beyond(free, Y)).any(0)] = 0
    return np.moveaxis(np.nan_to_num(stacked), -1, 0)


def correlations(x: np.ndarray, y: np.ndarray, is_known: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(draws, K), under each row of the samples' `weights`. Both are 0 at the gaps."""
    totals = (weights @ is_known).clip(1e-300)

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return weights @ (a * b) - (weights @ a) * (weights @ b) / totals

    return covariance(x, y) / np.sqrt((covariance(x, x) * covariance(y, y)).clip(1e-12))


def significance(
    smoother: np.ndarray, scores: np.ndarray, units: np.ndarray, is_known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values (K,) for "an outcome's held-out predictions do not go with it", and the variance (K,) that
    their correlation gets from subjects who help to predict each other.

    With e a column of `scores` (n, K), which are beyond the covariates, and H the smoother, the statistic is
    e'He. It varies more than a correlation of independent samples would, and is skewed. Its moments are those
    under a random sign for each subject, and its tail is a gamma distribution's.
    """
    symmetric = (smoother + smoother.T) / 2
    moments = [_moments(symmetric, e, units) for e in scores.T]
    z, variance, skewness = torch.tensor(moments, dtype=torch.float64).T
    shape = 4 / skewness.clamp_min(0.05).square()
    p_values = torch.special.gammaincc(shape, (shape + z * shape.sqrt()).clamp_min(0))
    sizes = (scores**2).sum(0) * ((smoother @ scores) ** 2 * is_known).sum(0)
    return p_values.numpy(), variance.numpy() / 2 / sizes.clip(1e-300)


def _moments(smoother: np.ndarray, e: np.ndarray, units: np.ndarray) -> tuple[float, float, float]:
    """The statistic in its standard deviations, its variance, and its skewness."""
    pairs = sum_by(units, sum_by(units, smoother * e * e[:, None]).T)
    if not (variance := 2 * np.vdot(pairs, pairs)):
        return -np.inf, 0.0, 0.0
    pairs /= variance**0.5
    some = pairs[:: -(-len(pairs) // _MOST_FOR_SKEWNESS)]
    # The second term is what skewed scores add.
    third = 8 * np.vdot(some @ pairs, some) + 4 * max(np.vdot(some * some, some), 0)
    return float(pairs.sum()), float(variance), float(third * len(pairs) / len(some))


def follows_depth(counts: np.ndarray, Y: np.ndarray, free: np.ndarray, units: np.ndarray) -> np.ndarray:
    """(K,), whether each outcome goes with the samples' totals, beyond the covariates and the community."""
    follows = np.zeros(Y.shape[1], bool)
    if counts.all() or not (counts == counts.round()).all():
        return follows
    totals = torch.tensor(counts.sum(1), dtype=torch.float64)
    all_axes = cache(lambda: community_axes(torch.tensor(counts) / totals[:, None]))
    for outcome, values in enumerate(Y.T):
        rows = np.flatnonzero(~np.isnan(values))
        n_units = len(np.unique(units[rows]))
        if n_units >= LEAST_SUBJECTS:
            # Ranks, since a few wild values would decide what the covariates explain.
            y = torch.from_numpy(ranks(values[rows, None])[:, 0])
            axes = partial(lambda rows: all_axes()[rows], rows)
            link = link_with_depth(totals[rows].log(), y, torch.from_numpy(free[rows]), n_units, axes)
            follows[outcome] = link is not None
    return follows
