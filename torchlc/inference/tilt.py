"""Parts that move together also err together.

If by chance the cases hold a few more people of one community type, all the parts of that type seem to
change, and one run names dozens. That tilt shows in the parts' statistics along the residuals' leading axes,
and is taken off. A tilt that is too large for chance is a finding, and stays.
"""

import numpy as np
import torch

_MOST_AXES, _LEAST_PARTS = 5, 30
# An axis counts if its variance is this many times the largest that independent parts would give.
_CLEAR_AXIS = 1.5
# Chance gives a larger tilt in this share of studies.
_TOO_RARE = 0.002
# Of the variance that the axes explain, this share is taken off the errors. All of it would trust them too
# far.
_CREDIT = 0.5
# A part that is this many standard errors off the tilt has changed, and says nothing of it.
_CHANGED = 3.5


def without_chance_tilt(
    effect: np.ndarray, error: np.ndarray, contributions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The effects (p,) and their errors. `contributions` (units, p) are the shares in those errors."""
    if len(effect) < _LEAST_PARTS or not (loadings := _loadings(contributions)).size:
        return effect, error
    tilt, covariance = _tilt(effect / error, loadings)
    if torch.special.gammaincc(torch.tensor(len(tilt) / 2), torch.tensor(tilt @ tilt / 2)) < _TOO_RARE:
        return effect, error
    explained = (loadings**2).sum(1) - ((loadings @ covariance) * loadings).sum(1)
    return effect - error * (loadings @ tilt), error * np.sqrt(1 - _CREDIT * explained)


def _loadings(contributions: np.ndarray) -> np.ndarray:
    """(p, k): each part's correlation with the clear axes."""
    unit = contributions / np.maximum(np.linalg.norm(contributions, axis=0), 1e-300)
    n, p = unit.shape
    # A few rounds of subspace iteration, from the first units themselves.
    axes = unit[: 3 * _MOST_AXES].T
    for _ in range(8):
        axes = (np.linalg.qr(unit @ axes)[0].T @ unit).T
    axes = np.linalg.qr(axes)[0]
    _, sizes, turn = np.linalg.svd(unit @ axes, full_matrices=False)
    count = min(_MOST_AXES, int((sizes**2 > _CLEAR_AXIS * (1 + (p / n) ** 0.5) ** 2).sum()))
    return (axes @ turn.T * sizes)[:, :count]


def _tilt(z: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tukey's robust regression of z on the loadings, under chance's standard normal prior; and its
    covariance."""
    own, weight = (1 - (loadings**2).sum(1)).clip(0.1), 1 / np.maximum(np.abs(z), 1)
    for step in range(30):
        weighted = loadings * (weight / own)[:, None]
        covariance = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
        tilt = covariance @ (z @ weighted)
        miss = np.abs(z - loadings @ tilt) / own**0.5
        # Least absolute deviations first, so that Tukey's weights start near the bulk.
        weight = 1 / np.maximum(miss, 1) if step < 10 else (1 - (miss / _CHANGED) ** 2).clip(0) ** 2
    return tilt, covariance
