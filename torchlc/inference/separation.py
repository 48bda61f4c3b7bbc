"""Covariates that separate an outcome, as a category does in which every sample is a case.

The likelihood then rises without end as their coefficients grow. So those have no estimate, and whatever a
solver returns for them is only where it stopped.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..exceptions import quiet, resampling
from ..fitting.solve import solve
from ..resampling.study import Study

# Between these two ridges a finite coefficient stays where it is, and any other moves a prediction by about
# 4.
_RIDGES = (1e-6, 1e-8)
_MOVES = 1.0


@dataclass(frozen=True)
class Separation:
    """The direction in which predictions run off, in plain lists for JSON.

    Attributes:
        columns: The positions of the covariates that have no finite coefficient.
        slopes, intercepts: (K, q) and (K,), for each class, or for 0 and the one prediction.
    """

    columns: list[int]
    slopes: list[list[float]]
    intercepts: list[float]

    def decides(self, covariates: np.ndarray) -> np.ndarray:
        """(m,), whether the prediction for each row of (m, q) rests on those coefficients."""
        return np.ptp(covariates @ np.array(self.slopes).T + self.intercepts, axis=1) > _MOVES


@torch.no_grad()
def find_separation(study: Study, covariates: Tensor | None) -> Separation | None:
    """That of the study's outcome by these covariates (n, q), if there is one."""
    outcome = study.outcome
    if covariates is None or not (outcome.has_probabilities or outcome.has_times or outcome.has_offset):
        return None
    counted = covariates[study.weight > 0]
    spread = counted.std(0).clamp_min(1e-300)
    with quiet(), resampling():
        fits = solve(
            covariates / spread,
            study.y,
            covariates.new_tensor(_RIDGES),
            loss=study.loss,
            penalty="ridge",
            constraints=None,
            intercept=study.intercept,
            sample_weight=study.weight,
            offset=study.offset,
            on_failure="mask",
        )
    slopes = np.atleast_2d(((fits.coef[1] - fits.coef[0]) / spread).cpu().numpy())
    intercepts = np.atleast_1d((fits.intercept[1] - fits.intercept[0]).cpu().numpy())
    values = counted.cpu().numpy()
    if outcome.has_times:
        intercepts = -np.median(values @ slopes.T, 0)
    if not outcome.has_class_axis:
        slopes = np.vstack([0 * slopes, slopes])
        intercepts = np.r_[0, intercepts]
    moves = np.ptp(slopes, axis=0) * np.ptp(values, axis=0) > _MOVES
    found = Separation(np.flatnonzero(moves).tolist(), slopes.tolist(), intercepts.tolist())
    return found if moves.any() and found.decides(values).any() else None


def in_words(separation: Separation, names: list[str], covariates: np.ndarray) -> str:
    """The start of a warning."""
    named = ", ".join(repr(names[column]) for column in separation.columns)
    return (
        f"The outcome is separated by {named}: that alone settles it, or rules out one of its classes, for "
        f"{separation.decides(covariates).sum()} of the samples. Such a covariate has no finite "
        "coefficient, so it gets no interval and no p-value."
    )
