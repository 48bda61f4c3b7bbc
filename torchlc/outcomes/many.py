"""Several numbers for each sample, which one model predicts together."""

from typing import Any

import numpy as np
from torch import Tensor

from .._support.frames import column_names, is_pandas
from ..prox._scalar import nonzero_or_one
from .base import Outcome, Reader, Refusal
from .pictures import Predictions, scatter
from .scores import Measure


def emphasis_of(y: Tensor, weight: Tensor) -> Tensor:
    """The factor (..., n, K) that brings each outcome's weights (..., n) to a sum of 1. It is 0 at a gap."""
    is_known = (~y.isnan()).to(weight.dtype)
    return is_known / nonzero_or_one(weight.unsqueeze(-2) @ is_known)


def shares_of(y: Tensor, weight: Tensor) -> Tensor:
    """Those weights themselves."""
    return weight.unsqueeze(-1) * emphasis_of(y, weight)


def variances_of(y: Tensor, weight: Tensor) -> Tensor:
    """(..., 1, K), without the gaps."""
    shares = shares_of(y, weight)
    y = y.nan_to_num(0.0)
    mean = (shares * y).sum(-2, keepdim=True)
    return (shares * (y - mean).square()).sum(-2, keepdim=True)


class ManyNumbers(Outcome):
    """y is (n, K), with NaN for a gap. A metric is the mean of the outcomes' own."""

    kind = "multitask"
    link_name = "y"
    model_name = "multi-task linear"
    caption = "Each prediction against its observed value, in the outcome's standard deviations."
    has_class_axis = True
    is_many = True
    _y_dims = 2

    @property
    def _sets_dtype(self) -> bool:
        return True

    def _read(self, y: Any, read: Reader) -> tuple[Tensor, list[Any] | None]:
        shape = np.shape(y)
        if not is_pandas(y) and (len(shape) < 2 or shape[-2] != read.n):
            raise ValueError(
                f"y must have shape (..., {read.n}, K) for MultiTask, with a column for each outcome, but "
                f"has shape {tuple(shape)}. Transpose it, or pass a frame."
            )
        return read("y", y, n=read.n, K=None), column_names(y)

    def checked(self, y: Tensor, weight: Tensor, refuse: Refusal) -> Tensor:
        is_unseen = ~((weight > 0).unsqueeze(-1) & ~y.isnan()).any(-2)
        refuse(is_unseen.any(-1), "y has an outcome without any value{}. Leave such outcomes out.")
        return y

    def _telling_weight(self, y: Tensor, weight: Tensor) -> Tensor:
        return super()._telling_weight(y.nan_to_num(0.0).sum(-1), weight)

    def measure(self, metric: str, y: Tensor, weight: Tensor) -> Measure:
        emphasis = emphasis_of(y, weight)
        count: Tensor | int = y.shape[-1]
        if metric == "r2":
            # A constant outcome has no R², and is left out of the mean.
            variance = variances_of(y, weight)
            varies = variance > 1e-24 * (shares_of(y, weight) * y.nan_to_num(0.0).square()).sum(-2)
            if not (count := varies.sum()):
                raise ValueError('y is constant, so it has no R². Pass metric="mse".')
            emphasis = emphasis * varies / nonzero_or_one(variance)

        def error(prediction: Tensor, y: Tensor) -> Tensor:
            miss = prediction - y.nan_to_num(0.0)
            return (emphasis * (miss.abs() if metric == "mae" else miss.square())).sum(-1) / count

        return Measure(metric, metric == "r2", error)

    def draw(self, ax: Any, found: Predictions) -> None:
        is_known = ~np.isnan(found.observed)
        mean = np.nanmean(found.observed, 0)
        deviation = np.nanstd(found.observed, 0).clip(1e-300)
        observed, predicted = ((own - mean) / deviation for own in (found.observed, found.predicted))
        scatter(ax, observed[is_known], predicted[is_known], False)

    def _figures(
        self, prediction: Tensor, y: Tensor, weight: Tensor, outliers: Tensor, offset: Tensor | None
    ) -> dict[str, float]:
        weight = weight / weight.sum()
        error = self.measure("r2", y, weight).of_each
        assert error is not None
        return {"r2": 1 - float(error(prediction, y) @ weight)}
