"""`solve`: the one way from data to a fit."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_choice, plain
from .._support.eager import eager
from ..data.preparation import Preparation
from ..exceptions import ConvergenceError, ConvergenceWarning, warn
from ..losses import Loss, _as_loss
from ..penalties import Penalty, _as_penalty
from ..solver.form import Point
from ..solver.options import DouglasRachford
from .arguments import read_arguments
from .execution import fit_problem
from .fit import TENSOR_FIELDS, Fit
from .problem import Gathered

_DEFAULT_SOLVER = DouglasRachford()
# Building a module takes a tenth of a small fit. These never reach the caller, so they can be shared.
_named_loss, _named_penalty = cache(_as_loss), cache(_as_penalty)


@eager
def solve(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    loss: str | Loss = "ls",
    penalty: str | Penalty = "l1",
    constraints: Any = "zero-sum",
    covariates: Any = None,
    intercept: bool = True,
    sample_weight: Any = None,
    scale_groups: Any = None,
    solver: DouglasRachford | None = None,
    backward: str = "implicit",
    warm_start: Fit | None = None,
    on_failure: str = "warn",
) -> Fit:
    """Fit a log-contrast model, or a batch of them, exactly and differentiably.

    With ``r = X b + b0 + Z a - y`` and weights w that sum to 1::

        minimise    sum_i w_i sigma_g(i) phi(r_i / sigma_g(i)) + lam Psi(b)
        subject to  C' b = 0,  sigma >= 0

    Leading dimensions (...) broadcast. The work is done in float64, and the result has the inputs' dtype
    and device. pandas objects are matched by their ids and names.

    Args:
        X: (..., n, p), log-transformed parts; see `clr`.
        y: (..., n), the response; 0 or 1 for a classification loss.
        lam: A number or (...). None means `theoretical_lambda` for the samples that have weight.
        loss: "ls", "huber", "logistic", "squared-hinge", "huberized-hinge", or a `Loss`.
        penalty: "l1", "ridge", or a `Penalty`.
        constraints: "zero-sum", None, or C of shape (..., p, K), which may be redundant.
        covariates: Z, (..., n, q), neither penalised nor constrained.
        intercept: Whether to fit b0.
        sample_weight: (..., n), 0 or more. A weight of 0 removes a sample.
        scale_groups: (n,) labels; each gets its own scale, in sorted order.
        solver: A `DouglasRachford` with other settings than the defaults.
        backward: "implicit" differentiates the solution; "unroll" differentiates the iterations.
        warm_start: An earlier fit with the same sizes, whose batch broadcasts to this one.
        on_failure: What to do about members that do not converge: "warn", "raise", or "mask". A mask
            also covers non-finite data, and gives such members zeros and no gradient.
    """
    check_choice("backward", backward, ("implicit", "unroll"))
    check_choice("on_failure", on_failure, ("warn", "raise", "mask"))
    if intercept not in (True, False):
        raise TypeError(f"intercept must be True or False, not {intercept!r}.")
    solver = _DEFAULT_SOLVER if solver is None else solver
    if not isinstance(solver, DouglasRachford):
        raise TypeError(f"solver must be a torchlc.DouglasRachford(...), not {solver!r}.")
    masks = on_failure == "mask"
    data = read_arguments(
        X,
        y,
        covariates=covariates,
        sample_weight=sample_weight,
        constraints=constraints,
        scale_groups=scale_groups,
        allow_missing=masks,
    )
    loss = _named_loss(loss) if isinstance(loss, str) else _as_loss(loss)
    penalty = _named_penalty(penalty) if isinstance(penalty, str) else _as_penalty(penalty)
    inputs = Gathered(data, lam, loss, penalty, masks)
    start = (
        None if warm_start is None or 0 in inputs.shape else _flat_start(warm_start, inputs, bool(intercept))
    )

    if 0 in inputs.shape:
        fields = _empty_fields(inputs)
    else:
        parts = [
            (
                members,
                fit_problem(
                    problem,
                    solver,
                    backward == "unroll",
                    on_failure,
                    start if members is None or start is None else start.take(members),
                ),
            )
            for members, problem in inputs.problems(bool(intercept), solver.memory)
        ]
        fields = parts[0][1]
        if parts[0][0] is not None:
            order = torch.cat([members for members, _ in parts if members is not None]).argsort()
            fields = {name: torch.cat([part[name] for _, part in parts])[order] for name in fields}
    if data.n_groups is None:
        fields["scale"] = fields["scale"][:, 0]

    def shaped(tensor: Tensor) -> Tensor:
        if len(inputs.shape) != 1:
            tensor = tensor.unflatten(0, inputs.shape) if inputs.shape else tensor.squeeze(0)
        return tensor.to(data.dtype) if tensor.dtype == torch.float64 != data.dtype else tensor

    tensors: dict[str, Any] = {name: shaped(fields[name]) for name in TENSOR_FIELDS}
    fit = Fit(
        **tensors,
        kind=inputs.loss._kind,
        names=data.names,
        covariate_names=data.covariate_names,
        preparation=Preparation._behind(X),
    )
    if solver.tol and not masks:
        report_failures(fit.converged, fit.residual, solver, on_failure)
    elif not solver.tol and backward == "implicit" and fit.coef.requires_grad:
        _warn_if_far(fit.residual)
    return fit


def _warn_if_far(residual: Tensor) -> None:
    if (plain(residual) > 1e-6).any():
        warn(
            "solver has tol=0 and stopped far from the solution, where the implicit gradient does not hold. "
            'Pass backward="unroll", or raise max_iter.',
            ConvergenceWarning,
        )


def _flat_start(fit: Fit, inputs: Gathered, intercept: bool) -> Point:
    """The earlier fit as flat, detached tensors in the data's units."""
    if not isinstance(fit, Fit):
        raise TypeError(f"warm_start must be a torchlc.Fit, not {type(fit).__name__}.")
    q = 0 if inputs.covariates is None else inputs.covariates.shape[-1]
    expected = (*inputs.shape, inputs.X.shape[-1], q)
    actual = (*fit.batch_shape, fit.coef.shape[-1], fit.covariate_coef.shape[-1])
    fits_batch = len(actual) <= len(expected) and all(
        a in (1, e) for a, e in zip(actual[::-1], expected[::-1], strict=False)
    )
    if actual[-2:] != expected[-2:] or not fits_batch:
        raise ValueError(
            f"warm_start must have (batch..., parts, covariates) = {expected}, but has {actual}."
        )
    x = torch.cat([fit.coef, fit.covariate_coef, fit.intercept[..., None][..., :intercept]], -1)
    flat = (
        inputs.flatten(tensor.detach().to(inputs.X).nan_to_num(0.0, 0.0, 0.0), 1)
        for tensor in (x, fit._restart)
    )
    return Point(next(flat), tuple(flat))


def _empty_fields(inputs: Gathered) -> dict[str, Tensor]:
    (n, p), X = inputs.X.shape[-2:], inputs.X
    # Tied to the inputs, so that backward runs and gives zeros.
    zero = sum((tensor.flatten()[:0].sum() for _, tensor, _ in inputs.entries), X.new_zeros(()))
    q = 0 if inputs.covariates is None else inputs.covariates.shape[-1]
    widths = {"coef": p, "covariate_coef": q, "scale": inputs.groups.count, "_restart": 0}
    widths |= dict.fromkeys(("outliers", "mean_shift", "score"), n)
    fields = {name: zero.expand((0, widths[name]) if name in widths else (0,)) for name in TENSOR_FIELDS}
    return fields | {
        "outliers": fields["outliers"].bool(),
        "converged": fields["lam"].bool(),
        "n_iter": fields["lam"].long(),
    }


def report_failures(converged: Tensor, residual: Tensor, solver: DouglasRachford, on_failure: str) -> None:
    if plain(converged).all():
        return
    failed = ~plain(converged)
    first = f", first at index {failed.nonzero()[0].tolist()}" if failed.ndim else ""
    message = (
        f"{int(failed.sum())} of {failed.numel()} fits did not converge{first}: the largest residual is "
        f"{float(plain(residual).max()):.1e}, against tol={solver.tol:g}. See fit.converged, and raise "
        f"max_iter (now {solver.max_iter}) or tol in solver=DouglasRachford(...)."
    )
    if on_failure == "raise":
        raise ConvergenceError(message)
    warn(message, ConvergenceWarning)
