"""The kernels' solutions as differentiable functions of their inputs.

With the Lagrangian L, a solution z has ``∇L(z) = 0``. The kernel finds the adjoint ``dz = -(∇²L)⁻¹ c`` for
the cotangent c. The gradient of an input is then the derivative of ``dz'∇L + c_objective L`` in it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.eager import eager
from ..._support.internals import is_transformed
from ..._support.precision import without_autocast
from ..._support.threads import threads_for
from ...solver.kernels import launch
from ...solver.kernels.loading import KernelError
from ...solver.kernels.records import Adjoint, Array, Data, Results, Solution
from .. import torch_engine
from ..problem import Fields, Method, Start
from . import choice
from .inputs import Inputs, Model
from .losses import KERNEL_LOSSES, Pullback
from .penalties import by_group, group_directions
from .row_space import RowSpace
from .sharing import Twins

_OUTPUTS = ("coef", "covariate_coef", "intercept", "scale", "objective", "lam", "mean_shift", "score")
# A table with more entries than this is saved for the backward pass by the columns in use, if they are few.
_WORTH_NARROWING = 200_000


@dataclass
class Saved:
    model: Model
    method: Method
    results: Results
    mean_shift: Array
    twins: Twins
    space: RowSpace | None

    def outputs(self, p: int) -> tuple[Tensor, ...]:
        fitted = self.results.fitted
        has_classes = fitted.coef.shape[1] > 1
        coef = self.twins.shared(fitted.coef)
        coef = coef if has_classes else coef[:, 0]
        score = fitted.score.transpose(0, 2, 1) if has_classes else fitted.score[:, 0]
        scale = fitted.scale if self.model.loss._has_scale else np.ones_like(fitted.scale)
        arrays = (coef[..., :p], coef[..., p:-1], coef[..., -1], scale, self.results.objective)
        return tuple(map(_as_tensor, (*arrays, fitted.lam, self.mean_shift, score)))


def _as_tensor(values: Array) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values))


def attach_gradients(inputs: Inputs, saved: Saved) -> Fields:
    """The differentiable fields of a fit."""
    p = inputs.X.shape[-1]
    if not (
        torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in inputs)
    ):
        return dict(zip(_OUTPUTS, saved.outputs(p), strict=True))
    is_large = inputs.X.numel() > _WORTH_NARROWING
    columns = _columns_in_use(saved.results, p) if is_large and not (saved.twins or saved.space) else None
    # These may be the caller's own tensors, which may change in place before the backward pass.
    names = ["y", "lam", "covariates", "offset", "rho", "scale"] + ["X"] * (columns is None)
    inputs = inputs._replace(**{n: t.clone() for n in names if (t := getattr(inputs, n)) is not None})
    if columns is None:
        return dict(zip(_OUTPUTS, _KernelFit.apply(saved, *inputs), strict=True))
    index = torch.from_numpy(columns)
    axes = {"X": 2, "l1": 1, "ridge": 1, "constraints": 1}
    narrow = {
        n: t.index_select(axis, index) for n, axis in axes.items() if (t := getattr(inputs, n)) is not None
    }
    outputs = _KernelFit.apply(_narrowed(saved, columns, p), *inputs._replace(**narrow))
    coef = outputs[0].new_zeros(*outputs[0].shape[:-1], p).index_copy(-1, index, outputs[0])
    return dict(zip(_OUTPUTS, (coef, *outputs[1:]), strict=True))


def _columns_in_use(results: Results, p: int) -> Array | None:
    """The parts that some solution has. The others stay at 0 under small changes, and have no gradient."""
    is_used = np.zeros(p, bool)
    for coef in (results.fitted.coef, results.empty.coef, results.ray):
        is_used |= coef[..., :p].any((0, 1))
    return np.flatnonzero(is_used) if 0 < is_used.sum() <= p // 3 else None


def _narrowed(saved: Saved, columns: Array, p: int) -> Saved:
    results = saved.results
    kept = np.concatenate([columns, np.arange(p, results.ray.shape[2])])
    fitted, empty = (part._replace(coef=part.coef.take(kept, 2)) for part in (results.fitted, results.empty))
    results = results._replace(fitted=fitted, empty=empty, ray=results.ray.take(kept, 2))
    codes = saved.model.group_of
    return replace(
        saved, results=results, model=replace(saved.model, group_of=codes[columns] if len(codes) else codes)
    )


class _KernelFit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, saved: Saved, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.saved = saved
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        # Copies, so that nothing the caller does to a fit reaches its gradient.
        return tuple(output.clone() for output in saved.outputs(inputs[0].shape[-1]))

    @staticmethod
    @eager
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = Inputs(*ctx.saved_tensors)
        wanted = {
            name for name, needed in zip(Inputs._fields, ctx.needs_input_grad[1:], strict=True) if needed
        }
        cotangents = {
            name: tensor for name, tensor in zip(_OUTPUTS, given, strict=True) if tensor is not None
        }
        with without_autocast(inputs.X.device):
            found = _by_kernel(ctx.saved, inputs, cotangents, wanted)
            if found is None:
                found = _by_torch(ctx.saved, inputs, cotangents, wanted)
        return None, *(found.get(name) for name in Inputs._fields)


def _by_torch(saved: Saved, inputs: Inputs, cotangents: Fields, wanted: set[str]) -> dict[str, Any]:
    """By the torch engine, from the saved solution. These gradients are differentiable in turn."""
    keeps_graph, fitted = torch.is_grad_enabled(), saved.results.fitted
    start = Start(
        *map(
            torch.from_numpy,
            (saved.twins.shared(fitted.coef), fitted.scale, fitted.score.reshape(len(fitted.lam), -1)),
        )
    )
    with torch.enable_grad():
        # One input may be a function of another, and a view keeps their gradients apart.
        leaves = {name: getattr(inputs, name).view_as(getattr(inputs, name)) for name in wanted}
        fields = torch_engine.fit(saved.model.problem(inputs._replace(**leaves)), saved.method, start)
    names = [name for name in cotangents if fields[name].requires_grad]
    outputs, weights = [fields[name] for name in names], [cotangents[name] for name in names]
    gradients = torch.autograd.grad(
        outputs, list(leaves.values()), weights, create_graph=keeps_graph, allow_unused=True
    )
    return dict(zip(leaves, gradients, strict=True))


def _by_kernel(saved: Saved, inputs: Inputs, cotangents: Fields, wanted: set[str]) -> dict[str, Any] | None:
    """The first-order gradients. None where the kernels do not give them."""
    if torch.is_grad_enabled() or is_transformed() or "score" in cotangents:
        return None
    if saved.twins and wanted & {"X", "constraints"}:
        # These can part the twins, which turns the solution of least norm in a way of its own.
        return None
    results, data = saved.results, saved.model.data(inputs)
    if not KERNEL_LOSSES[type(saved.model.loss)].has_gradients(wanted, data, results.fitted):
        return None
    try:
        given = {name: tensor.numpy(force=True) for name, tensor in cotangents.items()}
    except RuntimeError:
        # Batched cotangents have no memory of their own.
        return None
    try:
        found = _of_fit(saved, inputs, data, given, wanted)
        if found is not None and saved.model.is_ratio:
            found = _through_top(saved, inputs, data, found, wanted)
    except KernelError as error:
        choice.give_up(error, saved.method.solver.engine)
        return None
    if found is None:
        return None
    return {name: _summed(found[name], getattr(inputs, name)) for name in wanted if found[name] is not None}


def _summed(gradient: Array, like: Tensor) -> Tensor:
    """Over the members or the scales, for an input that they share."""
    return torch.from_numpy(gradient).sum_to_size(like.shape)


def _of_fit(
    saved: Saved, inputs: Inputs, data: Data, given: dict[str, Array], wanted: set[str]
) -> dict[str, Array] | None:
    fitted, p = saved.results.fitted, data.X.shape[2]
    count, n_classes, _ = fitted.coef.shape
    adjoint = Adjoint.blank(fitted)
    for name, place in (("coef", slice(p)), ("covariate_coef", slice(p, -1)), ("intercept", slice(-1, None))):
        if name in given and given[name].size:
            adjoint.on_coef[..., place] = given[name].reshape(count, n_classes, -1)
    if n_classes > 1:
        adjoint.on_coef[..., p:] -= adjoint.on_coef[..., p:].mean(1, keepdims=True)
    if "scale" in given:
        adjoint.on_scale[:] = given["scale"]
    on_shift = np.zeros((1, 1, 1))
    if "mean_shift" in given:
        # An outlier's shift is its residual less the scale times its score.
        on_shift = (given["mean_shift"] * (saved.mean_shift != 0))[:, None]
        adjoint.on_coef[..., :p] += np.einsum("...kn,...np->...kp", on_shift, data.X)
        adjoint.on_coef[..., p:-1] += np.einsum("...kn,...nq->...kq", on_shift, data.covariates)
        adjoint.on_coef[..., -1] += on_shift.sum(2)
        is_of_scale = data.scale_of[:, None] == np.arange(data.scale.shape[1])
        adjoint.on_scale[:] -= (on_shift * fitted.score)[:, 0] @ is_of_scale
    on_objective = given.get("objective", np.zeros(1)).reshape(-1, 1, 1)
    found = _pull_back(saved, inputs, data, fitted, adjoint, on_objective, on_shift, wanted)
    if found is not None and "lam" in given:
        found["lam"] = found["lam"] + given["lam"][:, None]
    return found


def _through_top(
    saved: Saved, inputs: Inputs, data: Data, found: dict[str, Array], wanted: set[str]
) -> dict[str, Array] | None:
    """Add the gradients by way of ``lam = ratio * top``. As ``top = -g'ray``, with g the gradient at the
    empty model, its adjoint is minus the ray, and what the empty model's own variables do about that."""
    empty, ray, on_lam = saved.results.empty, saved.results.ray, found["lam"]
    if wanted != {"lam"}:
        adjoint, zero = Adjoint.blank(empty), np.zeros((1, 1, 1))
        np.multiply(ray, -(on_lam * inputs.lam.numpy(force=True))[:, None], out=adjoint.coef)
        more = _pull_back(saved, inputs, data, empty, adjoint, zero, zero, wanted)
        if more is None:
            return None
        for name in wanted - {"lam"}:
            found[name] = None if found[name] is None else found[name] + more[name]
    return found | {"lam": on_lam * empty.lam[:, None]}


def _pull_back(
    saved: Saved,
    inputs: Inputs,
    data: Data,
    solution: Solution,
    adjoint: Adjoint,
    on_objective: Array,
    on_shift: Array,
    wanted: set[str],
) -> dict[str, Array] | None:
    """The gradients from one backward solve, or None if it failed its check."""
    loss, p, is_top = KERNEL_LOSSES[type(saved.model.loss)], data.X.shape[2], solution is saved.results.empty
    shared = np.asarray if is_top else saved.twins.shared
    adjoint = adjoint._replace(on_coef=shared(adjoint.on_coef))
    if saved.space is None:
        launch.pull_back(data, saved.results, adjoint, is_top, saved.method.solver.memory)
    else:
        saved.space.pull_back(adjoint, saved.method.solver.memory)
    if not (adjoint.is_solved.all() and np.isfinite(adjoint.slope.sum())):
        return None
    coef, slope = shared(solution.coef), solution.score * data.weight[:, None]
    change, on_residual = shared(adjoint.coef) + on_objective * coef, adjoint.slope + on_shift
    on_prediction = on_residual + on_objective * slope
    back = Pullback(data, solution, adjoint, on_objective, adjoint.on_scale, on_shift, on_prediction)
    found = loss.gradients(wanted, saved.model.loss, inputs.y, back)

    for name, place in (("X", slice(p)), ("covariates", slice(p, -1))):
        if name in wanted:
            rows, columns = (slope, on_residual), (change[..., place], coef[..., place])
            found[name] = _outer_products(rows, columns, len(getattr(inputs, name)))
    parts, change = coef[..., :p], change[..., :p]
    if "constraints" in wanted:
        multipliers = (solution.multiplier, adjoint.multiplier)
        found["constraints"] = _outer_products((change, parts), multipliers, len(data.constraints))
    found["lam"] = 0.0
    if saved.model.is_ratio or wanted & {"lam", "l1", "ridge", "group_level"}:
        pattern, codes, count = (
            saved.results.ray[..., :p] if is_top else parts,
            saved.model.group_of,
            data.group_level.shape[1],
        )
        slopes = {
            "l1": (np.sign(pattern) * change).sum(1),
            "ridge": (parts * (change - on_objective * parts / 2)).sum(1),
        }
        if count:
            slopes["group_level"] = by_group(group_directions(pattern, codes, count) * change, codes, count)
        for name, slope in slopes.items():
            found["lam"] = found["lam"] + (getattr(data, name) * slope).sum(1, keepdims=True)
            found[name] = solution.lam[:, None] * slope
    return found


def _outer_products(rows: tuple[Array, Array], columns: tuple[Array, Array], count: int) -> Array:
    """(count, a, b), of pairs (B, K, a) and (B, K, b). It sums over K, and if `count` is 1 over B."""
    left, right = (torch.from_numpy(np.concatenate(pair, 1)) for pair in (rows, columns))
    if count < len(left):
        left, right = left.flatten(0, 1)[None], right.flatten(0, 1)[None]
    # One thread, so that the order of the sums never changes.
    with threads_for(0):
        return left.mT.bmm(right).numpy()
