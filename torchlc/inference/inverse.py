"""The sparse approximate inverse of a Gram matrix, which de-biasing needs."""

import math

import torch
from torch import Tensor

from .._support.groups import Groups
from ..prox.thresholds import prox_l1
from ..resampling.study import Study
from ..solver.form import Form, Point
from ..solver.routes import minimise
from ..terms.base import Block
from ..terms.norms import TiltedAbsoluteTerm
from ..terms.perspective import PerspectiveTerm

# An unbounded row's gamma is raised this far above the level that a direction of descent proves too low.
_MARGIN = 1.1
_NO_DIRECTION = 1e-9
# A search that ends here still leaves a direction, which raises gamma: the safe side.
_MOST_STEPS = 5000
_STEP = 50.0
_ROUGH_STEPS = 300


def approximate_inverse(
    study: Study, Z: Tensor, projector: Tensor, gamma: float, progress: bool | None
) -> tuple[Tensor, Tensor]:
    """M before its projection, and each row's gamma."""
    p = study.p
    one = Z.new_ones(1, 1)
    settings = study.solver.settings(keep_graph=False)
    _, values, right = torch.linalg.svd(Z, full_matrices=False)
    rank = int((values > 1e-10 * values[0]).sum())
    if not rank:
        raise ValueError("X does not vary once the intercept, covariates and constraints are taken out.")
    # The problem sees only the row space of Z, in units where the columns have size 1.
    unit = float(values.square().sum() / (study.n * p))
    mass = Z.new_full((1, rank), 1 / rank)
    root_of_S = right[:rank].T * values[:rank] / math.sqrt(study.n * unit)
    quadratic = Block(
        PerspectiveTerm(mass, Groups(), one, None, one), root_of_S[None] * math.sqrt(rank), 0 * mass
    )
    can_be_unbounded = rank < round(float(projector.trace()))

    def work(piece: slice) -> tuple[Tensor, ...]:
        targets = projector[piece]
        levels = torch.full_like(targets[:, :1], gamma)
        doubtful = torch.arange(len(targets) * can_be_unbounded, device=Z.device)
        while len(doubtful):
            d = _direction_of_descent(right[:rank], targets[doubtful], levels[doubtful])
            found = d.abs().sum(-1) > _NO_DIRECTION
            doubtful = doubtful[found]
            d = d[found]
            proven = (targets[doubtful] * d).sum(-1, keepdim=True) / d.abs().sum(-1, keepdim=True)
            levels[doubtful] = _MARGIN * proven.maximum(levels[doubtful])
        form = Form((quadratic, Block(TiltedAbsoluteTerm(levels.expand(-1, p), targets))), 1, p, p, levels)
        rough = _rough_rows(root_of_S, targets, levels)
        outcome = minimise(form, settings, Point(rough, (rough @ root_of_S * math.sqrt(rank), 0 * rough)))
        return outcome.point.x, outcome.residual, levels[:, 0]

    rows, residual, gammas = (
        torch.cat(column) for column in zip(*study.sweep(p, work, progress=progress), strict=True)
    )
    study.report(residual <= settings.tol, residual)
    return rows / unit, gammas


def _direction_of_descent(basis: Tensor, targets: Tensor, levels: Tensor) -> Tensor:
    """The d with ``Z d = 0`` that minimises ``‖d‖²/2 - c'd + gamma ‖d‖₁``. It is 0 for a bounded row.

    It is ``shrink(c - w)`` for the w in Z's row space, `basis` (r, p), that makes this least. All rows share
    that space, so Nesterov's method with restarts takes two matrix products a step.
    """
    result = torch.zeros_like(targets)
    members = torch.arange(len(targets), device=targets.device)
    point = ahead = targets - targets @ basis.T @ basis
    age = torch.zeros_like(levels)
    for step in range(_MOST_STEPS):
        d = prox_l1(ahead, levels)
        slope = d @ basis.T @ basis
        if step % 25 == 0:
            result[members] = d
            size = d.abs().sum(-1)
            going = (slope.abs().sum(-1) > 1e-9 * size) & (size > _NO_DIRECTION)
            members, point, ahead, age, levels, slope = (
                t[going] for t in (members, point, ahead, age, levels, slope)
            )
            if not len(members):
                break
        move = ahead - slope - point
        age = (age + 1) * ((slope * move).sum(-1, keepdim=True) < 0)
        point = point + move
        ahead = point.addcmul(age / (age + 3), move)
    return result


def _rough_rows(root_of_S: Tensor, targets: Tensor, levels: Tensor) -> Tensor:
    """A start with nearly the right supports, by Douglas-Rachford with a step for each column.

    Rare parts make the supports large, and on such tables this saves up to half of the time.
    """
    sizes = root_of_S.norm(dim=1)
    sizes = sizes.clamp_min(1e-3 * sizes.max())
    basis, values, _ = torch.linalg.svd(root_of_S / sizes[:, None], full_matrices=False)
    damped = basis * (1 / (1 + _STEP * values.square()) - 1)
    state = torch.zeros_like(targets)
    tilt = _STEP * targets / sizes
    reach = _STEP * levels / sizes
    for _ in range(_ROUGH_STEPS):
        sparse = prox_l1(state + tilt, reach)
        mirrored = 2 * sparse - state
        state = state + 1.8 * (mirrored.addmm(mirrored @ damped, basis.T) - sparse)
    return sparse / sizes
