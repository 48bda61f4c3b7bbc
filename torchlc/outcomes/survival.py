"""Times to an event."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import plain, reject
from .._support.frames import is_frame
from .base import Outcome, Reader, Refusal
from .pictures import Predictions, survival_by_risk
from .scores import Measure, c_index
from .times import Survival, with_ties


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
    _y_dims = 2

    def _read(self, y: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        if isinstance(y, Survival):
            return y._stacked(read)
        shape = np.shape(y)
        if len(shape) < 2 or shape[-2] != read.n or not 2 <= shape[-1] <= (2 if is_frame(y) else 4):
            raise TypeError(f"y has shape {tuple(shape)}, but Cox needs torchlc.Survival(time, event).")
        return with_ties(read("y", y, n=read.n, columns=None).double()), None

    def checked(self, y: Tensor, weight: Tensor, refuse: Refusal) -> Tensor:
        counted = weight > 0
        time, event, *others = y.detach().unbind(-1)
        is_coded = (event == 0) | (event == 1)
        coding = "Code censoring as 0 and an event as 1. For R's 1 and 2, pass event == 2."
        faults = [("event", event, ~is_coded, "has a code other than 0 and 1", coding)]
        faults.append(("time", time, time < 0, "is negative", "Count from the start of follow-up."))
        for stratum in others[:1]:
            is_odd = (stratum < 0) | (stratum.frac() != 0)
            faults.append(("strata", stratum, is_odd, "is no code", "For a batch, pass integers from 0."))
        for start in others[1:]:
            faults.append(("start", start, start < 0, "is negative", "Count from the start of follow-up."))
            late = "A row is at risk after its start, so drop rows of no length."
            faults.append(("start", start, start >= time, "is at or after its row's time", late))
        for name, values, is_bad, cause, remedy in faults:
            is_bad = is_bad & counted
            reject(name, plain(values.expand_as(is_bad)), plain(is_bad), cause, remedy)
        refuse(~(counted & (event == 1)).any(-1), "y has no event{}. Cox's likelihood needs at least one.")
        return torch.stack([time, (event == 1).to(y.dtype), *others], -1)

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        return (weight * y[..., 1]).sum(-1)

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

    def _figures(
        self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor, offset: Tensor | None
    ) -> dict[str, float]:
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
