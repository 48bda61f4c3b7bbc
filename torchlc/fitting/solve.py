"""`solve`: the one way from data to a fit."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._support.checks import check_choice, plain
from .._support.eager import eager
from .._support.internals import values_of
from ..data.preparation import Preparation
from ..exceptions import ConvergenceWarning, is_quiet, warn
from ..losses import Loss
from ..penalties import Penalty
from ..penalties.theory import warn_if_lambda_0_misleads
from ..solver.derivatives.implicit import wants_derivatives
from ..solver.options import DouglasRachford
from .execution import fit_problem
from .failures import Tally, report_failures
from .fit import TENSOR_FIELDS, Fit
from .problem import ROUTES, Method, Problem, Start
from .reading.assembly import read_problem
from .result.fields import common_route

_DEFAULT_SOLVER = DouglasRachford()
_TRAINING: WeakKeyDictionary[DouglasRachford, Tally] = WeakKeyDictionary()


@eager
def solve(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    lam_ratio: Any = None,
    loss: str | Loss = "ls",
    penalty: str | Penalty = "l1",
    constraints: Any = "zero-sum",
    covariates: Any = None,
    offset: Any = None,
    intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
    class_weight: str | None = None,
    scale_groups: Any = None,
    solver: DouglasRachford | None = None,
    backward: str = "implicit",
    warm_start: Fit | None = None,
    on_failure: str = "warn",
) -> Fit:
    """Fit a log-contrast model, or a batch of them, exactly and differentiably.

    With ``r = X b + b0 + Z a + offset - y`` and weights w that sum to 1::

        minimise    sum_i w_i sigma_g(i) phi(r_i / sigma_g(i)) + lam Psi(b)
        subject to  C' b = 0,  sigma >= 0

    Leading dimensions (...) broadcast. The work is done in float64, and the result has the inputs' dtype
    and device. pandas objects are matched by their ids and names.

    Args:
        X: (..., n, p), log-transformed parts; see `clr`.
        y: (..., n), the response; 0 or 1 for two classes. See also `Multinomial`, `MultiTask` and `Survival`.
            In a frame with a column for each of several outcomes, NaN is a gap, and gets a weight of 0.
        lam: A number or (...). None means `theoretical_lambda` for the samples that have weight.
        lam_ratio: In place of `lam`, a share of each member's own `lambda_max`, differentiably.
        loss: "ls", "huber", "logistic", "squared-hinge", "huberized-hinge", "multinomial", "poisson", "cox",
            or a `Loss`.
        penalty: "l1", "ridge", "group" (each part across the classes or the outcomes), or a `Penalty`. Add
            `Bounds` to bound the coefficients.
        constraints: "zero-sum", None, or C of shape (..., p, K), which may be redundant.
        covariates: Z, (..., n, q), neither penalised nor constrained.
        offset: (..., n), or (..., n, K) for K classes, added to the predictions. For counts it is the log of
            the exposure. Another model's predictions shrink this one towards it.
        intercept: Whether to fit b0. Cox's model has none.
        standardize: Whether the penalty acts on ``sd * b``, with sd the standard deviations of X's columns
            under each member's own weights. `coef` keeps X's units.
        sample_weight: (..., n), 0 or more. A weight of 0 removes a sample, whatever it holds.
        class_weight: "balanced" gives each class the same total weight, in each member.
        scale_groups: (n,) labels; each gets its own scale, in sorted order.
        solver: A `DouglasRachford` with other settings than the defaults.
        backward: "implicit" differentiates the solution; "unroll" differentiates the iterations.
        warm_start: An earlier fit with the same sizes, whose batch broadcasts to this one.
        on_failure: What to do about members that do not converge: "warn", "raise", or "mask". A mask
            also covers non-finite data, and gives such members zeros and no gradient.
    """
    method = read_method(solver, backward, on_failure)
    check_warm_start(warm_start)
    problem = read_problem(
        X,
        y,
        lam,
        lam_ratio=lam_ratio,
        loss=loss,
        penalty=penalty,
        constraints=constraints,
        covariates=covariates,
        offset=offset,
        intercept=intercept,
        standardize=standardize,
        sample_weight=sample_weight,
        class_weight=class_weight,
        scale_groups=scale_groups,
        masks=on_failure == "mask",
        memory=method.solver.memory,
    )
    is_default = lam is None and lam_ratio is None
    # A batch, or a fit that wants gradients, is a step of training, where lambda_0 is only a start.
    if is_default and not (problem.layout.shape or is_quiet() or wants_derivatives(problem)):
        remedy = "Pass standardize=True, or a lam from null_lambda or cross_validate."
        warn_if_lambda_0_misleads(problem.spread_against_lambda_0(), remedy)
    fit = solve_problem(problem, method, warm_start, Preparation._behind(X))
    # In a training loop, a solver with a cap would warn in every step.
    is_training = solver is not None and fit.coef.requires_grad
    check_convergence(fit, method, _TRAINING.setdefault(method.solver, Tally()) if is_training else None)
    return fit


def read_method(solver: Any, backward: str = "implicit", on_failure: str = "warn") -> Method:
    check_choice("backward", backward, ("implicit", "unroll"))
    check_choice("on_failure", on_failure, ("warn", "raise", "mask"))
    solver = _DEFAULT_SOLVER if solver is None else solver
    if not isinstance(solver, DouglasRachford):
        raise TypeError(f"solver must be a torchlc.DouglasRachford(...), not {solver!r}.")
    return Method(solver, backward == "unroll", on_failure)


def solve_problem(
    problem: Problem,
    method: Method,
    warm_start: Fit | Start | None,
    preparation: Preparation | None,
) -> Fit:
    """The fit in the problem's layout, with its names."""
    layout = problem.layout
    _warn_of_idle_steps(method)
    fields: dict[str, Any]
    if 0 in layout.shape:
        fields = layout.arranged(_empty_fields(problem))
    else:
        start = _flat_start(warm_start, problem) if isinstance(warm_start, Fit) else warm_start
        fields = fit_problem(problem, method, start)
    routes = values_of(plain(fields.pop("route")).flatten()) if "route" in fields else []
    names = problem.names
    return Fit(
        **fields,
        kind=problem.loss._outcome.kind,
        names=names.parts,
        covariate_names=names.covariates,
        preparation=preparation,
        levels=names.levels,
        route=common_route(ROUTES[code] for code in set(routes)),
        _has_offset=problem.offset is not None and bool(plain(problem.offset).any()),
        outcome_names=names.outcomes and names.outcomes * math.prod(layout.shape[:-1]),
        _scale_groups=None if problem.groups.codes is None else values_of(problem.groups.codes[0]),
    )


def check_warm_start(warm_start: Any) -> None:
    if warm_start is not None and not isinstance(warm_start, Fit):
        raise TypeError(f"warm_start must be a torchlc.Fit, not {type(warm_start).__name__}.")


def _warn_of_idle_steps(method: Method) -> None:
    for name in () if method.unrolls or not torch.is_grad_enabled() else ("gamma", "mu"):
        if getattr(getattr(method.solver, name), "requires_grad", False):
            warn(
                f"{name} requires a gradient and gets none: the solution does not depend on it, only the "
                'iterations do. Pass backward="unroll" with tol=0 to learn it, or else a plain number.',
                UserWarning,
            )


def check_convergence(fit: Fit, method: Method, training: Tally | None = None) -> None:
    """Warn or raise as `method` says. `training` is the tally of the loop that this fit is a step of."""
    report_failures(fit.converged, fit.residual, method.solver, method.on_failure, training)
    if method.solver.tol or method.unrolls or not fit.coef.requires_grad:
        return
    tally = training or Tally()
    if tally.add(fit.residual <= 1e-6, fit.residual, method.solver) and tally.n_failed_calls == 1:
        warn(
            "solver has tol=0 and stopped far from the solution, where the implicit gradient does not hold. "
            'Pass backward="unroll", or raise max_iter.',
            ConvergenceWarning,
        )


def _flat_start(fit: Fit, problem: Problem) -> Start:
    """The earlier fit as flat, detached tensors in the data's units."""
    p = problem.X.shape[-1]
    q = 0 if problem.covariates is None else problem.covariates.shape[-1]
    batch = tuple(fit.batch_shape)
    expected = (*problem.layout.shape, p * problem.n_classes, q)
    actual = (*batch, math.prod(fit.coef.shape[len(batch) :]), fit.covariate_coef.shape[-1])
    fits_batch = len(actual) <= len(expected) and all(
        a in (1, e) for a, e in zip(actual[::-1], expected[::-1], strict=False)
    )
    if actual[-2:] != expected[-2:] or not fits_batch:
        raise ValueError(
            f"warm_start must have (batch..., parts, covariates) = {expected}, but has {actual}."
        )

    def flat(tensor: Tensor, *event: int) -> Tensor:
        tensor = tensor.detach().to(problem.X).nan_to_num(0.0, 0.0, 0.0)
        if batch != problem.layout.shape:
            tensor = tensor.expand(problem.layout.shape + tensor.shape[len(batch) :])
        return tensor.reshape(len(problem), *event)

    intercept = fit.intercept.unsqueeze(-1)
    coef = flat(torch.cat([fit.coef, fit.covariate_coef, intercept], -1), problem.n_classes, p + q + 1)
    scale = flat(fit.scale, math.prod(fit.scale.shape[len(batch) :]))
    if scale.shape[1] != problem.groups.count:
        scale = scale.mean(1, keepdim=True).expand(-1, problem.groups.count)
    return Start(coef, scale, flat(fit._restart, fit._restart.shape[-1]))


def _empty_fields(problem: Problem) -> dict[str, Tensor]:
    n, p = problem.X.shape[-2:]
    # Tied to the inputs, so that backward runs and gives zeros.
    tensors = [tensor for tensor in problem.leaves() if tensor.is_floating_point()]
    zero = sum((tensor.flatten()[:0].sum() for tensor in tensors), problem.X.new_zeros(()))
    q = 0 if problem.covariates is None else problem.covariates.shape[-1]
    classes = problem.class_shape
    shapes = {
        "coef": (*classes, p),
        "covariate_coef": (*classes, q),
        "intercept": classes,
        "score": (n, *classes),
    }
    shapes |= {
        "scale": classes if problem.loss._outcome.is_many else (problem.groups.count,),
        "_restart": (0,),
        "outliers": (n,),
        "mean_shift": (n,),
    }
    fields = {name: zero.expand((0, *shapes.get(name, ()))) for name in TENSOR_FIELDS}
    return fields | {
        "outliers": fields["outliers"].bool(),
        "converged": fields["lam"].bool(),
        "n_iter": fields["lam"].long(),
    }
