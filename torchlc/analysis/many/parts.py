"""The parts behind each outcome: those that go with it one by one, and a few that predict it together."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._support.optional import require
from ...exceptions import UntestableError
from ...fitting.solve import solve
from ...inference.associations.procedure import measure
from ...inference.associations.reference import Measured, changes
from ...inference.contrasts import Contrast, varies_both_ways
from ...inference.tails import adjusted, student_tail
from ...losses import LeastSquares
from ..findings import LEVEL
from .outcomes import normal_scores, slopes_on, with_bends

MOST_IN_A_SIGNATURE = 5
# Shares of lambda_max. Below the last, most of what enters is noise.
_RATIOS = np.linspace(0.98, 0.5, 9)
# A smaller statistic has a p-value above 0.05, so its pair cannot be named.
_WORTH_A_TAIL = 1.9
_TOLD_EVERY = 200


def pairs(
    counts: Any,
    Y: Any,
    free: np.ndarray,
    units: np.ndarray,
    min_prevalence: float,
    seed: int,
    tell: Callable[[str], None],
) -> tuple[Any, np.ndarray]:
    """The test of `associations` for each outcome's normal scores, with q-values over all pairs.

    Returns the pairs that are named as a DataFrame, and all effects (K, p), with NaN where there was no test.
    Where subjects repeat, the column `comparison` says whether a pair shows best within or across them.
    """
    candidates, measured = measure(counts.to_numpy(), list(counts.columns), [], None, min_prevalence, seed)
    effects, p_values = np.full((2, Y.shape[1], counts.shape[1]), np.nan)
    is_within = np.zeros(effects.shape, bool)
    # NumPy's draws and logs release the GIL, and a wide table spends its time in those.
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        tests = pool.map(partial(_test, measured, free, units), normal_scores(Y.to_numpy()).T)
        for outcome, found in enumerate(tests):
            if outcome % _TOLD_EVERY == 0:
                tell(f"testing each part against outcome {outcome + 1} of {Y.shape[1]}")
            effects[outcome, candidates] = found.effect
            p_values[outcome, candidates] = found.p_value
            is_within[outcome, candidates] = found.is_within
    q_values = adjusted(torch.from_numpy(p_values).flatten()).numpy().reshape(p_values.shape)
    outcomes, parts = named = np.nonzero(q_values < LEVEL)
    columns = {"part": counts.columns[parts], "outcome": Y.columns[outcomes], "effect": effects[named]}
    frame = (
        require("pandas", "analyse_many")
        .DataFrame(columns)
        .assign(p_value=p_values[named], q_value=q_values[named])
    )
    if units.max() + 1 < len(units):
        frame["comparison"] = np.where(is_within[named], "within subjects", "across subjects")
    return frame.sort_values("p_value", kind="stable", ignore_index=True), effects


class _Tests(NamedTuple):
    """Each is (p,), with NaN for a part that cannot be tested."""

    effect: np.ndarray
    p_value: np.ndarray
    is_within: np.ndarray


def _test(measured: Measured, free: np.ndarray, units: np.ndarray, scores: np.ndarray) -> _Tests:
    """The parts against one outcome. Of two comparisons a part gets the clearer, with Bonferroni's
    correction."""
    rows = ~np.isnan(scores)
    x = scores[rows]
    covariates = with_bends(free, scores)[rows, 1:]
    subjects = np.unique(units[rows], return_inverse=True)[1]
    contrasts = [Contrast(x, covariates, subjects)]
    if varies_both_ways(x, subjects):
        contrasts.append(Contrast(x, covariates, subjects, is_across=True))
    contrasts = [contrast for contrast in contrasts if contrast.is_testable]
    n_parts = measured.table.shape[1]
    best = _Tests(np.full(n_parts, np.nan), np.full(n_parts, np.nan), np.zeros(n_parts, bool))
    for contrast in contrasts:
        try:
            found = changes(measured.of(rows), x, contrast)
        except UntestableError:
            continue
        p_value = (len(contrasts) * _p_values(np.abs(found.effect / found.error), contrast.df)).clip(max=1)
        # At a tie, which is a p-value of 1, the later one stays: it has all of the samples.
        is_clearer = ~(best.p_value[found.parts] < p_value)
        parts = found.parts[is_clearer]
        best.effect[parts] = found.effect[is_clearer]
        best.p_value[parts] = p_value[is_clearer]
        best.is_within[parts] = contrast.is_within
    return best


def _p_values(z: np.ndarray, df: float) -> np.ndarray:
    p_values = np.ones(len(z))
    large = torch.from_numpy(z[z > _WORTH_A_TAIL])
    p_values[z > _WORTH_A_TAIL] = student_tail(large.new_tensor([df]))(large)
    return p_values


def signatures(X: Any, Y: Any, free: np.ndarray) -> dict[str, dict[str, float]]:
    """For each column of Y, the first few parts of the lasso's path, with their least-squares
    coefficients."""
    if not Y.shape[1]:
        return {}
    logs = X.to_numpy()
    scores = normal_scores(Y.to_numpy()).T[:, None]
    fits = solve(
        logs,
        np.nan_to_num(scores),
        lam_ratio=_RATIOS,
        loss=LeastSquares(scale=1.0),
        covariates=free[:, 1:] if free.shape[1] > 1 else None,
        sample_weight=~np.isnan(scores),
        standardize=True,
    )
    found = {}
    for name, path in zip(Y.columns, fits.coef.numpy(), strict=True):
        is_short = np.count_nonzero(path, 1) <= MOST_IN_A_SIGNATURE
        sizes = np.abs(path[np.flatnonzero(is_short).max(initial=0)])
        parts = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), MOST_IN_A_SIGNATURE)]
        if len(parts) > 1:
            ratios = logs[:, parts[1:]] - logs[:, parts[:1]]
            slopes = slopes_on(np.c_[ratios, free], Y[[name]].to_numpy())[: len(parts) - 1, 0].tolist()
            found[name] = dict(zip(X.columns[parts], [-sum(slopes), *slopes], strict=True))
    return found
