"""Times to an event."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .base import Outcome
from .pictures import Predictions, survival_by_risk
from .scores import Measure, c_index


class Time(Outcome):
    """y is (n, k): time, event, and if needed stratum and start. A prediction is a log hazard ratio."""

    kind = "cox"
    metrics = ("deviance", "c-index")
    usual_metric = "c-index"
    link_name = "log hazard"
    model_name = "Cox proportional hazards"
    mean_name = "risk score"
    caption = "Kaplan-Meier curves of the samples with a low and a high predicted risk."
    has_times = True
    informative = "events"

    def strata(self, y: Tensor) -> Tensor:
        return y[..., 1].long()

    def blocks(self, y: Tensor) -> Tensor | None:
        return y[:, 2].long() if y.shape[1] > 2 else None

    def measure(self, metric: str, y: Tensor, weight: Tensor) -> Measure:
        return Measure(metric, True, of_fold=lambda *given: 1 - c_index(*given))

    def draw(self, ax: Any, found: Predictions) -> None:
        survival_by_risk(ax, found.observed, found.predicted, 2)

    def direction(self, slope: Tensor, target: str, classes: Sequence[str] | None) -> str:
        return f"more of it, {'higher' if slope > 0 else 'lower'} risk"

    def _scorable(self, y: Tensor, test: Tensor) -> tuple[Tensor, str]:
        return torch.stack([c_index(weight, y, weight).isfinite() for weight in test]), self.informative

    def _for_sklearn(self, prediction: Tensor, y: Tensor, wants: str) -> None:
        return None

    def _figures(self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor) -> dict[str, float]:
        return {"c_index": float(c_index(prediction, y, weight))}

    def _figures_line(self, figures: Mapping[str, Any]) -> str:
        return f"In-sample C-index {figures['c_index']:.3f}"

    def _observed_columns(self, y: Tensor, classes: Sequence[str] | None) -> dict[str, Any]:
        return {"observed": y[:, 0].numpy(), "event": y[:, 1].long().numpy()}

    def _regressors(self, y: Tensor, null_residuals: Callable[[], Tensor]) -> Tensor:
        """The martingale residuals, which make the test that of Cox's score."""
        return null_residuals()[:, None]

    def _effect_meaning(self, target: str, classes: Sequence[str] | None) -> str:
        return "the natural log of the fold change for one event more than the follow-up would lead to expect"

    def _axis(
        self, y: Tensor, target: str, classes: Sequence[str] | None
    ) -> tuple[Tensor, list[str] | None, str]:
        is_event = y[:, 1] == 1
        is_late = y[:, 0] > y[is_event, 0].median()
        return torch.where(is_event, is_late.long(), 2), ["early event", "late event", "censored"], ""
