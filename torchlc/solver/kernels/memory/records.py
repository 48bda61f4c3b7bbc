"""What the kernels read and write.

With K classes or outcomes (else 1), n samples, p parts and q covariates, a member has d = p + q + 1 columns,
the last being the intercept's. Variable ``k d + j`` is the coefficient of column j in class k. G counts the
scales.
"""

from typing import Any, NamedTuple

import numpy as np

# A float64, int64 or bool array in C order.
Array = Any

# The files of `losses/`. A loss is known by its position here.
LOSSES = ("regression", "logistic", "poisson", "multinomial", "cox", "multitask")
REGRESSION = LOSSES.index("regression")
MULTINOMIAL = LOSSES.index("multinomial")
COX = LOSSES.index("cox")
MULTITASK = LOSSES.index("multitask")
FAILED, UNIQUE, TIED = range(3)
# It ends a chain that is shorter than the others.
NO_MEMBER = -1
FIT, PULL_BACK, PULL_BACK_TOP = range(3)


class Data(NamedTuple):
    """A batch in the data's units. Arrays lead with the batch size, with 1 where members share them, and with
    0 where there are none. `group_of`, `first_constraint` and `scale_of` are always shared, and have
    no such dimension."""

    loss: int
    n_classes: int
    X: Array  # (n, p)
    covariates: Array  # (n, q)
    y: Array  # (n, columns), as the loss defines them
    offset: Array  # (K, n)
    weight: Array  # (n,), summing to 1
    l1: Array  # (p,)
    ridge: Array  # (p,)
    group_level: Array  # (groups,)
    group_of: Array  # (p,), each part's group
    may_rise: Array  # (p,), whether a coefficient may be above 0; none if all may do both
    may_fall: Array
    # Of the orthonormal C (p, n_constraints), each part's entries (p, width) from its first constraint on.
    # For disjoint sums the width is 1.
    constraints: Array
    first_constraint: Array  # (p,), or none if all start at 0
    n_constraints: int
    rho: Array  # Huber's knee; infinite for other losses
    scale: Array  # (G,), fixed scales; 0 for free ones
    scale_of: Array  # (n,), each sample's scale
    # For least squares: the distinct weighted products (d, d or more) of the centred columns, and
    # each member's.
    grams: Array
    gram_of: Array
    has_intercept: bool
    is_centred: bool  # whether a shift of all predictions is free


class Request(NamedTuple):
    """What to solve for. The members in a row of `chains` differ only in `lam` (B,), which falls along it."""

    chains: Array
    lam: Array
    start: Array = np.zeros((0, 0, 0))  # (K, d) coefficients for each member, or for none
    start_scale: Array = np.zeros((0, 0))
    start_duals: Array = np.zeros((0, 0))  # these begin with the scores, if the start had the same samples
    is_ratio: bool = False
    stops_at_top: bool = False
    keeps_top: bool = False  # whether a backward pass will need the empty model and its ray
    tol: float = 0.0
    max_iter: int = 0


class Solution(NamedTuple):
    """Solutions and their duals, in the data's units."""

    coef: Array  # (B, K, d)
    prediction: Array  # (B, K, n)
    score: Array  # (B, K, n)
    multiplier: Array  # (B, K, count)
    scale: Array  # (B, G)
    working_scale: Array  # (B, G): the kernels' own, which stay above 0
    lam: Array  # (B,)

    @staticmethod
    def blank(count: int, n_classes: int, d: int, n: int, n_constraints: int, n_scales: int) -> "Solution":
        return Solution(
            coef=np.zeros((count, n_classes, d)),
            prediction=np.zeros((count, n_classes, n)),
            score=np.zeros((count, n_classes, n)),
            multiplier=np.zeros((count, n_classes, n_constraints)),
            scale=np.zeros((count, n_scales)),
            working_scale=np.zeros((count, n_scales)),
            lam=np.zeros(count),
        )


class Results(NamedTuple):
    """With `lam_ratio`, `empty` is the fit at `lambda_max`, and `ray` the direction in which it leaves 0."""

    fitted: Solution
    empty: Solution
    ray: Array  # (B, K, d), with a penalty of 1
    force: Array  # (B, K, p): the penalty's subgradient
    # (B, K, d): for a variable that duplicates another, 1 more than that one's column, which has their sum.
    twin: Array
    objective: Array
    residual: Array
    n_iter: Array
    status: Array  # it starts as FAILED

    @staticmethod
    def blank(data: Data, count: int, n_fitted: int, n_empty: int) -> "Results":
        n, p = data.X.shape[1:]
        n_classes = data.n_classes
        d = p + data.covariates.shape[2] + 1
        sizes = (n_classes, d, n, data.n_constraints, data.scale.shape[1])
        return Results(
            fitted=Solution.blank(n_fitted, *sizes),
            empty=Solution.blank(n_empty, *sizes),
            ray=np.zeros((n_empty, n_classes, d)),
            force=np.zeros((n_fitted, n_classes, p)),
            twin=np.zeros((n_fitted, n_classes, d), np.int32),
            objective=np.zeros(count),
            residual=np.zeros(count),
            n_iter=np.zeros(count, np.int64),
            status=np.zeros(count, np.int64),
        )


class Adjoint(NamedTuple):
    """The cotangents of a solution, and the change of the solution that answers them."""

    on_coef: Array  # (B, K, d)
    on_scale: Array  # (B, G)
    coef: Array  # (B, K, d). It comes in with any change that is prescribed, off the support
    prediction: Array  # (B, K, n)
    slope: Array  # (B, K, n): the change of weight times score
    multiplier: Array  # (B, K, count)
    scale: Array  # (B, G)
    is_solved: Array  # (B,)

    @staticmethod
    def blank(solution: Solution) -> "Adjoint":
        return Adjoint(
            on_coef=np.zeros(solution.coef.shape),
            on_scale=np.zeros(solution.scale.shape),
            coef=np.zeros(solution.coef.shape),
            prediction=np.zeros(solution.score.shape),
            slope=np.zeros(solution.score.shape),
            multiplier=np.zeros(solution.multiplier.shape),
            scale=np.zeros(solution.scale.shape),
            is_solved=np.zeros(len(solution.lam), np.bool_),
        )


class Job(NamedTuple):
    """A `task`, with the records of all tasks. One entry point then serves them, and compiles once."""

    task: int
    request: Request
    results: Results
    adjoint: Adjoint


# These give the compiler the types, and stand in for what a task does not use.
NO_DATA = Data(
    loss=0,
    n_classes=1,
    X=np.zeros((0, 0, 0)),
    covariates=np.zeros((0, 0, 0)),
    y=np.zeros((0, 0, 0)),
    offset=np.zeros((0, 0, 0)),
    weight=np.zeros((0, 0)),
    l1=np.zeros((0, 0)),
    ridge=np.zeros((0, 0)),
    group_level=np.zeros((0, 0)),
    group_of=np.zeros(0, np.int64),
    may_rise=np.zeros((0, 0), np.bool_),
    may_fall=np.zeros((0, 0), np.bool_),
    constraints=np.zeros((0, 0, 0)),
    first_constraint=np.zeros(0, np.int64),
    n_constraints=0,
    rho=np.zeros(0),
    scale=np.zeros((0, 0)),
    scale_of=np.zeros(0, np.int64),
    grams=np.zeros((0, 0, 0)),
    gram_of=np.zeros(0, np.int64),
    has_intercept=False,
    is_centred=False,
)
NO_JOB = Job(
    task=FIT,
    request=Request(chains=np.zeros((0, 0), np.int64), lam=np.zeros(0)),
    results=Results.blank(NO_DATA, 0, 0, 0),
    adjoint=Adjoint.blank(Solution.blank(0, 0, 0, 0, 0, 0)),
)
