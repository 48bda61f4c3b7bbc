"""Counts of events over an exposure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.checks import plain
from ..exceptions import DataWarning, warn
from .base import Count, Refusal
from .scores import Measure, weighted_mean

_LARGEST_OFFSET = 50.0


class Rate(Count):
    """A prediction is the log of the expected count. Its offset is the log of the exposure."""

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
        return (y > 0).long()

    def checked(self, y: Tensor, weight: Tensor, refuse: Refusal) -> Tensor:
        super().checked(y, weight, refuse)
        is_empty = ~((weight > 0) & (y > 0)).any(-1)
        refuse(is_empty, "y is 0 for every sample{}, so the likelihood has no finite optimum. Pass counts.")
        return y

    def _check_offset(self, offset: Tensor, weight: Tensor) -> None:
        sizes = plain(offset * (weight > 0)).abs()
        if sizes.numel() and sizes.max() > _LARGEST_OFFSET:
            warn(f"offset reaches {float(sizes.max()):g}. Pass the log of the exposure.", DataWarning)

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        return (weight * (y > 0)).sum(-1)

    def _variance_and_residual(self, prediction: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        mean = prediction.exp().clamp_min(1e-12)
        return mean, y - mean

    def _observed(self, y: Tensor, offset: Tensor | None) -> Tensor:
        """(n, 2): each count with its offset."""
        return torch.stack([y, torch.zeros_like(y) if offset is None else offset], -1)

    def _response_and_exposure(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        return observed[..., 0], observed[..., 1]

    def _deviance(self, prediction: Tensor, y: Tensor) -> Tensor:
        return 2 * (torch.xlogy(y, y) - y * prediction - y + prediction.exp())

    def _null_deviance(self, y: Tensor, weight: Tensor, offset: Tensor | None) -> Tensor:
        """That of one rate for all samples."""
        observed = self._observed(y, offset)
        self._refuse_constant(observed, weight)
        exposure = observed[:, 1]
        log_rate = (weight @ y).log() - (weight.log() + exposure).logsumexp(0)
        return weight @ self._deviance(log_rate + exposure, y) / weight.sum()

    def measure(self, metric: str, y: Tensor, weight: Tensor) -> Measure:
        return self._measure(metric, y, weight, None)

    def _measure(self, metric: str, y: Tensor, weight: Tensor, offset: Tensor | None) -> Measure:
        """R² is the share of the deviance that is explained."""
        if metric == "deviance":
            return Measure(metric, False, self._deviance)
        if metric != "r2":
            return super().measure(metric, y, weight)
        null = self._null_deviance(y, weight, offset)
        return Measure(metric, True, lambda prediction, y: self._deviance(prediction, y) / null)

    def _figures(
        self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor, offset: Tensor | None
    ) -> dict[str, float]:
        unexplained = self._deviance(prediction, y) / self._null_deviance(y, weight, offset)
        return {"r2": 1 - weighted_mean(unexplained, weight)}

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
        return prediction + y.sum().clamp_min(0.5).log() - prediction.logsumexp(0)
