"""What a fit holds, and what can be read off that alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...data.preparation import Preparation
from ...outcomes import Outcome, outcome_of
from .suspects import find_suspects


@dataclass(frozen=True, eq=False, repr=False)
class FitFields:
    """`Fit` describes the fields."""

    coef: Tensor
    intercept: Tensor
    covariate_coef: Tensor
    scale: Tensor
    outliers: Tensor
    mean_shift: Tensor
    score: Tensor
    objective: Tensor
    lam: Tensor
    converged: Tensor
    residual: Tensor
    n_iter: Tensor
    # The tied scales and the duals, for a warm start.
    _restart: Tensor
    kind: str = "regression"
    names: list[str] | None = None
    covariate_names: list[str] | None = None
    preparation: Preparation | None = None
    levels: list[Any] | None = None
    # For Cox, (..., n, 3): each row's time, its stratum, and the log of its step in the cumulative hazard.
    _baseline: Tensor | None = None
    # Each sample's position in `scale`, if there are several.
    _scale_groups: list[int] | None = None
    route: str | None = None
    _has_offset: bool = False
    outcome_names: list[str] | None = None

    @property
    def outcome(self) -> Outcome:
        """What kind of response was fitted. Its `mean` turns a prediction into an expected response."""
        return outcome_of(self.kind)

    @property
    def class_names(self) -> list[Any] | None:
        """For a multinomial fit the classes, and for `MultiTask` the outcomes, in the order of `coef`."""
        return (self.levels or list(range(self.coef.shape[-2]))) if self.outcome.has_class_axis else None

    @property
    def _sizes(self) -> Tensor:
        """(..., p), each part's absolute coefficient, or its largest over the classes."""
        return self.coef.abs().amax(-2) if self.outcome.has_class_axis else self.coef.abs()

    @property
    def batch_shape(self) -> torch.Size:
        return self.objective.shape

    @property
    def suspects(self) -> Tensor:
        """The positions of those `outliers` that normal noise would not produce, the farthest first.

        Huber's loss sets aside a third of clean samples too, so `outliers` alone accuses nobody.
        """
        if self.batch_shape:
            raise ValueError(
                f"This is a batch {tuple(self.batch_shape)} of fits. Index it to get one's suspects."
            )
        if not self.outcome.has_residuals:
            return self.outliers.nonzero()[:, 0]
        scale = self.scale.max() if self._scale_groups is None else self.scale[self._scale_groups]
        residual = (self.mean_shift + self.score * scale).detach()
        if self._scale_groups is not None:
            # Each sample is judged by the noise of its own group. One without noise has no bound.
            residual = residual / scale.detach().clamp_min(1e-9 * residual.abs().max())
        return find_suspects(
            residual, self.outliers, int(self.coef.count_nonzero()) + len(self.covariate_coef)
        )

    def _labels(self) -> list[str]:
        return self.names or [f"part {index}" for index in range(self.coef.shape[-1])]


def common_route(routes: Iterable[str | None]) -> str | None:
    """The word for a batch whose members took these routes."""
    distinct = set(routes)
    return "mixed" if len(distinct) > 1 else next(iter(distinct), None)
