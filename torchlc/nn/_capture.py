"""A layer's call in the terms of the fit's operator. A compiler traces this, so it never reads a value."""

from typing import Any

import torch
from torch import Tensor

from .._support.component import like
from .._support.internals import is_transformed
from ..fitting.fit import Fit
from ..losses import _BY_NAME, Loss, Survival
from ..penalties import L1, Penalty, Ridge
from ..penalties.norms import ByPart
from ..penalties.summands import Summand
from ..solver.options import DouglasRachford
from ._operator import fit_operator
from ._recorded_call import FIELDS, SOLVER_FLOATS

_DTYPE_NAMES = {getattr(torch, name): name for name in ("float16", "bfloat16", "float32", "float64")}


def _name_of(loss: Loss) -> str | None:
    for name, kind in _BY_NAME.items():
        if type(loss) is kind:
            return name
    return None


def _is_entrywise(penalty: Penalty) -> bool:
    return all(type(own.penalty) in (L1, Ridge) and own.is_plain for own in penalty._summands())


def can_capture(loss: Loss, penalty: Penalty, solver: DouglasRachford | None, data: dict[str, Any]) -> bool:
    """Whether the operator covers this call: a built-in loss with L1 and a ridge, on tensors and numbers."""
    y = data["y"]
    others = [value for name, value in data.items() if name not in ("X", "y")]
    others += [y.time, y.event, y.start, y.strata] if isinstance(y, Survival) else []
    has_level = data["lam"] is not None or data["lam_ratio"] is not None
    return (
        not is_transformed()
        and _name_of(loss) is not None
        and (type(penalty) is ByPart or _is_entrywise(penalty))
        and (has_level or type(penalty) in (L1, ByPart))
        and (solver is None or not (isinstance(solver.gamma, Tensor) or isinstance(solver.mu, Tensor)))
        and isinstance(data["X"], Tensor)
        and isinstance(y, (Tensor, Survival))
        and all(value is None or isinstance(value, (Tensor, float, int, str)) for value in others)
    )


def captured_fit(
    loss: Loss,
    penalty: Penalty,
    solver: DouglasRachford | None,
    data: dict[str, Any],
    model: dict[str, Any],
    on_failure: str,
    is_training: bool,
    learns_lam: bool,
) -> Fit:
    """`data` has the arguments of `read_problem` that may be tensors, and `model` those that never are."""
    X = data["X"]
    y = data["y"]
    outcome = loss._outcome
    tensors = _tensors(loss, penalty, solver, data)
    settings = {
        "loss": _name_of(loss),
        "of_loss": _plain_settings(loss),
        "y_dims": 1 + (_has_class_axis(y, X) if outcome.has_class_axis else outcome.has_times),
        "by_part": type(penalty) is ByPart,
        "constraints": data["constraints"] if isinstance(data["constraints"], str) else None,
        "model": model,
        "solver": {} if solver is None else _solver_settings(solver),
        "on_failure": on_failure,
        "is_training": is_training,
        "learns_lam": learns_lam,
        "dtype": _dtype_name([X, y if outcome._sets_dtype else None, data["covariates"]]),
    }
    found = fit_operator(list(tensors.values()), " ".join(tensors), _literal(settings))
    fields = dict(zip(FIELDS, found, strict=True))
    fields["_baseline"] = found[-1] if outcome.has_times else None
    names = loss.classes if outcome.has_class_axis and isinstance(loss.classes, list) else None
    return Fit(**fields, kind=outcome.kind, levels=names, _has_offset=data["offset"] is not None)


def _tensors(
    loss: Loss, penalty: Penalty, solver: DouglasRachford | None, data: dict[str, Any]
) -> dict[str, Tensor]:
    X = data["X"]
    y = data["y"]
    given = {name: value for name, value in data.items() if not isinstance(value, (str, Survival))}
    one = torch.ones(X.shape[-1], dtype=torch.float64, device=X.device)
    for summand in penalty._summands():
        name = "ridge" if summand.kind == "ridge" else "l1"
        given[name] = given[name] + _level(summand, one) if name in given else _level(summand, one)
    given.update(rho=getattr(loss, "rho", None), scale=getattr(loss, "scale", None))
    if isinstance(y, Survival):
        given.update(time=y.time, event=y.event, start=y.start, strata=y.strata)
    tensors = {
        name: value if isinstance(value, Tensor) else like(value, one)
        for name, value in given.items()
        if value is not None
    }
    if solver is not None:
        # Under dynamic shapes a module's floats are symbols, which have no text.
        for key in SOLVER_FLOATS:
            tensors[key] = torch.ones((), dtype=torch.float64, device="cpu") * getattr(solver, key)
    return tensors


def _level(summand: Summand, one: Tensor) -> Tensor:
    """(..., p), at lam = 1."""
    factor = one * summand.factor(one) if summand.multipliers else one
    if summand.weights is None:
        return factor
    weights = like(summand.weights, one)
    # A product with infinity would have no gradient in the multiplier.
    return torch.where(weights == torch.inf, weights, factor * weights.nan_to_num(torch.nan))


def _plain_settings(loss: Loss) -> dict[str, Any]:
    if loss._outcome.has_times:
        return {"ties": loss.ties}
    return {"classes": loss.classes} if loss._outcome.has_class_axis else {}


def _solver_settings(solver: DouglasRachford) -> dict[str, Any]:
    keys = ("max_iter", "finish", "scaled", "memory")
    return {**{key: getattr(solver, key) for key in keys}, "engine": solver._engine}


def _dtype_name(data: list[Tensor | None]) -> str:
    dtypes = [tensor.dtype for tensor in data if tensor is not None and tensor.is_floating_point()]
    dtype = dtypes[0] if dtypes else torch.float64
    for other in dtypes[1:]:
        dtype = torch.promote_types(dtype, other)
    return _DTYPE_NAMES[dtype]


def _has_class_axis(y: Tensor, X: Tensor) -> bool:
    """Whether y is probabilities (..., n, K). Only the ranks can tell where its values cannot be read."""
    return y.ndim >= X.ndim and bool(y.shape[-2] == X.shape[-2])


def _literal(value: Any) -> str:
    """`repr`, which a compiler can evaluate for the entries but not for their container."""
    if isinstance(value, dict):
        return "{" + ", ".join([f"{key!r}: {_literal(entry)}" for key, entry in value.items()]) + "}"
    if isinstance(value, list):
        return "[" + ", ".join([_literal(entry) for entry in value]) + "]"
    return repr(value)
