"""What the kernels read, write and work in. All arrays are allocated here, in NumPy.

With K classes (else 1), n samples, p parts and q covariates, a member has d = p + q + 1 columns, the last
being the intercept's. Variable ``k d + j`` is the coefficient of column j in class k.
"""

from typing import Any, NamedTuple

import numpy as np

# A float64 or int64 array in C order.
Array = Any

FAILED, UNIQUE, TIED = 0, 1, 2
# So many variables enter the factor together, which reads each column once for all of them.
BLOCK = 4
# The steps that the quasi-Newton correction remembers.
MEMORY = 8


class Data(NamedTuple):
    """A batch in the data's units. Arrays lead with the batch size, or with 1 where members share them."""

    X: Array  # (n, p)
    covariates: Array  # (n, q)
    y: Array  # (n, columns), as the loss defines them
    weight: Array  # (n,), summing to 1
    l1: Array  # (p,)
    ridge: Array  # (p,)
    constraints: Array  # (p, count), orthonormal
    rho: Array  # Huber's knee; infinite for other losses
    scale: Array  # a fixed scale; 0 for a free one
    has_intercept: bool
    is_centred: bool  # whether a shift of all predictions is free


class Request(NamedTuple):
    """What to solve for. The members in a row of `chains` differ only in `lam` (B,), which falls along it."""

    chains: Array
    lam: Array
    start: Array  # (K, d) coefficients for each member, or for none
    start_scale: Array
    start_duals: Array  # these begin with the scores, if the start was fitted to the same samples
    is_ratio: bool
    stops_at_top: bool
    tol: float
    max_iter: int


class Solution(NamedTuple):
    """Solutions and their duals, in the data's units."""

    coef: Array  # (B, K, d)
    prediction: Array  # (B, K, n)
    score: Array  # (B, K, n)
    multiplier: Array  # (B, K, count)
    scale: Array  # (B,)
    lam: Array  # (B,)
    working_scale: Array  # (B,): the kernels' own scale, which stays above 0

    @staticmethod
    def blank(count: int, n_classes: int, data: Data) -> "Solution":
        (n, p), q = data.X.shape[1:], data.covariates.shape[2]
        widths = (p + q + 1, n, n, data.constraints.shape[2])
        by_class = [np.zeros((count, n_classes, width)) for width in widths]
        return Solution(*by_class, *np.zeros((3, count)))


class Results(NamedTuple):
    """With `lam_ratio`, `empty` is the fit at `lambda_max`, and `ray` the direction in which it leaves 0."""

    fitted: Solution
    empty: Solution
    ray: Array  # (B, K, d), with a weighted L1 norm of 1
    force: Array  # (B, K, p): the penalty's subgradient
    objective: Array
    residual: Array
    n_iter: Array
    status: Array


class Adjoint(NamedTuple):
    """The cotangents of a solution, and the change of the solution that answers them."""

    on_coef: Array  # (B, K, d)
    on_scale: Array  # (B,)
    coef: Array  # (B, K, d). It comes in with any change that is prescribed, off the support
    prediction: Array  # (B, K, n)
    slope: Array  # (B, K, n): the change of weight times score
    multiplier: Array  # (B, K, count)
    scale: Array  # (B,)
    is_solved: Array  # (B,)

    @staticmethod
    def blank(solution: Solution) -> "Adjoint":
        like = (solution.coef, solution.scale, *solution[:5])
        return Adjoint(*(np.zeros(array.shape) for array in like), np.zeros(len(solution.lam), np.bool_))  # type: ignore[call-arg]


class Regression(NamedTuple):
    """Least squares and Huber. y has one column."""

    values: Array


class Logistic(NamedTuple):
    """y has one column of 0 and 1."""

    signs: Array


class Poisson(NamedTuple):
    """y has the counts and the offsets."""

    offsets: Array


class Multinomial(NamedTuple):
    """y has each class's probability."""

    sums: Array


class ByPart(NamedTuple):
    """The multinomial loss under the "group" penalty, with the workspace of the kernels in `by_part`."""

    sums: Array
    # By place in the list of columns.
    column: Array
    bound: Array  # the penalty's level
    radius: Array
    bend: Array  # the penalty's curvature across a part's direction
    softness: Array  # the preconditioner's inverse there
    along: Array
    constraint: Array  # (count, d)
    # By class and place.
    x: Array
    unit: Array  # each part's direction
    ahead: Array
    trial: Array
    move: Array
    residual: Array
    descent: Array
    search: Array
    image: Array
    pull: Array
    # By multiplier, and one more.
    matrix: Array
    entries: Array
    points: Array

    @staticmethod
    def blank(n: int, d: int, n_classes: int, n_constraints: int) -> "ByPart":
        size = n_classes * n_constraints + 1
        by_place = [np.empty(d, np.int64), *np.zeros((5, d)), np.zeros((n_constraints, d))]
        by_multiplier = [np.zeros((size, size)), np.zeros(size), np.zeros((4, size))]
        return ByPart(np.empty(n), *by_place, *np.zeros((10, n_classes, d)), *by_multiplier)


class Cox(NamedTuple):
    """y has the columns `event`, `share`, `fraction`, `slot` and `last` of `CoxTerm` and its `RiskSets`."""

    share: Array
    fraction: Array
    slot: Array
    last: Array
    risk: Array
    pooled: Array
    frozen_risk: Array
    frozen_pooled: Array
    values: Array
    by_slot: Array
    tied: Array
    tree: Array

    @staticmethod
    def blank(n: int) -> "Cox":
        share, fraction, *floats = np.empty((9, n))
        slot, last = np.empty((2, n), np.int64)
        return Cox(share, fraction, slot, last, *floats, np.empty(2 * n))  # type: ignore[call-arg]


LOSSES = (Regression, Logistic, Poisson, Multinomial, ByPart, Cox)

_COUNTS = (
    "member",
    "size",  # of the support
    "n_unpenalised",  # these lead the support
    "n_screened",
    "n_loaded",  # columns
    "n_pairs",  # of the quasi-Newton memory
    "n_steps",
    "max_steps",
    "age",  # steps since the Hessian was frozen
)
_FLAGS = (
    "has_ridge",
    "may_be_wide",
    "is_wide",  # whether the system is solved by conjugate gradients, and has no factor
    "is_quadratic",  # piece by piece, as Huber's loss is
    "has_free_scale",
    "interpolates",
    "is_scanned",  # whether the screened gradients are those of the present point
    "has_schur",
)
_NUMBERS = (
    "tol",
    "centre",  # of y
    "spread",  # of y
    "lam",
    "scale",  # the loss is multiplied by this, which leaves least squares a curvature of 1
    "level",  # lam times scale
    "rho",
    "knee",  # rho times scale
    "mean_l1",
    "mean_ridge",
    "stiffness",  # the Hessian's typical diagonal entry
    "frozen_level",
    "dual_size",
    "error",  # on the support
    "violation",  # off the support
    "scale_error",
)
STATE = np.dtype(
    [(name, np.int64) for name in _COUNTS]
    + [(name, np.float64) for name in _NUMBERS]
    + [(name, np.bool_) for name in _FLAGS],
    align=True,
)


class Work(NamedTuple):
    """One thread's workspace, in standard units."""

    data: Data
    loss: Any
    state: Any
    stop: Array  # set from outside to end the work
    # By column: the design. A column is standardised into a row of `columns` when it is first needed.
    mean: Array
    unit: Array
    l1: Array
    ridge: Array
    slot: Array
    constraint: Array  # (count, d)
    columns: Array  # (d, n)
    # By sample, (K, n) but for the weights.
    weight: Array
    y: Array
    shift: Array
    prediction: Array
    score: Array
    slope: Array
    curvature: Array
    origin: Array
    origin_slope: Array
    target: Array
    direction: Array
    curved: Array  # (BLOCK, K, n)
    # By variable.
    x: Array
    sign: Array
    gradient: Array
    residual: Array
    model: Array
    before: Array
    residual_before: Array
    diagonal: Array
    empty_x: Array
    empty_gradient: Array
    priority: Array
    ray: Array
    is_active: Array
    is_screened: Array
    # Lists of variables, and vectors by place in the support.
    support: Array
    screened: Array
    listed: Array
    moved: Array
    move: Array
    search: Array  # (4, K d), for conjugate gradients
    # By constraint and class.
    multiplier: Array
    change: Array
    gap: Array
    multiplier_before: Array
    total_change: Array
    # The factorised system.
    root: Array
    border: Array
    schur: Array
    entries: Array
    pair_moves: Array
    pair_changes: Array
    pair_factors: Array


def largest_factor(data: Data, kind: type, n_classes: int) -> tuple[int, bool]:
    """The largest support that is factorised, and whether a larger one goes to conjugate gradients."""
    (n, p), q = data.X.shape[1:], data.covariates.shape[2]
    n_variables = n_classes * (p + q + 1)
    if kind is ByPart:
        return n_classes * (q + 1), False
    if not data.ridge.any():
        # More variables than rows and constraints are dependent; a swap needs a few places beyond that.
        return min(n_variables, n_classes * (n + data.constraints.shape[2]) + BLOCK), False
    if not data.ridge.all():
        return n_variables, False
    return min(n_variables, max(2 * n, 64) + n_classes * (q + 1)), True


def workspace(data: Data, kind: type, n_classes: int, room: int, may_be_wide: bool, stop: Array) -> Work:
    """`room` is the largest support to factorise. Pages that are never touched cost no memory."""
    (n, p), q, n_constraints = data.X.shape[1:], data.covariates.shape[2], data.constraints.shape[2]
    d = p + q + 1
    n_variables, n_multipliers = n_classes * d, n_classes * n_constraints
    longest = n_variables if may_be_wide else room
    state = np.zeros(1, STATE)[0]
    state["may_be_wide"] = may_be_wide
    if kind is ByPart:
        loss: Any = ByPart.blank(n, d, n_classes, n_constraints)
    else:
        loss = Cox.blank(n) if kind is Cox else kind(np.empty(n))
    by_column = [*np.zeros((4, d)), np.empty(d, np.int64), np.zeros((n_constraints, d)), np.empty((d, n))]
    by_sample = [np.empty(n), *np.zeros((10, n_classes, n)), np.zeros((BLOCK, n_classes, n))]
    by_variable = [*np.zeros((12, n_variables)), *np.zeros((2, n_variables), np.bool_)]
    lists = [*np.empty((4, n_variables), np.int64), np.empty(n_variables), np.empty((4, longest))]
    system = [
        np.empty((room, room)),
        np.empty((n_multipliers, longest)),
        np.empty((n_multipliers, n_multipliers)),
        np.empty((BLOCK, room + 1)),
        np.empty((MEMORY, room + n_multipliers)),
        np.empty((MEMORY, room)),
        np.empty((2, MEMORY)),
    ]
    fields = [*by_column, *by_sample, *by_variable, *lists, *np.zeros((5, n_multipliers)), *system]
    return Work(data, loss, state, stop, *fields)
