"""Whether a response follows the samples' sequencing depth."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..data.depth import hidden_depth
from ..exceptions import DataWarning, is_quiet, warn
from .study import Study

# The link must be both this strong and this many standard errors from 0.
_LEAST_CORRELATION = 0.25
_LEAST_Z = 3.5
# Depths that differ by less, as a standard deviation of their logs, leave no mark on the zeros.
_LEAST_SPREAD = 0.1
# It must also remain beside so many principal axes of the proportions.
_AXES = 3


def link_with_depth(
    depth: Tensor, y: Tensor, free: Tensor, n_units: int, axes: Callable[[], Tensor]
) -> float | None:
    """The rank correlation of y (n,) with the log depth (n,), beyond the `free` columns (n, f), if it counts.

    `axes` gives `community_axes`, which few calls come to need.
    """
    pair = torch.stack([depth, y], 1)
    left = _residuals(pair, free)
    # Where the covariates explain most of the depth, it is among them already.
    if left[:, 0].std() < max(_LEAST_SPREAD, 0.5 * float(depth.std())) or not y.std() > 0:
        return None
    bound = max(_LEAST_CORRELATION, _LEAST_Z / n_units**0.5)
    correlation = _rank_correlation(left)
    if not abs(correlation) > bound:
        return None
    # In a filtered table the total also follows the community, as in the paper's soils. That is no artefact.
    beside_community = _rank_correlation(_residuals(pair, torch.cat([free, axes()], 1)))
    return correlation if abs(beside_community) > bound else None


def community_axes(shares: Tensor) -> Tensor:
    """(n, 3), the principal axes of the roots of the proportions (n, p)."""
    roots = shares.sqrt()
    return torch.linalg.svd(roots - roots.mean(0), full_matrices=False).U[:, :_AXES]


def warn_if_depth_confounds(study: Study, units: np.ndarray) -> None:
    if is_quiet():
        return
    depth = hidden_depth(study.X)
    rows = (depth.isfinite() & (study.weight > 0)).nonzero()[:, 0]
    n_units = len(np.unique(units[rows.cpu().numpy()]))
    if 2 * len(rows) < study.n or n_units < 10:
        return
    free = torch.ones_like(depth)[:, None]
    if study.covariates is not None:
        free = torch.cat([free, study.covariates], 1)
    trends = _trends(study)[rows]
    correlations = torch.corrcoef(torch.cat([depth[rows, None], trends], 1).T)[0, 1:]
    strongest = trends[:, correlations.nan_to_num(0.0).abs().argmax()]

    def axes() -> Tensor:
        logs = study.X[rows] - study.X[rows].amin(-1, keepdim=True)
        return community_axes(logs.softmax(-1) * (logs > 0))

    if correlation := link_with_depth(depth[rows], strongest, free[rows], n_units, axes):
        warn(
            f"y follows the samples' sequencing depth (rank correlation {correlation:+.2f}). Depth decides "
            "which counts are 0, so taxa can be selected for that alone. Pass "
            "covariates=torchlc.log_depth(counts).",
            DataWarning,
        )


def _trends(study: Study) -> Tensor:
    """(n, k): y itself, or where that is no single number, the empty model's residuals."""
    if study.observed.ndim == 1:
        return study.y[:, None]
    return study.null_residuals(covariates=None).reshape(len(study.y), -1)


def _residuals(values: Tensor, columns: Tensor) -> Tensor:
    basis = torch.nn.functional.normalize(columns, dim=0, eps=1e-300)
    return values - basis @ (torch.linalg.pinv(basis, rtol=1e-10) @ values)


def _rank_correlation(pair: Tensor) -> float:
    return float(torch.corrcoef(torch.stack([_ranks(column) for column in pair.T]))[0, 1])


def _ranks(values: Tensor) -> Tensor:
    ordered = values.sort().values
    below, through = (torch.searchsorted(ordered, values.contiguous(), right=side) for side in (False, True))
    return (below + through).double()
