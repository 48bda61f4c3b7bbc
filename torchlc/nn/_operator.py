"""The exact fit as an operator of `torch.library`, so that a compiler or an exporter sees one node.

Its tensors come as a list, with their `names`. Inside, it is the ordinary eager fit, with all its checks. Its
backward pass takes up the saved solution and differentiates that. It needs no step, or one where the kernels
must find the constraints' multiplier again, as under the "group" penalty.

An operator has no rule for forward mode, and PyTorch would take its derivative as 0. So under any transform,
the operators here give way to the eager code.
"""

from ast import literal_eval
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_finite
from .._support.eager import eager
from .._support.internals import autograd_inside_operator, is_transformed, replace_under_transforms
from ..exceptions import quiet
from ..fitting.arguments import read_problem
from ..fitting.fit import TENSOR_FIELDS, Fit
from ..fitting.solve import check_convergence, read_method, solve_problem
from ..losses import _BY_NAME, Survival
from ..penalties import L1, Ridge
from ..penalties.norms import ByPart
from ..solver.options import DouglasRachford
from ._notices import Notices

# The last is empty for a fit that has none.
FIELDS = (*TENSOR_FIELDS, "_baseline")
_CONSTANT = ("outliers", "converged", "residual", "n_iter", "_restart")
SOLVER_FLOATS = ("tol", "gamma", "mu")
_TIMES = ("time", "event", "start", "strata")


def _solve(tensors: Sequence[Tensor], names: str, settings: str, start: Fit | None) -> tuple[Fit, Any]:
    """The fit in float64, and its method."""
    given: dict[str, Any] = dict(zip(names.split(), tensors, strict=True))
    chosen = literal_eval(settings)
    of_loss = {name: given.pop(name) for name in ("rho", "scale") if name in given}
    kinds = (("l1", ByPart if chosen["by_part"] else L1), ("ridge", Ridge))
    summands = [kind(given.pop(name)) for name, kind in kinds if name in given]
    y = Survival(*(given.pop(name, None) for name in _TIMES)) if "time" in given else given.pop("y")
    of_solver: dict[str, Any] = {name: float(given.pop(name)) for name in SOLVER_FLOATS if name in given}
    method = read_method(DouglasRachford(**chosen["solver"], **of_solver), on_failure=chosen["on_failure"])
    problem = read_problem(
        y=y,
        loss=_BY_NAME[chosen["loss"]](**of_loss, **chosen["of_loss"]),
        penalty=summands[0] if len(summands) == 1 else summands[0] + summands[1],
        constraints=given.pop("constraints", chosen["constraints"]),
        masks=method.on_failure == "mask",
        memory=method.solver.memory,
        **chosen["model"],
        **given,
    )
    return solve_problem(problem, method, start, None, torch.float64), method


@cache
def _notices(settings: str) -> Notices:
    """A graph has no layer to keep them in, so graphs with the same settings share theirs."""
    return Notices()


def _fit(tensors: Sequence[Tensor], names: str, settings: str) -> list[Tensor]:
    """The `FIELDS` of the fit."""
    _refuse_tangents(tensors)
    with torch.no_grad(), autograd_inside_operator():
        found = _fields([tensor.detach() for tensor in tensors], names, settings)
    return [field.clone(memory_format=torch.contiguous_format) for field in found]


def _refuse_tangents(tensors: Sequence[Tensor]) -> None:
    if not is_transformed():
        return
    with autograd_inside_operator():
        if any(torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
            raise NotImplementedError(
                "An exported fit cannot take the dual tensors of torch.autograd.forward_ad. Use "
                "torch.func.jvp, or the module itself."
            )


def _fields(tensors: Sequence[Tensor], names: str, settings: str) -> list[Tensor]:
    fit, method = _solve(tensors, names, settings, None)
    chosen, notices = literal_eval(settings), _notices(settings)
    _check_layout(fit, dict(zip(names.split(), tensors, strict=True)), chosen)
    check_convergence(fit, method, notices.failures if chosen["is_training"] else None)
    if chosen["is_training"]:
        notices.check_gradients(fit, chosen["learns_lam"])
    found = [getattr(fit, name) for name in FIELDS]
    return [fit.coef.new_empty(0) if field is None else field for field in found]


def _batch_shape(given: dict[str, Tensor], chosen: dict[str, Any]) -> torch.Size:
    n_event = dict.fromkeys(("X", "covariates", "constraints"), 2) | {"y": chosen["y_dims"]}
    n_event["offset"] = 1 + (chosen["loss"] == "multinomial")
    n_event |= dict.fromkeys(("lam", "lam_ratio", "lam_factor", "rho", "scale"), 0)
    leads = (tensor.shape[: max(0, tensor.ndim - n_event.get(name, 1))] for name, tensor in given.items())
    return torch.broadcast_shapes(*leads)


def _check_layout(fit: Fit, given: dict[str, Tensor], chosen: dict[str, Any]) -> None:
    if fit.batch_shape != _batch_shape(given, chosen):
        raise ValueError(
            f"y has shape {tuple(given['y'].shape)}, which a graph cannot tell from a batch. Pass labels as "
            "integers with one dimension less than X, or probabilities as floats with as many as X."
        )


def _shapes(tensors: Sequence[Tensor], names: str, settings: str) -> list[Tensor]:
    given, chosen = dict(zip(names.split(), tensors, strict=True)), literal_eval(settings)
    X, batch, classes = given["X"], _batch_shape(given, chosen), ()
    outcome = _BY_NAME[chosen["loss"]]()._outcome
    (n, p), q = X.shape[-2:], given["covariates"].shape[-1] if "covariates" in given else 0
    if outcome.has_class_axis:
        count = given["y"].shape[-1] if chosen["y_dims"] == 2 else chosen["of_loss"]["classes"]
        count = len(count) if isinstance(count, list) else count
        classes = (torch.library.get_ctx().new_dynamic_size(min=2) if count is None else count,)  # type: ignore[assignment]
    width = (n + p * (("l1" in given) + ("ridge" in given))) * (classes[0] if classes else 1)
    shapes = {"coef": (*classes, p), "intercept": classes, "covariate_coef": (*classes, q)}
    shapes |= {"outliers": (n,), "mean_shift": (n,), "score": (n, *classes), "_restart": (width,)}
    dtypes = {"outliers": torch.bool, "converged": torch.bool, "n_iter": torch.long}
    fields = [
        X.new_empty((*batch, *shapes.get(name, ())), dtype=dtypes.get(name, torch.float64))
        for name in TENSOR_FIELDS
    ]
    return [*fields, X.new_empty((*batch, n, 3) if outcome.has_times else 0, dtype=torch.float64)]


def _gradients(
    tensors: Sequence[Tensor],
    solution: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    wanted: Sequence[int],
    names: str,
    settings: str,
) -> list[Tensor]:
    """The gradients of the `wanted` positions among `tensors`."""
    with autograd_inside_operator(), torch.enable_grad(), quiet():
        leaves = [tensor.detach().requires_grad_(place in wanted) for place, tensor in enumerate(tensors)]
        fit, _ = _solve(leaves, names, settings, Fit(*solution))  # type: ignore[arg-type]
        outputs = [getattr(fit, name) for name in FIELDS if name not in _CONSTANT]
        pairs = [
            (output, cotangent)
            for output, cotangent in zip(outputs, cotangents, strict=True)
            if output is not None and output.requires_grad and cotangent.any()
        ]
        inputs = [leaves[place] for place in wanted]
        if not pairs:
            return [leaf.new_zeros(leaf.shape) for leaf in inputs]
        outputs, weights = map(list, zip(*pairs, strict=True))
        gradients = torch.autograd.grad(outputs, inputs, weights, materialize_grads=True)
    return [gradient.detach().clone(memory_format=torch.contiguous_format) for gradient in gradients]


def _gradient_shapes(tensors: Any, solution: Any, cotangents: Any, wanted: Any, *_: Any) -> list[Tensor]:
    return [tensors[place].new_empty(tensors[place].shape) for place in wanted]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, ctx.names, ctx.settings = inputs
    ctx.wanted = [place for place, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.save_for_backward(*tensors, *output[: len(TENSOR_FIELDS)])
    ctx.mark_non_differentiable(*(output[FIELDS.index(name)] for name in _CONSTANT))


def _backward(ctx: Any, given: list[Tensor]) -> tuple[Any, ...]:
    saved, count = ctx.saved_tensors, len(ctx.names.split())
    cotangents = [cotangent for name, cotangent in zip(FIELDS, given, strict=True) if name not in _CONSTANT]
    found = _backward_operator(saved[:count], saved[count:], cotangents, ctx.wanted, ctx.names, ctx.settings)
    by_place = dict(zip(ctx.wanted, found, strict=True))
    return [by_place.get(place) for place in range(count)], None, None


def _finite(tensor: Tensor, name: str) -> Tensor:
    """A copy of `tensor`, which is refused by its name if it holds NaN or infinity."""
    _refuse_tangents([tensor])
    return _checked_copy(tensor, name)


def _checked_copy(tensor: Tensor, name: str) -> Tensor:
    check_finite(name, tensor)
    return tensor.clone()


def _define(name: str, schema: str, body: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """Each reads values on the host, which a CUDA graph cannot record. PyTorch 2.7 has no tag for that."""
    tags = [
        getattr(torch.Tag, tag)
        for tag in ("pt2_compliant_tag", "cudagraph_unsafe")
        if hasattr(torch.Tag, tag)
    ]
    torch.library.define(f"torchlc::{name}", schema, tags=tags)
    torch.library.impl(f"torchlc::{name}", "default", eager(body))
    torch.library.register_fake(f"torchlc::{name}", shapes)
    return getattr(torch.ops.torchlc, name).default


fit_operator = _define("fit", "(Tensor[] tensors, str names, str settings) -> Tensor[]", _fit, _shapes)
_backward_operator = _define(
    "fit_backward",
    "(Tensor[] tensors, Tensor[] solution, Tensor[] cotangents, SymInt[] wanted, str names, str settings) "
    "-> Tensor[]",
    _gradients,
    _gradient_shapes,
)
finite = _define(
    "finite", "(Tensor tensor, str name) -> Tensor", _finite, lambda tensor, name: torch.empty_like(tensor)
)
torch.library.register_autograd(fit_operator, _backward, setup_context=_save)
torch.library.register_autograd(finite, lambda ctx, cotangent: (cotangent, None))

_UNDER_TRANSFORMS = replace_under_transforms("torchlc", {"fit": _fields, "finite": _checked_copy})
