"""The error of predictions under the outcome's usual metric, and bootstrap draws for its uncertainty."""

import math

import numpy as np
import torch
from torch import Tensor

from ..resampling.metrics import choose_measure
from ..resampling.study import Study


def error_of(study: Study, prediction: Tensor, rows: Tensor, weight: Tensor) -> float:
    """That of the samples at the positions `rows`, or NaN where they have none, as with one class.

    `prediction` and `weight` are those of all samples. A share of them is a cohort, whose own level of y does
    not count.
    """
    response = study.response.at(rows)._replace(weight=weight[rows] / weight[rows].sum())
    y, weight, _ = response
    prediction = prediction[rows]
    observed = study.observed[rows][weight > 0]
    if not len(observed) or (observed == observed[0]).all():
        return math.nan
    measure = choose_measure(study, study.outcome.usual_metric, response)
    if len(rows) < len(study.y):
        prediction = study.outcome._at_own_level(prediction, y)
    if measure.of_each is not None:
        return float(measure.of_each(prediction, y) @ weight)
    assert measure.of_fold is not None
    return float(measure.of_fold(prediction, y, weight))


def bootstrap_weights(units: np.ndarray, n_draws: int, seed: int) -> Tensor:
    """(draws, n). Whole subjects are drawn, whose codes are `units` (n,)."""
    count = units.max() + 1
    rng = np.random.default_rng((seed, 2))
    return torch.from_numpy(rng.multinomial(count, np.full(count, 1 / count), n_draws)[:, units]).double()
