"""Counts of events over an exposure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .base import Count
from .scores import Measure, weighted_mean


class Rate(Count):
    """y is (n, 2): each count with its offset. A prediction is the log of the rate."""

    kind = "poisson"
    metrics = ("deviance", "mse", "mae", "r2")
    usual_metric = "r2"
    link_name = "log rate"
    model_name = "Poisson"
    mean_name = "rate"
    caption = "Each sample's expected count against its observed one."
    has_offset = True
    informative = "counts above 0"

    def mean(self, prediction: Tensor) -> Tensor:
        return prediction.exp()

    def strata(self, y: Tensor) -> Tensor:
        return (y[..., 0] > 0).long()

    def _with_offset(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return prediction + y[..., 1], y[..., 0]

    def _without_offset(self, prediction: Tensor, y: Tensor) -> Tensor:
        return prediction - y[..., 1]

    def _deviance(self, prediction: Tensor, y: Tensor) -> Tensor:
        logs, counts = self._with_offset(prediction, y)
        return 2 * (torch.xlogy(counts, counts) - counts * logs - counts + logs.exp())

    def _null_deviance(self, y: Tensor, weight: Tensor) -> Tensor:
        self._refuse_constant(y, weight)
        log_rate = (weight @ y[:, 0]).log() - (weight.log() + y[:, 1]).logsumexp(0)
        return weight @ self._deviance(log_rate, y) / weight.sum()

    def measure(self, metric: str, y: Tensor, weight: Tensor) -> Measure:
        """R² is the share of the deviance that is explained."""
        if metric == "deviance":
            return Measure(metric, False, self._deviance)
        if metric != "r2":
            return super().measure(metric, y, weight)
        null = self._null_deviance(y, weight)
        return Measure(metric, True, lambda prediction, y: self._deviance(prediction, y) / null)

    def _figures(self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor) -> dict[str, float]:
        return {
            "r2": 1 - weighted_mean(self._deviance(prediction, y) / self._null_deviance(y, weight), weight)
        }

    def _figures_line(self, figures: Mapping[str, Any]) -> str:
        return f"In-sample share of the deviance explained {figures['r2']:.3f}"

    def _observed_columns(self, y: Tensor, classes: Sequence[str] | None) -> dict[str, Any]:
        return {"observed": y[:, 0].numpy()} | ({"offset": y[:, 1].numpy()} if y[:, 1].any() else {})

    def _regressors(self, y: Tensor, null_residuals: Callable[[], Tensor]) -> Tensor:
        # A floor in proportion to the exposure keeps a count of 0 from standing for its exposure.
        rates = y[:, :1] / y[:, 1:].exp()
        return (rates + 0.5 / y[:, 1].median().exp()).log()

    def _effect_meaning(self, target: str, classes: Sequence[str] | None) -> str:
        return f"the natural log of the fold change for one unit more in the log rate of {target}"

    def _at_own_level(self, prediction: Tensor, y: Tensor) -> Tensor:
        return prediction + y[:, 0].sum().clamp_min(0.5).log() - (prediction + y[:, 1]).logsumexp(0)
