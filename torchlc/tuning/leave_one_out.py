"""The leave-one-out error of a fit, from one Newton step for each sample (Rad and Maleki 2020).

The step keeps the fit's support, its outliers and its scale.
"""

import math

import torch
from torch import Tensor

from ..data.compositions import column_deviations
from ..fitting.fit import Fit
from ..losses.base import BuiltInLoss
from ..losses.regression import ScaledLoss
from ..resampling.metrics import choose_measure
from ..resampling.study import Study

# In place of the zeros, at which a norm has no second derivative.
_TINY = 1e-20
_RANK_TOLERANCE = 1e-10


def why_not(study: Study) -> str:
    """What keeps this model from the approximation, or nothing."""
    summands = study.problem.penalty
    loss = study.loss
    if not isinstance(loss, BuiltInLoss) or loss._couples_samples or study.outcome.is_many:
        return f"loss is {type(loss).__name__}"
    if any(summand.kind == "own" or summand.operator is not None for summand in summands):
        return "penalty has an operator, or is your own"
    if study.outcome.has_class_axis and any(summand.kind in ("classes", "groups") for summand in summands):
        return "penalty has groups, in a model of several classes"
    return ""


@torch.inference_mode(False)
def approximate_error(study: Study, fit: Fit) -> float:
    """In the default metric of `cross_validate`. It is infinite for a fit that interpolates."""
    if study.loss._has_scale and not fit.scale.all():
        return math.inf
    fit = fit.to(torch.float64)._map(torch.clone)
    n = len(study.y)
    prediction = study.predict(fit)
    slope, curvature = _derivatives(study, fit, prediction)
    design, stiffness = _free_directions(study, fit)
    weight = study.weight[:, None, None]

    hessian = stiffness + torch.einsum("nkd,nke->de", design, weight * curvature @ design)
    # Covariates come in any unit, which must not decide the rank.
    unit = hessian.diagonal().clamp_min(1e-300).rsqrt() * (hessian.diagonal() > 0)
    inverse = torch.linalg.pinv(unit[:, None] * hessian * unit, hermitian=True, rtol=_RANK_TOLERANCE)
    design = design * unit
    reach = weight * (design @ inverse @ design.mT)

    identity = torch.eye(slope.shape[1], dtype=slope.dtype, device=slope.device)
    inflated = torch.linalg.solve_ex(identity - curvature @ reach, slope.reshape(n, -1, 1))[0]
    held_out = prediction + (reach @ inflated).reshape(prediction.shape)
    of_each = choose_measure(study, None).of_each
    assert of_each is not None
    errors = torch.where(study.weight > 0, of_each(held_out, study.y), 0)
    return float((study.weight @ errors).nan_to_num(math.inf, math.inf))


def _derivatives(study: Study, fit: Fit, prediction: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's slope (n, K) and curvature (n, K, K) in its prediction. K is 1 without classes."""
    n = len(prediction)
    if isinstance(study.loss, ScaledLoss):
        codes = study.scale_groups
        scale = fit.scale if codes is None else fit.scale[codes]
        return fit.score[:, None], (~fit.outliers / scale)[:, None, None]
    with torch.enable_grad():
        point = prediction.reshape(n, -1).clone().requires_grad_()
        total = study.loss.value(point.view_as(prediction), study.y.clone()).sum()
        (slope,) = torch.autograd.grad(total, point, create_graph=True)
        rows = [torch.autograd.grad(own.sum(), point, retain_graph=True)[0] for own in slope.unbind(1)]
    return slope.detach(), torch.stack(rows, 1)


def _free_directions(study: Study, fit: Fit) -> tuple[Tensor, Tensor]:
    """The d ways in which the model can move: their predictions (n, K, d), and the penalty's Hessian."""
    free = [study.X.new_ones(len(study.X), int(study.intercept))]
    free += [] if study.covariates is None else [study.covariates]
    by_class = fit.coef.reshape(-1, study.p)
    designs = []
    stiffnesses = []
    for index, coef in enumerate(by_class):
        support = _can_move(study, coef).nonzero()[:, 0]
        basis = _null_space(study.constraint_matrix[support])
        columns = torch.cat([study.X[:, support] @ basis, *free], 1)
        design = columns.new_zeros(len(columns), len(by_class), columns.shape[1])
        design[:, index] = columns
        designs.append(design)
        stiffness = basis.T @ _penalty_hessian(study, coef, support) @ basis
        n_free = columns.shape[1] - len(stiffness)
        stiffnesses.append(fit.lam * torch.constant_pad_nd(stiffness, (0, n_free, 0, n_free)))
    return torch.cat(designs, -1), torch.block_diag(*stiffnesses)


def _can_move(study: Study, coef: Tensor) -> Tensor:
    box = study.problem.bounds
    if box is None:
        return coef != 0
    # A fit in float32 has its bounds rounded.
    lower, upper = (bound[0].to(study.dtype) for bound in (box.lower, box.upper))
    return (coef != 0) & (coef > lower) & (coef < upper)


def _null_space(constraints: Tensor) -> Tensor:
    """An orthonormal basis (s, d) of the b with ``constraints' b = 0``."""
    vectors, values, _ = torch.linalg.svd(constraints)
    return vectors[:, int((values > 1e-7).sum()) :]


def _penalty_hessian(study: Study, coef: Tensor, support: Tensor) -> Tensor:
    curved = [summand for summand in study.penalty._summands() if summand.kind in ("ridge", "groups")]
    if not curved or not len(support):
        return coef.new_zeros(len(support), len(support))
    unit = column_deviations(study.X[None], study.weight[None])[0] if study.standardize else 1.0

    def value(moving: Tensor) -> Tensor:
        rows = unit * coef.masked_fill(coef == 0, _TINY).index_copy(0, support, moving)
        return torch.stack([(own.factor(rows) * own.penalty.value(rows)).sum() for own in curved]).sum()

    with torch.enable_grad():
        return torch.autograd.functional.hessian(value, coef[support], vectorize=True)
