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
from ...solver.kernels.calling import launch
from ...solver.kernels.calling.loading import KernelError
from ...solver.kernels.memory.records import (
    MULTINOMIAL,
    NO_DATA,
    REGRESSION,
    Adjoint,
    Array,
    Data,
    Results,
    Solution,
)
from ..problem import Fields, Layout, Method, Start
from ..torch_engine import engine as torch_engine
from . import choice
from .inputs import Inputs, Model
from .losses import Pullback, as_array, kernel_loss
from .penalties import by_group, group_directions
from .row_space import RowSpace
from .sharing import Twins

_OUTPUTS = ("coef", "covariate_coef", "intercept", "scale", "objective", "lam", "mean_shift", "score")
# A table with more entries than this is saved for the backward pass by the columns in use, if they are few.
_WORTH_NARROWING = 200_000
# The cotangent of an output that was not used.
_NONE = np.zeros((1, 1, 1))


@dataclass
class Saved:
    """What the forward pass packed and found, which the backward pass takes up."""

    model: Model
    method: Method
    data: Data
    results: Results
    mean_shift: Array
    twins: Twins
    space: RowSpace | None
    layout: Layout

    def outputs(self) -> Fields:
        """Copies, so that nothing the caller does to a fit reaches its gradient."""
        fitted = self.results.fitted
        p = self.data.l1.shape[1]
        has_classes = self.model.loss._outcome.has_class_axis
        coef = self.twins.shared(fitted.coef)
        coef = coef if has_classes else coef[:, 0]
        arrays = {
            "coef": coef[..., :p],
            "covariate_coef": coef[..., p:-1],
            "intercept": coef[..., -1],
            "scale": fitted.scale if self.data.loss == REGRESSION else np.ones(fitted.scale.shape),
            "objective": self.results.objective,
            "lam": fitted.lam,
            "mean_shift": self.mean_shift,
            "score": fitted.score.transpose(0, 2, 1) if has_classes else fitted.score[:, 0],
        }
        return as_fields(arrays, self.layout)


@np.errstate(over="ignore")
def as_fields(arrays: dict[str, Array], layout: Layout) -> Fields:
    """`Layout.arranged` for copies of arrays, which NumPy makes in a fifth of torch's time."""
    dtype = np.float32 if layout.dtype == torch.float32 else np.float64
    fields = {}
    for name, values in arrays.items():
        is_float = values.dtype.kind == "f"
        copy = values.astype(dtype if is_float else values.dtype, order="C")
        tensor = torch.from_numpy(copy.reshape(layout.shape_of(name, copy.shape)))
        fields[name] = tensor.to(layout.dtype) if is_float and layout.dtype.itemsize < 4 else tensor
    return fields


def attach_gradients(inputs: Inputs, saved: Saved) -> Fields:
    """The differentiable fields of a fit."""
    p = inputs.X.shape[-1]
    is_large = inputs.X.numel() > _WORTH_NARROWING
    columns = _columns_in_use(saved.results, p) if is_large and not (saved.twins or saved.space) else None
    if columns is None:
        outputs = _KernelFit.apply(saved, inputs.X.clone(), *inputs[1:])
        return dict(zip(_OUTPUTS, outputs, strict=True))
    index = torch.from_numpy(columns)
    axes = {"X": 2, "l1": 1, "ridge": 1, "constraints": 1, "lower": 1, "upper": 1}
    narrow = inputs._replace(
        **{
            n: t.index_select(axis, index)
            for n, axis in axes.items()
            if (t := getattr(inputs, n)) is not None
        }
    )
    outputs = _KernelFit.apply(_narrowed(saved, narrow, columns), *narrow)
    coef = outputs[0].new_zeros(*outputs[0].shape[:-1], p).index_copy(-1, index, outputs[0])
    return dict(zip(_OUTPUTS, (coef, *outputs[1:]), strict=True))


def _columns_in_use(results: Results, p: int) -> Array | None:
    """The parts that some solution has. The others stay at 0 under small changes, and have no gradient."""
    is_used = np.zeros(p, bool)
    for coef in (results.fitted.coef, results.empty.coef, results.ray):
        is_used |= coef[..., :p].any((0, 1))
    return np.flatnonzero(is_used).astype(np.int64) if 0 < is_used.sum() <= p // 3 else None


def _narrowed(saved: Saved, narrow: Inputs, columns: Array) -> Saved:
    results = saved.results
    kept = np.concatenate([columns, np.arange(saved.data.X.shape[2], results.ray.shape[2])])
    fitted, empty = (part._replace(coef=part.coef.take(kept, 2)) for part in (results.fitted, results.empty))
    results = results._replace(fitted=fitted, empty=empty, ray=results.ray.take(kept, 2))
    model = saved.model.of_parts(columns)
    return replace(saved, results=results, model=model, data=model.data(narrow))


class _KernelFit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, saved: Saved, *inputs: Tensor) -> tuple[Tensor, ...]:
        # The table is kept as a tensor alone, which autograd can free.
        saved.data = saved.data._replace(X=NO_DATA.X)
        ctx.saved = saved
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(saved.outputs().values())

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
    keeps_graph = torch.is_grad_enabled()
    fitted = saved.results.fitted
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
    outputs = [fields[name] for name in names]
    weights = [cotangents[name].double().reshape(fields[name].shape) for name in names]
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
    data = saved.data._replace(X=as_array(inputs.X))
    if not kernel_loss(saved.model.kernel).has_gradients(wanted, data, saved.results.fitted):
        return None
    try:
        given = {name: _by_member(tensor, len(inputs.lam)) for name, tensor in cotangents.items()}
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


def _by_member(cotangent: Tensor, count: int) -> Array:
    return cotangent.double().numpy(force=True).reshape(count, cotangent.numel() // count)


def _summed(gradient: Array, like: Tensor) -> Tensor:
    """Over the members or the scales, for an input that they share."""
    tensor = torch.from_numpy(gradient)
    return tensor if tensor.shape == like.shape else tensor.sum_to_size(like.shape)


def _of_fit(
    saved: Saved, inputs: Inputs, data: Data, given: dict[str, Array], wanted: set[str]
) -> dict[str, Array] | None:
    fitted = saved.results.fitted
    p = data.X.shape[2]
    count, n_classes, _ = fitted.coef.shape
    adjoint = Adjoint.blank(fitted)
    for name, place in (("coef", slice(p)), ("covariate_coef", slice(p, -1)), ("intercept", slice(-1, None))):
        if name in given and given[name].size:
            adjoint.on_coef[..., place] = given[name].reshape(count, n_classes, -1)
    if data.loss == MULTINOMIAL:
        adjoint.on_coef[..., p:] -= adjoint.on_coef[..., p:].mean(1, keepdims=True)
    if "scale" in given:
        adjoint.on_scale[:] = given["scale"]
    on_shift = _NONE
    if "mean_shift" in given:
        # An outlier's shift is its residual less the scale times its score.
        on_shift = (given["mean_shift"] * (saved.mean_shift != 0))[:, None]
        adjoint.on_coef[..., :p] += np.einsum("...kn,...np->...kp", on_shift, data.X)
        adjoint.on_coef[..., p:-1] += np.einsum("...kn,...nq->...kq", on_shift, data.covariates)
        adjoint.on_coef[..., -1] += on_shift.sum(2)
        is_of_scale = data.scale_of[:, None] == np.arange(data.scale.shape[1])
        adjoint.on_scale[:] -= (on_shift * fitted.score)[:, 0] @ is_of_scale
    on_objective = given["objective"].reshape(-1, 1, 1) if "objective" in given else _NONE
    found = _pull_back(saved, inputs, data, fitted, adjoint, on_objective, on_shift, wanted)
    if found is not None and "lam" in given:
        found["lam"] = found["lam"] + given["lam"]
    return found


def _through_top(
    saved: Saved, inputs: Inputs, data: Data, found: dict[str, Array], wanted: set[str]
) -> dict[str, Array] | None:
    """Add the gradients by way of ``lam = ratio * top``. As ``top = -g'ray``, with g the gradient at the
    empty model, its adjoint is minus the ray, and what the empty model's own variables do about that."""
    empty = saved.results.empty
    ray = saved.results.ray
    on_lam = found["lam"]
    if wanted != {"lam"}:
        adjoint = Adjoint.blank(empty)
        np.multiply(ray, -(on_lam * inputs.lam.numpy(force=True))[:, None], out=adjoint.coef)
        more = _pull_back(saved, inputs, data, empty, adjoint, _NONE, _NONE, wanted)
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
    p = data.X.shape[2]
    is_top = solution is saved.results.empty
    shared = np.asarray if is_top else saved.twins.shared
    if saved.twins:
        adjoint = adjoint._replace(on_coef=shared(adjoint.on_coef))
    if saved.space is None:
        launch.pull_back(data, saved.results, adjoint, is_top, saved.method.solver.memory)
    else:
        saved.space.pull_back(adjoint, saved.method.solver.memory)
    if np.count_nonzero(adjoint.is_solved) < len(adjoint.is_solved):
        return None
    coef = shared(solution.coef)
    slope = solution.score * data.weight[:, None]
    change = shared(adjoint.coef)
    on_residual = on_prediction = adjoint.slope if on_shift is _NONE else adjoint.slope + on_shift
    if on_objective is not _NONE:
        change = change + on_objective * coef
        on_prediction = on_residual + on_objective * slope
    back = Pullback(data, solution, adjoint, on_objective, adjoint.on_scale, on_shift, on_prediction)
    found = kernel_loss(saved.model.kernel).gradients(wanted, saved.model.loss, inputs.y, back)

    for name, place in (("X", slice(p)), ("covariates", slice(p, -1))):
        if name in wanted:
            columns = (change[..., place], coef[..., place])
            found[name] = _outer_products((slope, on_residual), columns, len(getattr(inputs, name)))
    parts = coef[..., :p]
    change = change[..., :p]
    if "constraints" in wanted:
        multipliers = (solution.multiplier, adjoint.multiplier)
        found["constraints"] = _outer_products((change, parts), multipliers, len(data.constraints))
    found["lam"] = 0.0
    if saved.model.is_ratio or not wanted.isdisjoint(("lam", "l1", "ridge", "group_level")):
        pattern = saved.results.ray[..., :p] if is_top else parts
        for name, by_level in _level_slopes(
            saved.model, inputs, pattern, parts, change, on_objective
        ).items():
            found["lam"] = found["lam"] + (getattr(data, name) * by_level).sum(1, keepdims=True)
            if name in wanted:
                found[name] = solution.lam[:, None] * by_level
    return found


def _level_slopes(
    model: Model, inputs: Inputs, pattern: Array, parts: Array, change: Array, on_objective: Array
) -> dict[str, Array]:
    """The gradients (B, p or groups) in lam times each level that the penalty has."""
    slopes = {}
    if inputs.l1 is not None:
        slopes["l1"] = (np.sign(pattern) * change).sum(1)
    if inputs.ridge is not None:
        slopes["ridge"] = (parts * (change - on_objective * parts / 2)).sum(1)
    if inputs.group_level is not None:
        count = inputs.group_level.shape[1]
        slopes["group_level"] = by_group(
            group_directions(pattern, model.group_of, count) * change, model.group_of, count
        )
    return slopes


def _outer_products(rows: tuple[Array, Array], columns: tuple[Array, Array], count: int) -> Array:
    """(count, a, b), of pairs (B, K, a) and (B, K, b). It sums over K, and if `count` is 1 over B."""
    left, right = (torch.from_numpy(np.concatenate(pair, 1)) for pair in (rows, columns))
    if count < len(left):
        left = left.flatten(0, 1)[None]
        right = right.flatten(0, 1)[None]
    # One thread, so that the order of the sums never changes.
    with threads_for(0):
        return left.mT.bmm(right).numpy()
