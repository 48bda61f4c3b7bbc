"""The score of predictions in a cohort that had no part in the model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.frames import listing
from ..._support.optional import require
from ...data.skew import on_scale
from ...exceptions import DataWarning, UntestableError, quiet, warn
from ...fitting.fit import Fit
from ...inference.tails import adjusted, normal_tail
from ...losses import Multinomial
from ...outcomes.pictures import Predictions
from ...resampling.study import Study
from ..design import LEAST_GROUPS
from ..many.outcomes import LEAST_SUBJECTS, Scale, beyond
from ..many.scores import correlations, partial_ranks
from ..scoring import bootstrap_weights, error_of
from .calibration import Calibration, Estimate, calibrations

_DRAWS = 1000
# Each draw of a C-index counts all pairs of samples.
_DRAWS_OF_MANY_PAIRS = 200
_SEED = 0
_LOSS_OF_KIND = {"regression": "ls", "hinge": "squared-hinge"}


@dataclass(frozen=True)
class Validation:
    """`units` (n,) are the subjects' codes. `table` has a row for each sample, or for each of many outcomes.

    One outcome has its `predictions`, to draw, and a number or a count also its score `at_own_level`, which
    forgives a shift that the whole cohort shares.
    """

    metric: str
    score: Estimate
    calibrations: list[Calibration]
    units: np.ndarray
    table: Any
    predictions: Predictions | None = None
    at_own_level: float | None = None


def _weights(units: np.ndarray, n_draws: int) -> Tensor:
    """The cohort's own (n,), and then those of the draws."""
    if units.max() + 1 < LEAST_GROUPS:
        warn(
            f"The cohort has {units.max() + 1} independent samples or subjects. With under {LEAST_GROUPS}, "
            "its intervals are too short, and its score says little.",
            DataWarning,
        )
    drawn = bootstrap_weights(units, n_draws, _SEED)
    return torch.cat([torch.ones_like(drawn[:1]), drawn])


def validate_one(
    fit: Fit,
    prediction: Tensor,
    y: Any,
    offset: Any,
    units: np.ndarray,
    target: str,
    classes: list[str] | None,
) -> Validation:
    """`prediction` is on the scale of the link, without the offset. y is as `solve` takes it."""
    outcome = fit.outcome
    loss = (
        Multinomial(len(classes or ()))
        if outcome.has_class_axis
        else _LOSS_OF_KIND.get(outcome.kind, outcome.kind)
    )
    prediction = prediction.double()
    with quiet():
        study = Study(np.zeros((len(units), 2)), y, {"loss": loss, "offset": offset})
    expected = prediction if study.offset is None else prediction + study.offset
    weights = _weights(units, _DRAWS_OF_MANY_PAIRS if outcome.has_times and len(units) > 500 else _DRAWS)
    everyone = torch.arange(len(units))
    scores = 1 - np.array([error_of(study, expected, everyone, weight) for weight in weights])
    if math.isnan(scores[0]):
        raise UntestableError(
            f"{target!r} does not vary enough in this cohort to score anything. Add samples."
        )
    at_own_level = None
    if outcome.usual_metric == "r2":
        at_own_level = 1 - error_of(study, outcome._at_own_level(expected, study.y), everyone, weights[0])
    columns = outcome._columns(prediction, classes) | outcome._observed_columns(study.observed, classes)
    return Validation(
        outcome.usual_metric,
        Estimate.of(scores),
        calibrations(study, prediction, weights, classes or [target]),
        units,
        require("pandas", "Validating").DataFrame(columns),
        Predictions(study.y.numpy(), expected.numpy(), classes),
        at_own_level,
    )


def validate_many(
    predictions: Any, Y: Any, scales: dict[str, Scale], covariates: Any, units: np.ndarray
) -> Validation:
    """The frames have a column for each outcome: `predictions` on the model's scale, and Y in its own
    units."""
    names = [name for name in predictions if name in Y and _can_be_scored(Y[name].to_numpy(), units)]
    if not names:
        raise UntestableError(
            f"The cohort has none of the model's outcomes, {listing(predictions)}, with values that differ "
            f"in {LEAST_SUBJECTS} subjects. Check that it names them alike."
        )
    if lacking := [name for name in predictions if name not in names]:
        warn(
            f"{len(lacking)} of the model's outcomes have too few values here to be scored: "
            f"{listing(lacking)}.",
            DataWarning,
        )
    observed = np.column_stack(
        [on_scale(Y[name].to_numpy(), scales[name].shift) / scales[name].spread for name in names]
    )
    free = np.ones((len(units), 1)) if covariates is None else np.c_[np.ones(len(units)), covariates]
    weights = _weights(units, _DRAWS).numpy()
    predicted = predictions[names].to_numpy()
    x, y, _ = partial_ranks(predicted, observed, free)
    is_known = ~np.isnan(observed)
    scores = correlations(x, y, is_known, weights)

    error = scores[1:].std(0)
    p_value = normal_tail(torch.from_numpy(scores[0] / error.clip(1e-12))) / 2
    columns = {"score": scores[0], "error": error}
    columns["lower"], columns["upper"] = np.quantile(scores[1:], [0.025, 0.975], axis=0)
    columns["q_value"] = adjusted(p_value).numpy()

    # Each lab has its own units, so an outcome's level is not compared.
    predicted = np.nan_to_num(beyond(free, predicted + 0 * observed))
    observed = np.nan_to_num(beyond(free, observed))
    products = weights @ (predicted * observed)
    squares = (weights @ predicted**2).clip(1e-300)
    columns["slope"] = products[0] / squares[0]
    slope = Estimate.of(products.sum(1) / squares.sum(1))
    pooled = Calibration(
        "all outcomes", predicted[is_known], predicted[is_known], observed[is_known], slope, None
    )
    table = (
        type(Y)(columns, names).rename_axis("outcome").sort_values("score", ascending=False, kind="stable")
    )
    return Validation(
        "correlation", Estimate.of(scores.mean(1)), [pooled], units[is_known.nonzero()[0]], table
    )


def _can_be_scored(values: np.ndarray, units: np.ndarray) -> bool:
    is_known = ~np.isnan(values)
    return len(set(units[is_known])) >= LEAST_SUBJECTS and len(set(values[is_known])) > 1


def seen_in_training(trained: dict[str, Any], digests: dict[str, str], subjects: Any) -> list[str]:
    """Warn of the cohort's samples and subjects that the model has seen, and return those samples' ids.

    `trained` is the record in result.json. That of an earlier release has ids alone, with None as digests.
    """
    known = trained["digests"]
    contents = set(known.values())
    copies = [sample for sample, digest in digests.items() if digest in contents]
    namesakes = [sample for sample in digests if sample in known and sample not in set(copies)]
    remedy = "That flatters the score. Leave them out of the table, or choose the others with --where."
    if copies:
        warn(
            f"{len(copies)} of the {len(digests)} samples were in the training set: {listing(copies)}. "
            f"{remedy}",
            DataWarning,
        )
    if namesakes:
        others = "" if None in contents else ", though with other amounts"
        warn(
            f"{len(namesakes)} of the {len(digests)} samples have an id that was in the training "
            f"set{others}: {listing(namesakes)}. They may be the same samples. {remedy}",
            DataWarning,
        )
    seen = [*copies, *namesakes]
    others_subjects = () if subjects is None else subjects.drop(index=seen)
    if shared := sorted(set(others_subjects).intersection(trained["subjects"])):
        warn(
            f"{len(shared)} of the subjects have a name that was in the training set: {listing(shared)}. "
            f"They may be the same subjects. {remedy}",
            DataWarning,
        )
    if not known:
        warn(
            "This model has no list of its training samples, so none of them would be noticed here.",
            DataWarning,
        )
    return seen
