"""Predictions beside what was observed."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .._support.checks import check_count
from ..outcomes import Outcome, outcome_of
from ..outcomes.pictures import Predictions, survival_by_risk
from ..refitting.refit import Refit
from ..selection.evaluation import Evaluation
from ..tuning.validation import CrossValidation
from ._canvas import _array, _axes, _expect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Predicting = Refit | Evaluation | CrossValidation


def _read(result: Predicting) -> tuple[Outcome, Predictions, str]:
    """The last is a title."""
    _expect("result", result, (Refit, Evaluation, CrossValidation), "refit, evaluate or cross_validate")
    if isinstance(result, Refit):
        fit, observed = result.fit, _array(result.observed)
        places = np.arange(len(observed)) if result._rows is None else _array(result._rows)
        figures = {
            "R² =": result.r2,
            "accuracy": result.accuracy,
            "AUC": result.auc,
            "C-index": result.c_index,
        }
        title = ", ".join(f"{name} {value:.2f}" for name, value in figures.items() if not np.isnan(value))
        is_suspect = np.isin(places, _array(fit.suspects))
        found = Predictions(
            observed, _bare(result, fit.outcome, result.predicted, result.observed), fit.levels, is_suspect
        )
        return fit.outcome, found, f"In-sample {title}"
    if result.out_of_fold is None:
        raise ValueError("result was saved without its held-out predictions. Run cross_validate again.")
    if isinstance(result, Evaluation):
        predicted = _bare(result, outcome_of(result._kind), result.out_of_fold, result.observed)
        rows = np.isfinite(predicted.reshape(len(predicted), -1)[:, 0])
        found = Predictions(_array(result.observed)[rows], predicted[rows], result._levels)
        return outcome_of(result._kind), found, result.summary().split(",")[0]
    study, rows = result._study, _array(result._study.weight) > 0
    predicted = _bare(result, study.outcome, result.out_of_fold, study.y)
    found = Predictions(_array(study.y)[rows], predicted[rows], study.levels)
    return study.outcome, found, "Held out, at the chosen λ"


def _bare(result: Predicting, outcome: Outcome, prediction: Tensor, y: Tensor) -> np.ndarray:
    """`draw` adds the offset of counts itself."""
    return _array(outcome._without_offset(prediction, y) if result._has_exposure else prediction)


def predictions(result: Predicting, ax: "Axes | None" = None) -> "Axes":
    """Predicted against observed, with the suspects marked. Classes get ROC curves, and times those of
    `survival_curves`.

    A `Refit` shows its own samples. The other two show each sample as it was predicted when held out.
    """
    outcome, found, title = _read(result)
    outcome.draw(ax := _axes(ax), found)
    ax.set_title(title)
    return ax


def survival_curves(result: Predicting, ax: "Axes | None" = None, *, n_groups: int = 2) -> "Axes":
    """Kaplan-Meier curves for groups of equal size by risk score, held out as in `predictions`."""
    outcome, found, title = _read(result)
    check_count("n_groups", n_groups)
    if not outcome.has_times:
        raise ValueError('result has no survival times. It must come from a model with loss="cox".')
    survival_by_risk(ax := _axes(ax), found.observed, found.predicted, n_groups)
    ax.set_title(title)
    return ax
