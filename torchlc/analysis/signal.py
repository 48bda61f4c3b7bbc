"""The test for any signal: is some log-ratio related to y, beyond the covariates?"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..exceptions import quiet, resampling
from ..inference.contrasts import orthonormal, sum_by
from ..resampling.permutation import Permutations, null_tops
from ..resampling.study import Study
from .findings import LEVEL
from .inputs import Inputs
from .models import arguments

_LARGE = 5_000_000
# One class is a second chance at a finding, so it must pass a stricter level, or beat every permutation.
_CLEAR = 0.015


def n_permutations(study: Study) -> int:
    """Fewer in a large study. They still reach a p-value of 0.005."""
    return 199 if study.X.numel() > _LARGE else 999


def _varies_within(values: Tensor | None, units: np.ndarray) -> bool:
    if values is None:
        return False
    first = np.unique(units, return_index=True)[1]
    return bool((values != values[first[units]]).any())


def flips_signs(study: Study, units: np.ndarray) -> bool:
    """Whether the test flips the subjects' scores, since y cannot be permuted."""
    has_visits = study.outcome.has_times and _varies_within(study.y, units)
    return has_visits or _varies_within(study.covariates, units)


@torch.no_grad()
def signal_p_value(study: Study, units: np.ndarray, cohorts: np.ndarray | None, seed: int) -> float:
    """It compares the largest standardised score of a part, `lambda_max`, with that of permutations."""
    if flips_signs(study, units):
        observed, null = _flipped_scores(study, units, seed)
    else:
        drawn = Permutations(study, units, seed, cohorts).draw(n_permutations(study))
        tops = null_tops(study, study.response.in_front_of(drawn), 1e-10)
        observed = tops[0].numpy()
        null = tops[1:].numpy()
    return (int((null >= observed * (1 - 1e-9)).sum()) + 1) / (len(null) + 1)


def distinct_classes(inputs: Inputs, X: Any, control: str | None, seed: int) -> dict[str, float]:
    """The classes that clearly differ from the control, or from the others, each with its corrected p-value.

    The test of all classes at once can miss one: the largest score of a permutation is mostly a small
    class's.
    """
    assert inputs.classes is not None
    names = np.array(inputs.classes)[inputs.y.to_numpy()]
    cases = [name for name in inputs.classes if name != control]
    found = {}
    for case in cases:
        rows = np.isin(names, [case, control] if control else cases)
        model = arguments(inputs, rows) | {"loss": "logistic", "standardize": True}
        groups, cohorts = (inputs.by_sample.get(role) for role in ("groups", "cohorts"))
        with quiet(), resampling():
            study = Study(X[rows], 1.0 * (names[rows] == case), model)
            units = study.units(None if groups is None else groups[rows])
            blocks = None if cohorts is None else study.codes("cohorts", cohorts[rows])
            p_value = signal_p_value(study, units, blocks, seed)
        is_least = p_value * (n_permutations(study) + 1) < 1.5
        if p_value * len(cases) <= (LEVEL if is_least else _CLEAR):
            found[case] = p_value * len(cases)
    return found


def _flipped_scores(study: Study, units: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's score under the covariates alone keeps its size, and gets a random sign.

    Moving y between subjects would break its link to a covariate that varies within them. And follow-up could
    only move to a subject with as many visits, which is to say with the same outcome.
    """
    residuals = study.null_residuals().reshape(len(units), -1).numpy()
    free = np.ones((len(units), 1))
    X = study.X.numpy()
    if study.covariates is not None:
        free = np.c_[free, study.covariates]
    signs = np.random.default_rng((seed, 3)).choice([-1.0, 1.0], (n_permutations(study) + 1, units.max() + 1))
    signs[0] = 1.0
    largest = np.zeros(len(signs))
    for residual, variance in zip(residuals.T, _variances(study, residuals).T, strict=True):
        # The covariates were fitted, so only what they leave of a part carries a score of its own.
        root = np.sqrt(variance.clip(1e-6 * variance.mean()))[:, None]
        basis = orthonormal(root * free)
        scores = sum_by(units, (X - basis @ (basis.T @ (root * X)) / root) * residual[:, None])
        scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-12 * np.abs(scores).max() + 1e-300)
        largest = np.maximum(largest, np.abs(signs @ scores).max(1))
    return largest[0], largest[1:]


def _variances(study: Study, residuals: np.ndarray) -> np.ndarray:
    """Each sample's under the covariates alone, up to a factor."""
    if study.outcome.has_residuals or (strata := study.classes) is None:
        return np.ones_like(residuals)
    y = study.y.reshape(len(residuals), -1).numpy()
    if study.outcome.is_classification:
        expected = (y - residuals).clip(0, 1)
        return expected * (1 - expected)
    events = strata.numpy()[:, None] if study.outcome.has_times else y[:, :1]
    return (events - residuals).clip(0)
