"""A start for de-biasing whose strong effects are not shrunk.

A likelihood is far from quadratic between a shrunken fit and a strong truth, so one step does not get there.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.compositions import column_deviations
from ..fitting.fit import Fit
from ..losses.blocks import has_value
from ..penalties import L1, Ridge
from ..resampling.study import Study

_ROUNDS = 4
# A prior with this standard deviation on the effect of one standard deviation keeps the fit finite.
_PRIOR = 5.0
# With fewer events, a relaxed Cox fit overfits: its intervals then cover 89%, and those of the shrunken 92%.
_EVENTS_PER_PART = 4
# With less than this for each free part, 95% intervals can cover well under 90%.
_LEAST_INFORMATION = 4.0


def suits_relaxing(study: Study) -> bool:
    """Least squares is quadratic, and needs none."""
    if study.outcome.has_times and study.y[study.weight > 0, 1].sum() < _EVENTS_PER_PART * study.p:
        return False
    return has_value(study.loss) and study.has_plain_l1


def relaxed(study: Study, fit: Fit, projector: Tensor) -> tuple[Fit, Tensor]:
    """The fit with no L1 term on the parts that entered, and their directions (p, k).

    A direction is a part against all others, as `projector` makes it. Once those are free, others may enter.
    """
    lam = float(fit.lam)
    p = study.p
    is_free = fit.coef != 0
    sizes = column_deviations(study.X[None], study.weight[None])[0]
    l1 = sizes if study.standardize else torch.ones_like(sizes)
    null_noise, noise = (float(study.weight @ t.square()) ** 0.5 for t in (study.null_residuals(), fit.score))
    directions = projector[:, :0]
    for _ in range(_ROUNDS):
        if is_free.sum() == directions.shape[1]:
            break
        directions = projector[:, is_free]
        none = sizes.new_zeros(int(is_free.sum()))
        ridge = (sizes[is_free] / _PRIOR).square() / study.n
        # The better the fit, the less noise its scores have, and the lower the level that keeps noise out.
        level = lam * max(noise / null_noise, 0.3) * l1
        wider = study.solve(
            1.0,
            X=torch.cat([study.X, study.X @ directions], 1),
            constraints=torch.constant_pad_nd(study.constraint_matrix, (0, 0, 0, len(none)))
            if study.constraints is not None
            else None,
            penalty=L1(torch.cat([level, none])) + Ridge(torch.cat([0 * level, ridge])),
            standardize=False,
        )
        fit = replace(wider, coef=wider.coef[:p] + directions @ wider.coef[p:])
        is_free = is_free | (wider.coef[:p] != 0)
        noise = float(study.weight @ wider.score.square()) ** 0.5
    return fit, directions


def nearly_separates(study: Study, fit: Fit, n_free: int) -> bool:
    """Only samples whose class is in doubt tell how large an effect is. Their count is about 4 Σ score²."""
    if not study.outcome.is_classification:
        return False
    left, before = (study.n * float(study.weight @ t.square()) for t in (fit.score, study.null_residuals()))
    return left < _LEAST_INFORMATION * n_free and left < before / 2
