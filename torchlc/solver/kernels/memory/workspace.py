"""One thread's workspace, in standard units. Each array is declared with the names of its `Sizes`.

A list of variables, such as the support, fills the first *places* of its array. The kernels get `Work` by
reference, so they can assign to its numbers, which start afresh with each call.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .allocation import empty, padded_rows, zeros
from .records import NO_DATA, Array, Data
from .sizes import TOGETHER

# For a type checker the records are as the kernels see them, with numbers that can be assigned to.
if TYPE_CHECKING:

    class Record:
        def __init__(self, **fields: Any) -> None: ...
else:
    Record = NamedTuple

# The steps that the quasi-Newton correction remembers.
MEMORY = 8
# The passes over the table that are remembered.
PASSES = 5


class Semidefinite(Record):
    matrix: Array
    rows: Array  # by places: those whose diagonal entry is above 0
    root: Array  # by pivots and places
    order: Array  # by pivots: their places
    left: Array  # by places: what the pivots leave of the diagonal
    gathered: Array  # by places: a vector
    halfway: Array  # by pivots: a vector between the two solves
    size: int = 0
    rank: int = 0


def _semidefinite(size: str) -> Semidefinite:
    return Semidefinite(
        matrix=empty(size, size),
        rows=empty(size, dtype=np.int64),
        root=empty(size, size),
        order=empty(size, dtype=np.int64),
        left=empty(size),
        gathered=empty(size),
        halfway=empty(size),
    )


class Design(Record):
    weight: Array = zeros("n")
    mean: Array = zeros("columns")
    unit: Array = zeros("columns")
    norm: Array = zeros("columns")  # a part's weighted root mean square, or a little more
    constraint: Array = zeros("columns", "width")
    first_constraint: Array = zeros("columns", dtype=np.int64)
    # A column is standardised into a row of `columns` when it is first needed.
    slot: Array = empty("columns", dtype=np.int64)
    columns: Array = padded_rows("columns", "n")  # by slots
    rough_columns: Array = padded_rows("grouped_columns", "n", dtype=np.float32)  # the same
    energy: Array = empty("columns")  # by slots: the weighted mean square
    column_of: Array = empty("variables", dtype=np.int64)
    class_of: Array = empty("variables", dtype=np.int64)
    member: int = -1
    n_loaded: int = 0
    gram: int = -1  # the member's place in `data.grams`


class Response(Record):
    y: Array = zeros("classes", "n")
    moments: Array = empty("columns")  # their weighted products with y, beside a Gram matrix
    sums: Array = empty("n")  # over the classes
    unordered: Array = empty("n")  # values of which a median is taken
    centre: float = 0.0
    log_shift: float = 0.0  # for counts: what a prediction lacks of the log of its mean
    spread: float = 1.0
    rho: float = 0.0
    is_quadratic: bool = False  # piece by piece, as Huber's loss is


class Outcomes(Record):
    """For several outcomes; see `losses/multitask.py`."""

    emphasis: Array = empty("outcomes", "n")  # a sample's weight in an outcome over its own, and 0 at a gap
    shift: Array = empty("outcomes", "n")  # what the method of multipliers adds to the residuals
    radial: Array = empty("outcomes", "n")  # the frozen direction in which a norm has no curvature
    least: Array = empty("outcomes")  # the width below which a norm is smoothed, or a fixed scale
    width: Array = empty("outcomes")  # what divides the residuals now
    is_free: Array = empty("outcomes", dtype=np.bool_)


class RiskSets(Record):
    """For Cox, by sample. `share`, `fraction`, `slot` and `last` are those of `CoxTerm` and its
    `RiskSets`."""

    share: Array = empty("at_risk")
    fraction: Array = empty("at_risk")
    slot: Array = empty("at_risk", dtype=np.int64)
    last: Array = empty("at_risk", dtype=np.int64)
    risk: Array = empty("at_risk")
    pooled: Array = empty("at_risk")
    frozen_risk: Array = empty("at_risk")
    frozen_pooled: Array = empty("at_risk")
    summands: Array = empty("at_risk")
    by_slot: Array = empty("at_risk")
    tied: Array = empty("at_risk")
    tree: Array = empty("tree")


class Scales(Record):
    """The loss is multiplied by `reference`, the largest scale, which leaves least squares a curvature of
    1."""

    own: Array = zeros("scales")
    share: Array = zeros("scales")  # their samples' weight
    energy: Array = zeros("scales")  # their scores' mean square
    interpolates: Array = zeros("scales", dtype=np.bool_)  # whether the true one is 0
    sharpness: Array = empty("n")  # the reference over the sample's own scale
    shift: Array = zeros("n")  # added to the scores, where the fit interpolates
    reference: float = 1.0
    knee: float = 0.0  # rho times the reference
    are_free: bool = False
    n_interpolating: int = 0


class ScaleSearch(Record):
    ratio: Array = empty("scales")  # the next over the present
    last_ratio: Array = empty("scales")
    radius: Array = empty("scales")  # the bound on the log of a ratio
    tries: Array = empty("scales", dtype=np.int64)  # how often each may still be taken for 0
    force: Array = empty("variables")  # the part of the gradient that a scale divides
    base: Array = empty("scales", "n")  # the part of the scores that it divides
    expected: Array = empty("n")  # the scores at the next scales


class Penalty(Record):
    l1: Array = zeros("columns")
    ridge: Array = zeros("columns")
    group_of: Array = empty("columns", dtype=np.int64)  # -1 for none
    group_level: Array = zeros("groups")
    way: Array = zeros("columns")  # 1 or -1 where a bound of 0 allows only that sign
    is_barred: Array = zeros("columns", dtype=np.bool_)  # held at 0
    has_sign: Array = zeros("columns", dtype=np.bool_)  # whether L1 or a bound puts a kink at 0
    n_open: int = 0  # the parts that are not barred
    has_ways: bool = False
    lam: float = 0.0
    level: float = 0.0  # lam times the reference scale
    mean_kink: float = 0.0  # of the L1 weights, and of the groups'
    mean_ridge: float = 0.0
    group_size: int = 1  # the mean count of a group's variables


class Point(Record):
    x: Array = zeros("variables")
    sign: Array = zeros("variables")  # 0 without an L1 term
    gradient: Array = zeros("variables")  # the loss's
    residual: Array = zeros("variables")  # the optimality condition's
    multiplier: Array = zeros("multipliers")
    gap: Array = zeros("multipliers")  # C'x
    radius: Array = zeros("groups")  # their norms
    prediction: Array = zeros("classes", "n")
    score: Array = zeros("classes", "n")  # the slope of each one's loss
    slope: Array = zeros("classes", "n")  # weight times score


class Support(Record):
    variables: Array = empty("variables", dtype=np.int64)  # by places
    is_active: Array = zeros("variables", dtype=np.bool_)
    values: Array = empty("variables")  # by places: x there
    size: int = 0
    n_unpenalised: int = 0  # these come first


class Screen(Record):
    """The parts that are likely to enter. Only they are watched between passes over the table."""

    variables: Array = empty("variables", dtype=np.int64)  # by places
    is_screened: Array = zeros("variables", dtype=np.bool_)
    excess: Array = zeros("variables")  # how much of the gradient the penalty cannot balance
    priority: Array = zeros("variables")  # about the level at which each would enter
    waiting: Array = empty("variables", dtype=np.int64)  # by places: variables outside the support
    products: Array = zeros("variables")  # by places: gradients on their way to `point.gradient`
    unordered: Array = empty("variables")  # by places: values of which one is selected by rank
    squares: Array = zeros("groups")  # of the gradient beyond the L1 term
    candidates: Array = empty("variables", dtype=np.int64)  # by places: for the next screen
    wanted: Array = empty("variables", dtype=np.int64)  # by places: those whose gradients are due
    n_candidates: int = 0
    reach: float = 0.0  # the least priority that was screened, over the level
    size: int = 0
    is_current: bool = False  # whether its gradients are those of the present point
    has_all: bool = False  # whether all other gradients are too


class Passes(Record):
    """The last passes over the table. Their slopes are divided by the roots of the weights."""

    slopes: Array = empty(PASSES, "samples_by_class")
    products: Array = empty(PASSES, "variables")
    basis: Array = empty(PASSES, "samples_by_class")  # orthonormal, of the slopes' span
    mix: Array = empty(PASSES, PASSES)  # how the slopes make it
    shares: Array = empty(PASSES)  # how they make the present slope, but for its
    rest: Array = empty("samples_by_class")
    inverse_root: Array = empty("n")  # of the weights
    doubt: Array = zeros("classes")  # the most that an estimated gradient is off, over its column's norm
    count: int = 0


class Basis(Record):
    """That of the simplex method. Its members are columns, and after those the slacks of the equations."""

    inverse: Array = padded_rows("basis", "basis")  # by equations and places
    members: Array = empty("basis", dtype=np.int64)  # by places
    values: Array = empty("basis")  # by places
    signs: Array = empty("basis")  # by places; 0 for what has no cost, or must stay 0
    direction: Array = empty("basis")  # by places: the inverse times a column
    prices: Array = empty("basis")  # by equations: the duals
    row: Array = empty("basis")  # by equations: that of the inverse at the last pivot
    right_side: Array = empty("basis")  # by equations
    place_of: Array = empty("columns_and_slacks", dtype=np.int64)  # -1 outside the basis
    cost: Array = empty("columns_and_slacks")
    pull: Array = empty("columns_and_slacks")  # the product with the prices
    edge: Array = empty("columns_and_slacks")  # an estimate of its edge's squared length
    is_near: bool = False  # whether it belongs to the last solution of this chain
    is_tried: bool = False  # at this lambda
    n_misses: int = 0  # how often it was tried in this chain where the scale was not 0
    is_wanted: bool = False  # by the active-set method


class Hessian(Record):
    """That of the objective where it was last frozen."""

    curvature: Array = zeros("classes", "n")  # as the loss defines it
    bend: Array = zeros("groups")  # the norm's curvature across its direction
    direction: Array = zeros("variables")  # x over its group's norm
    along: Array = zeros("groups")  # a vector's component in that direction
    moved: Array = zeros("classes", "n")  # a change of the predictions
    curved: Array = zeros(TOGETHER, "classes", "n")  # the Hessian times such changes
    stiffness: float = 1.0  # a typical diagonal entry
    level: float = 0.0
    damping: float = 0.0
    age: int = 0  # steps since then


class Factor(Record):
    root: Array = padded_rows("room", "room")
    diagonal: Array = zeros("variables")  # the matrix's
    border: Array = empty("multipliers", "room")  # the constraints, solved by the root
    schur: Semidefinite = _semidefinite("multipliers")
    entries: Array = padded_rows(TOGETHER, "room_and_one")  # by places: of the variables that enter
    rank_one: Array = empty("room")  # by places: a sample that crosses the knee
    extra: Array = zeros("multipliers")  # its border
    change: Array = zeros("multipliers")  # what the last solve found
    hand_over: int = 0  # the size of a support beyond which the proximal solver takes it
    has_schur: bool = False
    is_used: bool = True


class Block(Record):
    columns: Array = empty("columns", dtype=np.int64)  # by its places
    slot: Array = empty("columns", dtype=np.int64)  # by its places: the rows of `design.columns`
    place_of: Array = empty("columns", dtype=np.int64)
    entry: Array = empty("variables", dtype=np.int64)  # by places in the list that it was made from
    mask: Array = empty("variables")  # by entries: 1 for those of that list
    constraint: Array = empty("constraints", "columns")  # by its places
    group: Array = empty("columns", dtype=np.int64)  # by its places
    sums: Array = zeros("columns")  # by its places
    totals: Array = empty("groups_and_one")
    pulls: Array = empty("groups", "multipliers")
    size: int = 0


class Conjugate(Record):
    """On the block. The penalty's Hessian is ``diagonal + unbend direction direction'`` in each group, and
    the preconditioner's inverse is ``inverse + stretch softened softened'``."""

    diagonal: Array = empty("columns")  # by places
    unbend: Array = empty("columns")  # by places
    direction: Array = empty("variables")  # by entries
    inverse: Array = empty("columns")  # by places
    stretch: Array = empty("columns")  # by places
    softened: Array = empty("variables")  # by entries
    move: Array = empty("variables")  # by entries
    residual: Array = empty("variables")  # by entries
    descent: Array = empty("variables")  # by entries
    search: Array = empty("variables")  # by entries
    image: Array = empty("variables")  # by entries: a product with a matrix
    by_place: Array = empty("room")  # by places in the support: a vector for the factor
    change: Array = zeros("multipliers")
    rough_values: Array = empty("variables", dtype=np.float32)  # by entries
    rough_rows: Array = empty("classes", "n", dtype=np.float32)
    is_rough: bool = False  # whether the last solve took the columns in float32
    n_steps: int = 0  # of the last solve
    hardness: float = 0.0  # the steps that a solve without a factor has lately taken


class Step(Record):
    variables: Array = empty("variables", dtype=np.int64)  # by places: those that it may move
    move: Array = empty("variables")  # by places in the support
    model: Array = zeros("variables")  # the gradient of the quadratic model
    is_leaving: Array = zeros("variables", dtype=np.bool_)  # by places in the support
    x_before: Array = zeros("variables")
    residual_before: Array = zeros("variables")
    multiplier_before: Array = zeros("multipliers")
    origin: Array = zeros("classes", "n")  # the predictions before
    origin_slope: Array = zeros("classes", "n")
    target: Array = zeros("classes", "n")  # the predictions after the whole step
    norms: Array = zeros(3, "groups")  # x'x, x'move and move'move, before it
    size: int = 0


class Descent(Record):
    """What the active-set method remembers from one step to the next."""

    length: float = 1.0  # of the last step
    last_error: float = 0.0  # before it
    is_plain: bool = False  # whether it left the support as it was
    may_look: bool = False  # whether the gradients show which variables want in
    looked_at: float = 0.0  # the error when they were last asked
    n_pivots: int = 0  # steps at this lambda in which the problem was nearly linear
    n_stalls: int = 0  # steps in a row after which all that entered had left again


class Secants(Record):
    moves: Array = empty(MEMORY, "room_and_multipliers")
    changes: Array = empty(MEMORY, "room")  # of the residual
    products: Array = empty(MEMORY)  # of those two
    shares: Array = empty(MEMORY)
    count: int = 0


class Approach(Record):
    """For proximal gradient steps on the block. Each starts `ahead` of x, and ends at `trial`."""

    l1: Array = empty("columns")  # by places
    ridge: Array = empty("columns")  # by places
    bound: Array = empty("columns")  # by places: the level of its group
    shares: Array = empty("columns")  # by places: what that leaves of it
    turns: Array = empty("columns")  # by places: the rest, over the group's squared norm
    start: Array = empty("variables")  # by entries: the gradient step, without the multiplier's part
    kept: Array = empty("variables")  # by entries: what the L1 term leaves of it
    x: Array = empty("variables")  # by entries
    ahead: Array = empty("variables")  # by entries
    gradient: Array = empty("variables")  # by entries
    trial: Array = empty("variables")  # by entries
    move: Array = empty("variables")  # by entries
    prediction: Array = empty("classes", "n")
    ahead_prediction: Array = empty("classes", "n")
    ahead_slope: Array = empty("classes", "n")
    multiplier: Array = empty("multipliers")  # before Newton's change of it
    change: Array = empty("multipliers")
    largest_ridge: float = 0.0


class Trend(Record):
    """On a path: the solution before the present one."""

    priority: Array = zeros("variables")
    lam: float = 0.0
    level: float = 0.0
    scale: float = 1.0


class Top(Record):
    """For `lambda_max`."""

    empty_x: Array = empty("variables")
    empty_gradient: Array = empty("variables")
    ray: Array = zeros("variables")


class Changes(Record):
    """For the backward pass: how a solution answers a cotangent."""

    cotangent: Array = empty("variables")  # by places
    x: Array = empty("variables")
    prescribed: Array = zeros("classes", "n")  # the predictions of the change that is given
    prediction: Array = zeros("classes", "n")
    held: Array = zeros("n")  # the shifts that hold the predictions of inliers at a scale of 0
    rows: Array = zeros("classes", "n")  # the change of the loss's input
    scale: Array = zeros("scales")  # relative
    # The answers to a change of each scale by -1.
    move_by_scale: Array = empty("scales", "variables")
    multiplier_by_scale: Array = empty("scales", "multipliers")
    prediction_by_scale: Array = empty("scales", "n")
    rows_by_scale: Array = empty("scales", "n")
    coupling: Semidefinite = _semidefinite("scales")


class Status(Record):
    stop: Array = zeros(1, dtype=np.bool_)  # set from outside to end the work
    is_proximal: bool = False  # whether the solver is that of `groups`
    tol: float = 0.0
    n_steps: int = 0
    max_steps: int = 0
    dual_size: float = 1.0
    error: float = 0.0  # on the support
    violation: float = 0.0  # off the support
    scale_error: float = 0.0


class Work(Record):
    data: Data = NO_DATA
    design: Design = Design()
    response: Response = Response()
    outcomes: Outcomes = Outcomes()
    risk_sets: RiskSets = RiskSets()
    scales: Scales = Scales()
    scale_search: ScaleSearch = ScaleSearch()
    penalty: Penalty = Penalty()
    point: Point = Point()
    support: Support = Support()
    screen: Screen = Screen()
    passes: Passes = Passes()
    basis: Basis = Basis()
    hessian: Hessian = Hessian()
    factor: Factor = Factor()
    block: Block = Block()
    conjugate: Conjugate = Conjugate()
    step: Step = Step()
    descent: Descent = Descent()
    secants: Secants = Secants()
    approach: Approach = Approach()
    trend: Trend = Trend()
    top: Top = Top()
    changes: Changes = Changes()
    status: Status = Status()
