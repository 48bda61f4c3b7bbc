"""A layer's call in the terms of the fit's operator. A compiler traces this, so it never reads a value."""

from typing import Any

import torch
from torch import Tensor

from .._support.internals import is_transformed
from ..fitting.fit import Fit
from ..losses import _BY_NAME, Loss, Survival
from ..penalties import L1, Penalty, Ridge
from ..penalties.base import Multiple, Sum
from ..penalties.norms import ByPart
from ..solver.options import DouglasRachford
from ..terms.base import Levels
from ._operator import FIELDS, SOLVER_FLOATS, fit_operator


def _name_of(loss: Loss) -> str | None:
    for name, kind in _BY_NAME.items():
        if type(loss) is kind:
            return name
    return None


def _is_entrywise(penalty: Penalty) -> bool:
    if isinstance(penalty, Sum):
        return all(_is_entrywise(member) for member in penalty._members())
    if isinstance(penalty, Multiple):
        return _is_entrywise(penalty.penalty)
    return type(penalty) in (L1, Ridge) and penalty._is_entrywise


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
    X, y, constraints = data["X"], data["y"], data["constraints"]

    def as_tensor(value: Any) -> Any:
        if value is None or isinstance(value, Tensor):
            return value
        return torch.full((), value, dtype=torch.float64, device=X.device)

    def setting(owner: Any, name: str) -> Any:
        value = as_tensor(getattr(owner, name))
        if value is None:
            return None
        return (value.unsqueeze(-1) if name == "multiplier" else value).to(X.device)

    one = torch.ones(X.shape[-1], dtype=torch.float64, device=X.device)
    levels = Levels.total(penalty._entrywise_levels(setting, one))
    given = {name: value for name, value in data.items() if not isinstance(value, (str, Survival))}
    given.update(l1=levels.l1, ridge=levels.ridge, rho=getattr(loss, "rho", None))
    given.update(scale=getattr(loss, "scale", None))
    if isinstance(y, Survival):
        given.update(time=y.time, event=y.event, start=y.start, strata=y.strata)
    tensors = {name: as_tensor(value) for name, value in given.items() if value is not None}

    outcome, y_dims, of_loss = loss._outcome, 1, {}
    if outcome.has_times:
        of_loss, y_dims = {"ties": loss.ties}, 2
    if outcome.has_class_axis:
        of_loss, y_dims = {"classes": loss.classes}, 1 + _has_class_axis(y, X)
    of_solver = {}
    if solver is not None:
        # Under dynamic shapes a module's floats are symbols, which have no text.
        for key in SOLVER_FLOATS:
            tensors[key] = torch.ones((), dtype=torch.float64, device="cpu") * getattr(solver, key)
        keys = ("max_iter", "finish", "scaled", "memory")
        of_solver = {**{key: getattr(solver, key) for key in keys}, "engine": solver._engine}
    settings = {
        "loss": _name_of(loss),
        "of_loss": of_loss,
        "y_dims": y_dims,
        "by_part": type(penalty) is ByPart,
        "constraints": constraints if isinstance(constraints, str) else None,
        "model": model,
        "solver": of_solver,
        "on_failure": on_failure,
        "is_training": is_training,
        "learns_lam": learns_lam,
    }
    found = fit_operator(list(tensors.values()), " ".join(tensors), _literal(settings))

    dtype = torch.float64
    floats = [X, None if loss._y_dims > 1 else y, data["covariates"]]
    for index, value in enumerate([t for t in floats if t is not None and t.is_floating_point()]):
        dtype = value.dtype if index == 0 else torch.promote_types(dtype, value.dtype)
    fields = {key: t.to(dtype) if t.is_floating_point() else t for key, t in zip(FIELDS, found, strict=True)}
    fields["_baseline"] = found[-1] if outcome.has_times else None
    names = loss.classes if outcome.has_class_axis and isinstance(loss.classes, list) else None
    return Fit(**fields, kind=outcome.kind, levels=names, _has_offset=data["offset"] is not None)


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
