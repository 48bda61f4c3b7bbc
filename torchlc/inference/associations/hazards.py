"""A Cox model for each part, all in one batch."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import torch

from ...exceptions import quiet, resampling
from ...fitting.solve import solve
from ..contrasts import orthonormal, sum_by
from .questions import Design

# A ridge this weak changes no digit that is shown, and keeps the fit finite where all carriers have an event.
_RIDGE = 1e-7
_CELLS_AT_ONCE = 1_000_000


@torch.inference_mode(False)
@torch.enable_grad()
def hazard_ratios(logs: np.ndarray, design: Design, rows: np.ndarray, level: float) -> np.ndarray:
    """For a doubling of each of k parts, from their natural `logs` (rows, k): the ratio and its interval
    (3, k).

    One backward pass gives both standard errors, of which the larger is used. The slope's gradient in the
    samples' weights makes the robust one (Lin and Wei 1989). Its gradient in the ridge is minus the slope
    over the information, which makes the usual one.
    """
    covariates = design.covariates[rows]
    covariates = covariates[:, np.ptp(covariates, axis=0) > 0]
    covariates = orthonormal(covariates - covariates.mean(0)) if covariates.size else None
    times = design.study.y[torch.from_numpy(rows)].clone()
    model: dict[str, Any] = {
        "loss": design.study.loss,
        "penalty": "ridge",
        "constraints": None,
        "covariates": covariates,
    }
    units = design.units_of(rows)
    found = []
    for block in np.array_split(logs, math.ceil(logs.size / _CELLS_AT_ONCE), 1):
        spread = block.std(0).clip(1e-12)
        X = torch.from_numpy((block - block.mean(0)) / spread).T[..., None]
        ridge = X.new_full(X.shape[:1], _RIDGE, requires_grad=True)
        weight = X.new_ones(X.shape[:2], requires_grad=True)
        with quiet(), resampling():
            slope = solve(X, lam=ridge, sample_weight=weight, on_failure="mask", y=times, **model).coef[:, 0]
        by_ridge, by_weight = torch.autograd.grad(slope.sum(), (ridge, weight))
        usual = (-by_ridge / slope.detach() / len(units)).numpy()
        robust = (sum_by(units, by_weight.numpy().T) ** 2).sum(0)
        reach = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(np.maximum(usual, robust))
        found.append((slope.detach().numpy() + np.array([0 * reach, -reach, reach])) / spread)
    return np.exp2(np.concatenate(found, 1).clip(-1000, 1000))
