"""Reasons to doubt a finding, for one part or for all."""

import math
import re
from collections.abc import Iterable

import numpy as np

from ..._support.frames import listing
from ...exceptions import DataWarning, warn
from ..contrasts import Contrast, sum_by
from .reference import Measured

RELATIVE = "changes against the other parts only, and not as a share of the sample"
DISAGREEMENT = "differs in its effect between the cohorts"
# A finding is marked if the samples that have the part are so few, or typically have so few reads of it.
_FEW_CARRIERS = 10
_FEW_READS = 3
# Depth is named where it differs by this factor between high and low y, at so many standard errors.
_DEPTH_FACTOR = 1.5
_DEPTH_Z = 3.5


def of_parts(measured: Measured, units: np.ndarray) -> list[list[str]]:
    """Each part's, from the table alone."""
    table = measured.table
    what = "samples" if units.max() + 1 == len(units) else "subjects"
    found: list[list[str]] = [[] for _ in table.T]
    is_present = table > 0
    n_carriers = sum_by(units, is_present).astype(bool).sum(0)
    for part in np.flatnonzero(n_carriers < min(_FEW_CARRIERS, units.max() / 2)):
        found[part].append(f"rests on the {n_carriers[part]} {what} that have it")
    if measured.are_counts:
        has_few = 2 * (is_present & (table <= _FEW_READS)).sum(0) > is_present.sum(0)
        for part in np.flatnonzero(has_few):
            found[part].append(f"rests on a few reads: {_FEW_READS} at most, in most samples that have it")
    return found


def split_cautions(joined: str) -> list[str]:
    """Those of one part, which stand joined by ", and". That of `RELATIVE` is its own."""
    return re.split(r", and (?!not as a share)", joined)


def lacking(arm: str, has_carriers: bool) -> str:
    how = "all but absent" if has_carriers else "absent"
    return f"is {how} from {arm}, so its effect is a bound: the true change may be any amount larger"


def _factor(logs: np.ndarray, x: np.ndarray, contrast: Contrast) -> np.ndarray:
    """That of each column between two classes, or the halves of a number; 1 where it may be chance."""
    slope, error = contrast.slopes(logs)
    gap = x[x > x.mean()].mean() - x[x <= x.mean()].mean()
    return np.exp(np.abs(slope) * gap * (np.abs(slope) > _DEPTH_Z * error))


def warn_of_depth(measured: Measured, asked: Iterable[tuple[np.ndarray, np.ndarray, Contrast]]) -> None:
    """`asked` has each question's rows, regressor and contrast."""
    depths = measured.table.sum(1)
    factor = max(_factor(np.log(depths[rows, None]), x[rows], contrast)[0] for rows, x, contrast in asked)
    if factor > _DEPTH_FACTOR and not measured.are_counts:
        warn(
            f"y follows the least share that a sample detects, which differs by a factor of {factor:.1f}, as "
            f"it does with unequal sequencing depth. The table no longer shows its reads, so that is evened "
            f"out only roughly, and rare parts may be named for it. Pass the raw counts if you have them.",
            DataWarning,
        )
    elif factor > _DEPTH_FACTOR:
        warn(
            f"y follows the samples' sequencing depth, which differs by a factor of {factor:.1f}. For the "
            f"test of each part the deeper samples are thinned, which costs power. But depth decides which "
            f"counts are 0, so a model can predict from that alone. To adjust it, pass "
            "covariates=torchlc.log_depth(counts).",
            DataWarning,
        )


def warn_of_unsteady(
    known: np.ndarray, names: list[str], asked: Iterable[tuple[np.ndarray, np.ndarray, Contrast]]
) -> None:
    """Parts (n, k) that do not change keep their ratios to each other."""
    if len(names) < 2 or not known.all():
        return
    logs = np.log(known)
    ratios = (logs - logs.mean(1, keepdims=True)) * len(names) / (len(names) - 1)
    factors = np.max([_factor(ratios[rows], x[rows], contrast) for rows, x, contrast in asked], 0)
    if (largest := factors.max()) > 2 and math.isfinite(largest):
        warn(
            f"reference names parts that change against each other, {listing(names[factors.argmax() :][:1])} "
            f"by a factor of {largest:.1f}. At least one of them is not constant. Leave that one out of "
            f"reference.",
            DataWarning,
        )
