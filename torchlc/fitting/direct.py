"""Fits that record no graph: where no gradient is wanted, and where its formula is short.

For the default model, first derivatives in the data, the weights and lam are written out here. Anything
else that a backward pass asks for rebuilds the general graph at the solution that is already known.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..losses import Huber, LeastSquares
from ..penalties import L1
from ..solver.adjoint import solve_adjoint
from ..solver.ledger import Outcome
from ..solver.pattern import LEAST_SCALE
from .problem import Problem
from .standard import Standard, standardise

Fields = dict[str, Tensor]
_DATA = ("X", "y", "lam", "covariates", "weight")
_SMOOTH = ("coef", "covariate_coef", "intercept", "scale", "objective", "score", "mean_shift")


class Steps(NamedTuple):
    """`evaluate` solves and makes the fields; `differentiate` makes them again, with their derivatives."""

    evaluate: Callable[[Problem, Standard], tuple[Outcome, Fields]]
    differentiate: Callable[[Problem, Standard, Outcome], Fields]
    memory: int


def is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def fit_directly(problem: Problem, steps: Steps) -> Fields | None:
    """The fields, or None where the general graph is needed from the start."""
    is_built_in = type(problem.loss) in (LeastSquares, Huber) and type(problem.penalty) is L1
    if not is_built_in or is_transformed():
        return None
    data = [getattr(problem, name) for name in _DATA]
    if torch.is_grad_enabled():
        if any(getattr(item, "requires_grad", False) for item in (*problem.settings, problem.constraints)):
            return None
        if any(tensor is not None and tensor.requires_grad for tensor in data):
            is_default = problem.loss._has_free_scale and problem.groups.count == 1
            if not is_default or problem.lookup(problem.penalty, "operator") is not None:
                return None
            rest: Fields = {}
            smooth = _Direct.apply(problem, steps, rest, *data, *_constants(problem))
            return {**rest, **dict(zip(_SMOOTH, smooth, strict=True)), "lam": problem.lam[:, 0].clone()}
    return _evaluate(problem, steps)[2]


def _constants(problem: Problem) -> list[Tensor]:
    return [item for item in (*problem.settings, problem.constraints) if isinstance(item, Tensor)]


def _evaluate(problem: Problem, steps: Steps) -> tuple[Standard, Outcome, Fields]:
    with torch.inference_mode():
        standard = standardise(problem)
        outcome, fields = steps.evaluate(problem, standard)
    # Autograd cannot save tensors made in inference mode; their clones it can.
    return standard, outcome, {name: tensor.clone() for name, tensor in fields.items()}


class _Direct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, steps: Steps, rest: Fields, *tensors: Any) -> tuple[Tensor, ...]:
        ctx.standard, ctx.outcome, fields = _evaluate(problem, steps)
        smooth = tuple(fields.pop(name) for name in _SMOOTH)
        rest.update(fields)
        ctx.problem, ctx.steps = _with_data(problem, [None] * len(_DATA)), steps
        ctx.versions = [(t, t._version) for t in tensors[len(_DATA) :] if not t.is_inference()]
        data = [t.clone() if t is not None and t.is_inference() else t for t in tensors[: len(_DATA)]]
        ctx.save_for_backward(*data, smooth[3], fields["outliers"], fields["converged"])
        ctx.set_materialize_grads(False)
        return smooth

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        *data, scale, outliers, converged = ctx.saved_tensors
        if any(tensor._version != version for tensor, version in ctx.versions):
            raise RuntimeError(
                "The loss, the penalty or the constraints were changed in place since the fit."
            )
        given = {name: t for name, t in zip(_SMOOTH, cotangents, strict=True) if t is not None}
        needed = [name for name, flag in zip(_DATA, ctx.needs_input_grad[3:], strict=False) if flag]
        problem, found = _with_data(ctx.problem, data), None
        is_mapped = is_transformed() or any(map(torch._C._functorch.is_legacy_batchedtensor, given.values()))
        if not (torch.is_grad_enabled() or is_mapped or "score" in given or "mean_shift" in given):
            with torch.inference_mode():
                if (converged & (scale > LEAST_SCALE * ctx.standard.samples.spread)[:, 0]).all():
                    found = _by_formula(problem, ctx, scale, ~outliers, given, needed)
            found = found and {name: tensor.clone() for name, tensor in found.items()}
        if found is None:
            found = _by_graph(problem, ctx, given, needed)
        return (
            None,
            None,
            None,
            *map(found.get, _DATA),
            *[None] * (len(ctx.needs_input_grad) - 3 - len(_DATA)),
        )


def _with_data(problem: Problem, data: list[Any]) -> Problem:
    return Problem(**vars(problem) | dict(zip(_DATA, data, strict=True)))


def _by_graph(problem: Problem, ctx: Any, given: Fields, needed: list[str]) -> Fields:
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views, or a path from one input through another would be counted twice.
        fresh = problem.map(lambda t: t.clone() if t.is_inference() else t.view_as(t))
        fields = ctx.steps.differentiate(fresh, standardise(fresh), ctx.outcome.map(torch.clone))
    names = [name for name in given if fields[name].requires_grad]
    if not names:
        return {}
    gradients = torch.autograd.grad(
        [fields[name] for name in names],
        [getattr(fresh, name) for name in needed],
        [given[name] for name in names],
        create_graph=keeps_graph,
        allow_unused=True,
    )
    return dict(zip(needed, gradients, strict=True))


def _by_formula(
    problem: Problem, ctx: Any, sigma: Tensor, inliers: Tensor, given: Fields, needed: list[str]
) -> Fields | None:
    """With (a, alpha) the adjoint of (coefficients, sigma), and ``e = (X a - alpha score) / sigma`` on the
    inliers: y gets ``w e``, X gets ``-(w score) a' - (w e) b'``, and lam gets ``-sign(b)' a``."""
    standard, point = ctx.standard, ctx.outcome.point
    form, unit, spread, score = standard.form, standard.unit, standard.samples.spread, point.duals[0]
    p, n_slopes = form.n_parts, form.size - problem.intercept
    rhs = point.x.new_zeros(len(form), form.size + 1)
    for name, place in (("coef", slice(p)), ("covariate_coef", slice(p, n_slopes))):
        if name in given:
            rhs[:, place] = given[name]
    if "intercept" in given and standard.means is not None:
        rhs[:, n_slopes] = given["intercept"]
        rhs[:, :n_slopes] -= standard.means * given["intercept"][:, None]
    rhs[:, :-1].mul_(unit)
    if "scale" in given:
        rhs[:, -1:] = given["scale"] * spread
    weight = problem.weight * inliers
    solved = solve_adjoint(form, point, weight, rhs * (sigma / spread), ctx.steps.memory)
    if solved is None:
        return None
    adjoint, image = solved
    slopes, a, alpha = point.x * unit, adjoint[:, :-1] * (unit / spread), adjoint[:, -1:]
    on_y = image.addcmul(alpha, score, value=-1).mul_(weight / sigma)
    pull, on_rows = problem.weight * score, -on_y
    if "objective" in given:
        a = a - given["objective"][:, None] * slopes
        on_y = on_y - given["objective"][:, None] * pull
        alpha = alpha - given["objective"][:, None] * sigma
        image = image - given["objective"][:, None] * form.blocks[0].rows(point.x, p) * spread

    def on_design(design: Tensor, place: slice) -> Tensor:
        left, right = torch.stack([-pull, on_rows], 1), torch.stack([a[:, place], slopes[:, place]], 1)
        return left.mT @ right if len(design) > 1 else (left.flatten(0, 1).T @ right.flatten(0, 1))[None]

    def on_lam(_: Tensor) -> Tensor:
        weights, terms = problem.lookup(problem.penalty, "weights"), slopes[:, :p].sign() * a[:, :p]
        return -(terms if weights is None else terms * weights).sum(-1, keepdim=True)

    formulas: dict[str, Callable[[Tensor], Tensor]] = {
        "X": lambda X: on_design(X, slice(p)),
        "covariates": lambda Z: on_design(Z, slice(p, n_slopes)),
        "y": lambda y: on_y.sum_to_size(y.shape),
        "lam": on_lam,
        "weight": lambda w: (alpha * (score * score - 1) / 2 - score * image).sum_to_size(w.shape),
    }
    return {name: formulas[name](getattr(problem, name)) for name in needed}
