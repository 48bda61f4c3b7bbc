"""Whether predictions are right in their size, and not only in their order."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...exceptions import quiet, resampling
from ...fitting.solve import solve
from ...inference.contrasts import sum_by
from ...losses import LeastSquares
from ...outcomes.pictures import short_label
from ...resampling.study import Study

# It keeps a slope finite where the predictions separate the classes, and changes no digit that is shown.
_RIDGE = 1e-7
_MOST_BINS = 10
_SAMPLES_IN_A_BIN = 15


class Estimate(NamedTuple):
    """A value with its 95% interval."""

    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """From the value in the cohort, followed by those in bootstrap draws, which may be NaN."""
        draws = values[1:][np.isfinite(values[1:])]
        ends = np.quantile(draws, [0.025, 0.975]) if len(draws) else [math.nan] * 2
        return cls(float(values[0]), float(ends[0]), float(ends[1]))

    def __str__(self) -> str:
        digits = ".2f" if 0.1 <= max(map(abs, self)) < 100 else ".3g"
        return f"{self.value:{digits}} ({self.lower:{digits}} to {self.upper:{digits}})"

    def excludes(self, value: float) -> bool:
        return self.lower > value or self.upper < value

    def as_json(self) -> dict[str, float | None]:
        return {name: value if math.isfinite(value) else None for name, value in self._asdict().items()}


@dataclass(frozen=True)
class Calibration:
    """That of the outcome, or of one class against the rest.

    Attributes:
        score: (n,), the predictions on the scale of the link, by which the samples are binned.
        expected, observed: (n,), on the outcome's scale. For survival they are numbers of events.
        slope: That of the outcome on the score. It is 1 for a calibrated model, and less for one that
            overstates differences. None where the model claims no size.
        excess: The mean of the observed values less that of the expected ones, or None.
    """

    name: str
    score: np.ndarray
    expected: np.ndarray
    observed: np.ndarray
    slope: Estimate | None
    excess: Estimate | None


def calibrations(study: Study, prediction: Tensor, weights: Tensor, names: list[str]) -> list[Calibration]:
    """`prediction` has no offset. The rows of `weights` are the cohort's own, and then bootstrap draws.

    `names` are those of the classes, or that of the outcome.
    """
    outcome = study.outcome
    if outcome.has_class_axis:
        odds = prediction.softmax(-1).logit(1e-12)
        present = study.y.any(0).nonzero()[:, 0].tolist()
        return [_of_class(names[code], odds[:, code], study.y[:, code], weights) for code in present]
    if outcome.has_probabilities:
        return [_of_class(names[-1], prediction, study.y, weights)]
    if outcome.is_classification:
        return [Calibration(names[-1], prediction.numpy(), prediction.numpy(), study.y.numpy(), None, None)]
    if outcome.has_times:
        # The model has no baseline hazard, so the cohort's own serves, and all events are expected by it.
        events = study.y[:, 1]
        expected = events - study.null_residuals(offset=prediction)
        slope = _slope(prediction, study.y, weights, weights @ events > 0, loss="cox")
        return [Calibration("events", prediction.numpy(), expected.numpy(), events.numpy(), slope, None)]
    expected = outcome.mean(prediction if study.offset is None else prediction + study.offset)
    loss = study.loss if outcome.has_offset else LeastSquares(scale=1.0)
    slope = _slope(prediction, study.y, weights, weights @ study.y.abs() > 0, loss=loss, offset=study.offset)
    return [_with_excess(names[0], prediction, expected, study.y, slope, weights)]


def _of_class(name: str, odds: Tensor, is_member: Tensor, weights: Tensor) -> Calibration:
    has_both = (weights @ is_member > 0) & (weights @ (1 - is_member) > 0)
    slope = _slope(odds, is_member, weights, has_both, loss="logistic")
    return _with_excess(name, odds, odds.sigmoid(), is_member, slope, weights)


def _with_excess(
    name: str, score: Tensor, expected: Tensor, observed: Tensor, slope: Estimate | None, weights: Tensor
) -> Calibration:
    excess = Estimate.of((weights @ (observed - expected) / weights.sum(1)).numpy())
    return Calibration(name, score.numpy(), expected.numpy(), observed.numpy(), slope, excess)


def _slope(score: Tensor, y: Tensor, weights: Tensor, can_fit: Tensor, **model: Any) -> Estimate | None:
    """All draws are one batch of fits."""
    spread = float(score.std())
    if spread <= 1e-9 * float(score.abs().max()):
        return None
    with quiet(), resampling():
        fits = solve(
            score[:, None] / spread,
            y,
            _RIDGE,
            penalty="ridge",
            constraints=None,
            sample_weight=weights[can_fit],
            on_failure="mask",
            **model,
        )
    return Estimate.of(torch.where(fits.converged, fits.coef[:, 0] / spread, torch.nan).numpy())


def draw(ax: Any, curves: list[Calibration], units: np.ndarray, what: str) -> None:
    """The observed means against the expected ones, in bins of the score. `what` names their scale."""
    for curve in curves:
        n_bins = np.clip(len(units) // _SAMPLES_IN_A_BIN, 3, _MOST_BINS)
        bins = np.searchsorted(np.quantile(curve.score, np.arange(1, n_bins) / n_bins), curve.score)
        in_bins = [bins == code for code in np.unique(bins)]
        ax.errorbar(
            [curve.expected[rows].mean() for rows in in_bins],
            [curve.observed[rows].mean() for rows in in_bins],
            [_error_of_mean(curve.observed[rows], units[rows]) for rows in in_bins],
            marker="o",
            markersize=4,
            linewidth=1,
            label=short_label(curve.name),
        )
    claims_size = any(curve.slope or curve.excess for curve in curves)
    if claims_size:
        ends = [min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])]
        ax.plot(ends, ends, color="black", linewidth=0.5)
    ax.set(xlabel=f"Predicted {what}" if claims_size else "Score", ylabel=f"Observed {what}")
    if len(curves) > 1:
        ax.legend(frameon=False, fontsize=8)


def _error_of_mean(values: np.ndarray, units: np.ndarray) -> float:
    sums = sum_by(np.unique(units, return_inverse=True)[1], values - values.mean())
    return float(np.sqrt(sums @ sums * len(sums) / max(len(sums) - 1, 1)) / len(values))
