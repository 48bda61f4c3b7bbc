"""Predictions beside what was observed."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .._support.checks import check_count
from ..outcomes import Outcome, outcome_of
from ..outcomes.pictures import Predictions, survival_by_risk
from ..refitting.refit import Refit
from ..selection.evaluation import Evaluation
from ..tuning.jackknife import Jackknife
from ..tuning.validation import CrossValidation
from ._canvas import _array, _axes, _expect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Predicting = Refit | Evaluation | CrossValidation | Jackknife


def _read(result: Predicting) -> tuple[Outcome, Predictions, str]:
    """The last is a title."""
    kinds = (Refit, Evaluation, CrossValidation, Jackknife)
    _expect("result", result, kinds, "jackknife, refit, evaluate or cross_validate")
    if isinstance(result, Refit):
        fit = result.fit
        observed, predicted = _with_exposure(result, fit.outcome, result.observed, result.predicted)
        places = np.arange(len(observed)) if result._rows is None else _array(result._rows)
        figures = {
            "R² =": result.r2,
            "accuracy": result.accuracy,
            "AUC": result.auc,
            "C-index": result.c_index,
        }
        title = ", ".join(f"{name} {value:.2f}" for name, value in figures.items() if not np.isnan(value))
        is_suspect = np.isin(places, _array(fit.suspects))
        found = Predictions(observed, predicted, fit.levels, is_suspect)
        return fit.outcome, found, f"In-sample {title}"
    if result.out_of_fold is None:
        raise ValueError("result was saved without its held-out predictions. Run cross_validate again.")
    if isinstance(result, Evaluation):
        observed, predicted = _with_exposure(
            result, outcome_of(result._kind), result.observed, result.out_of_fold
        )
        rows = np.isfinite(predicted.reshape(len(predicted), -1)[:, 0])
        found = Predictions(observed[rows], predicted[rows], result._levels)
        return outcome_of(result._kind), found, result.summary().split(",")[0]
    study = result._study
    rows = _array(result._study.weight) > 0
    observed, predicted = _with_exposure(result, study.outcome, study.observed, result.out_of_fold)
    found = Predictions(observed[rows], predicted[rows], study.levels)
    title = "Left out in turn" if isinstance(result, Jackknife) else "Held out, at the chosen λ"
    return study.outcome, found, title


def _with_exposure(
    result: Predicting, outcome: Outcome, observed: Tensor, prediction: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """y, and the predictions of it. Earlier releases left the offset of counts out of those."""
    y, exposure = outcome._response_and_exposure(observed)
    return _array(y), _array(prediction if result._has_exposure else prediction + exposure)


def predictions(result: Predicting, ax: "Axes | None" = None) -> "Axes":
    """Predicted against observed, with the suspects marked. Classes get ROC curves, and times those of
    `survival_curves`.

    A `Refit` shows its own samples. The others show each sample as it was predicted when held out.
    A `Jackknife` also gets the band that holds 90% of those samples.
    """
    outcome, found, title = _read(result)
    outcome.draw(ax := _axes(ax), found)
    if isinstance(result, Jackknife) and np.isfinite(reach := result._reach(0.9)):
        for shift, label in ((-reach, None), (reach, "90% interval")):
            start = found.observed.mean()
            ax.axline((start, start + shift), slope=1, color="0.6", linestyle=":", label=label)
        ax.legend(frameon=False)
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
