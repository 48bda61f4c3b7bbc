"""One thread's workspace, in standard units. All arrays are allocated here, in NumPy.

A comment gives what an array runs over: columns, variables, samples (K, n), groups, scales, multipliers (one
for each class and constraint), or places in a list. The kernels get `Work` by reference, so they can assign
to its numbers, which start afresh with each call.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .records import COX, Array, Data
from .runtime.alignment import aligned_rows, aligned_zeros

# For a type checker the records are as the kernels see them, with numbers that can be assigned to.
if TYPE_CHECKING:

    class Record:
        def __init__(self, **fields: Any) -> None: ...
else:
    Record = NamedTuple

# So many variables enter the factor together, which reads each column once for all of them.
TOGETHER = 12
# The steps that the quasi-Newton correction remembers.
MEMORY = 8
# A factor of this size takes half a gigabyte.
_LARGEST_FACTOR = 8192
# With so many classes, the factors of the active-set method soon cost more than all proximal steps.
_MANY_CLASSES = 10


class Semidefinite(Record):
    matrix: Array
    root: Array  # by pivots
    order: Array  # pivots: their rows
    left: Array  # what the pivots leave of the diagonal
    halfway: Array  # pivots: a vector between the two solves
    rank: int = 0


class Design(Record):
    weight: Array  # n
    mean: Array  # columns
    unit: Array  # columns
    constraint: Array  # constraints by columns
    # A column is standardised into a row of `columns` when it is first needed.
    slot: Array  # columns
    columns: Array  # slots by n, and some padding
    energy: Array  # slots: the weighted mean square
    column_of: Array  # variables
    class_of: Array  # variables
    member: int = -1
    n_loaded: int = 0
    gram: int = -1  # the member's place in `data.grams`


class Response(Record):
    y: Array  # samples
    offset: Array  # samples
    moments: Array  # columns: their weighted products with y, beside a Gram matrix
    sums: Array  # n: over the classes
    unordered: Array  # n: values of which a median is taken
    centre: float = 0.0
    spread: float = 1.0
    rho: float = 0.0
    is_quadratic: bool = False  # piece by piece, as Huber's loss is


class RiskSets(Record):
    """For Cox, by sample. `share`, `fraction`, `slot` and `last` are those of `CoxTerm` and its
    `RiskSets`."""

    share: Array
    fraction: Array
    slot: Array
    last: Array
    risk: Array
    pooled: Array
    frozen_risk: Array
    frozen_pooled: Array
    summands: Array
    by_slot: Array
    tied: Array
    tree: Array


class Scales(Record):
    """The loss is multiplied by `reference`, the largest scale, which leaves least squares a curvature of
    1."""

    own: Array  # scales
    share: Array  # scales: their samples' weight
    energy: Array  # scales: their scores' mean square
    interpolates: Array  # scales: whether the true one is 0
    sharpness: Array  # n: the reference over the sample's own scale
    shift: Array  # n: added to the scores, where the fit interpolates
    reference: float = 1.0
    knee: float = 0.0  # rho times the reference
    are_free: bool = False
    n_interpolating: int = 0


class ScaleSearch(Record):
    ratio: Array  # scales: the next over the present
    last_ratio: Array  # scales
    radius: Array  # scales: the bound on the log of a ratio
    tries: Array  # scales: how often each may still be taken for 0
    force: Array  # variables: the part of the gradient that a scale divides
    base: Array  # scales by n: the part of the scores that it divides
    expected: Array  # n: the scores at the next scales


class Penalty(Record):
    l1: Array  # columns
    ridge: Array  # columns
    group_of: Array  # columns; -1 for none
    group_level: Array  # groups
    lam: float = 0.0
    level: float = 0.0  # lam times the reference scale
    mean_kink: float = 0.0  # of the L1 weights, and of the groups'
    mean_ridge: float = 0.0
    group_size: int = 1  # the mean count of a group's variables


class Point(Record):
    x: Array  # variables
    sign: Array  # variables; 0 without an L1 term
    gradient: Array  # variables: the loss's
    residual: Array  # variables: the optimality condition's
    multiplier: Array  # multipliers
    gap: Array  # multipliers: C'x
    radius: Array  # groups: their norms
    prediction: Array  # samples
    score: Array  # samples: the slope of each one's loss
    slope: Array  # samples: weight times score


class Support(Record):
    variables: Array  # places
    is_active: Array  # variables
    values: Array  # places: x there
    size: int = 0
    n_unpenalised: int = 0  # these come first


class Screen(Record):
    """The parts that are likely to enter. Only they are watched between passes over the table."""

    variables: Array  # places
    is_screened: Array  # variables
    excess: Array  # variables: how much of the gradient the penalty cannot balance
    priority: Array  # variables: about the level at which each would enter
    waiting: Array  # places: variables outside the support
    products: Array  # places: gradients on their way to `point.gradient`
    unordered: Array  # places: values of which one is selected by rank
    squares: Array  # groups: of the gradient beyond the L1 term
    size: int = 0
    is_current: bool = False  # whether its gradients are those of the present point
    has_all: bool = False  # whether all other gradients are too


class Hessian(Record):
    """That of the objective where it was last frozen."""

    curvature: Array  # samples: as the loss defines it
    bend: Array  # groups: the norm's curvature across its direction
    direction: Array  # variables: x over its group's norm
    along: Array  # groups: a vector's component in that direction
    moved: Array  # samples: a change of the predictions
    curved: Array  # TOGETHER by samples: the Hessian times such changes
    stiffness: float = 1.0  # a typical diagonal entry
    level: float = 0.0
    damping: float = 0.0
    age: int = 0  # steps since then


class Factor(Record):
    root: Array  # places by places
    diagonal: Array  # variables: the matrix's
    border: Array  # multipliers by places: the constraints, solved by the root
    schur: Semidefinite  # multipliers
    entries: Array  # TOGETHER by places: of the variables that enter
    rank_one: Array  # places: a sample that crosses the knee
    extra: Array  # multipliers: its border
    change: Array  # multipliers: what the last solve found
    hand_over: int  # the size of a support beyond which the proximal solver takes it
    has_schur: bool = False
    is_used: bool = True


class Block(Record):
    columns: Array  # its places
    slot: Array  # its places: the rows of `design.columns`
    place_of: Array  # columns
    entry: Array  # places in the list that it was made from
    mask: Array  # entries: 1 for those of that list
    constraint: Array  # constraints by its places
    group: Array  # its places
    sums: Array  # its places
    totals: Array  # groups, and one more
    pulls: Array  # groups by multipliers
    size: int = 0


class Conjugate(Record):
    """On the block. The penalty's Hessian is ``diagonal + unbend direction direction'`` in each group, and
    the preconditioner's inverse is ``inverse + stretch softened softened'``."""

    diagonal: Array  # places
    unbend: Array  # places
    direction: Array  # entries
    inverse: Array  # places
    stretch: Array  # places
    softened: Array  # entries
    move: Array  # entries
    residual: Array  # entries
    descent: Array  # entries
    search: Array  # entries
    image: Array  # entries: a product with a matrix
    by_place: Array  # places in the support: a vector for the factor
    change: Array  # multipliers
    n_steps: int = 0  # of the last solve
    hardness: float = 0.0  # the steps that a solve without a factor has lately taken


class Step(Record):
    variables: Array  # places: those that it may move
    move: Array  # places in the support
    model: Array  # variables: the gradient of the quadratic model
    is_leaving: Array  # places in the support
    x_before: Array  # variables
    residual_before: Array  # variables
    multiplier_before: Array  # multipliers
    origin: Array  # samples: the predictions before
    origin_slope: Array  # samples
    target: Array  # samples: the predictions after the whole step
    norms: Array  # 3 by groups: x'x, x'move and move'move, before it
    size: int = 0


class Secants(Record):
    moves: Array  # MEMORY by places and multipliers
    changes: Array  # MEMORY by places: of the residual
    products: Array  # MEMORY: of those two
    shares: Array  # MEMORY
    count: int = 0


class Approach(Record):
    """For proximal gradient steps on the block. Each starts `ahead` of x, and ends at `trial`."""

    l1: Array  # places
    ridge: Array  # places
    bound: Array  # places: the level of its group
    shares: Array  # places: what that leaves of it
    turns: Array  # places: the rest, over the group's squared norm
    start: Array  # entries: the gradient step, without the multiplier's part
    kept: Array  # entries: what the L1 term leaves of it
    x: Array  # entries
    ahead: Array  # entries
    gradient: Array  # entries
    trial: Array  # entries
    move: Array  # entries
    prediction: Array  # samples
    ahead_prediction: Array  # samples
    ahead_slope: Array  # samples
    multiplier: Array  # multipliers: before Newton's change of it
    change: Array  # multipliers
    largest_ridge: float = 0.0


class Trend(Record):
    """On a path: the solution before the present one."""

    priority: Array  # variables
    lam: float = 0.0
    level: float = 0.0
    scale: float = 1.0


class Top(Record):
    """For `lambda_max`."""

    empty_x: Array  # variables
    empty_gradient: Array  # variables
    ray: Array  # variables


class Changes(Record):
    """For the backward pass: how a solution answers a cotangent."""

    cotangent: Array  # places
    x: Array  # variables
    prescribed: Array  # samples: the predictions of the change that is given
    prediction: Array  # samples
    held: Array  # n: the shifts that hold the predictions of inliers at a scale of 0
    rows: Array  # samples: the change of the loss's input
    scale: Array  # scales: relative
    coupling: Semidefinite  # scales


class Status(Record):
    stop: Array  # set from outside to end the work
    is_proximal: bool = False  # whether the solver is that of `groups`
    tol: float = 0.0
    n_steps: int = 0
    max_steps: int = 0
    dual_size: float = 1.0
    error: float = 0.0  # on the support
    violation: float = 0.0  # off the support
    scale_error: float = 0.0


class Work(Record):
    data: Data
    design: Design
    response: Response
    risk_sets: RiskSets
    scales: Scales
    scale_search: ScaleSearch
    penalty: Penalty
    point: Point
    support: Support
    screen: Screen
    hessian: Hessian
    factor: Factor
    block: Block
    conjugate: Conjugate
    step: Step
    secants: Secants
    approach: Approach
    trend: Trend
    top: Top
    changes: Changes
    status: Status


def _factor_sizes(data: Data) -> tuple[int, int]:
    """The largest support that is factorised, and the largest that the active-set method keeps."""
    (n, p), q, n_classes = data.X.shape[1:], data.covariates.shape[2], data.n_classes
    n_variables, n_free = n_classes * (p + q + 1), n_classes * (q + 1)
    if data.group_level.size or data.ridge.all():
        room = min(n_variables, (_LARGEST_FACTOR // 4 if data.group_level.size else max(2 * n, 64)) + n_free)
        hand_over = room = min(room, _LARGEST_FACTOR)
    else:
        # Without a ridge, more variables than rows and constraints are dependent; a swap needs a few more.
        most = n_variables if data.ridge.any() else n_classes * (n + data.constraints.shape[2]) + TOGETHER
        room, hand_over = min(n_variables, most, _LARGEST_FACTOR), n_variables
    if n_classes >= _MANY_CLASSES:
        hand_over = min(hand_over, room, n_free + 3 * n_classes)
    return room, hand_over


def _semidefinite(size: int) -> Semidefinite:
    return Semidefinite(
        matrix=np.empty((size, size)),
        root=np.empty((size, size)),
        order=np.empty(size, np.int64),
        left=np.empty(size),
        halfway=np.empty(size),
    )


def bytes_of(work: Work) -> int:
    """About what a workspace comes to touch. Its other pages cost no memory."""
    room, (d, n) = len(work.factor.root), work.design.columns.shape
    return 8 * (room * room + n * min(d, 3 * room) + 40 * work.data.n_classes * (n + d))


def workspace(data: Data, stop: Array) -> Work:
    (n, p), q, n_classes = data.X.shape[1:], data.covariates.shape[2], data.n_classes
    d, n_constraints, n_scales = p + q + 1, data.constraints.shape[2], data.scale.shape[1]
    samples, variables, multipliers = (n_classes, n), n_classes * d, n_classes * n_constraints
    (room, hand_over), groups = _factor_sizes(data), data.group_level.shape[1]
    at_risk, zeros, empty = n if data.loss == COX else 0, np.zeros, np.empty
    class_of, column_of = np.divmod(np.arange(variables), d)
    return Work(
        data=data,
        design=Design(
            weight=zeros(n),
            mean=zeros(d),
            unit=zeros(d),
            constraint=zeros((n_constraints, d)),
            slot=empty(d, np.int64),
            columns=aligned_rows(d, n),
            energy=empty(d),
            column_of=column_of,
            class_of=class_of,
        ),
        response=Response(
            y=zeros(samples), offset=zeros(samples), moments=empty(d), sums=empty(n), unordered=empty(n)
        ),
        risk_sets=RiskSets(
            share=empty(at_risk),
            fraction=empty(at_risk),
            slot=empty(at_risk, np.int64),
            last=empty(at_risk, np.int64),
            risk=empty(at_risk),
            pooled=empty(at_risk),
            frozen_risk=empty(at_risk),
            frozen_pooled=empty(at_risk),
            summands=empty(at_risk),
            by_slot=empty(at_risk),
            tied=empty(at_risk),
            tree=empty(2 * at_risk),
        ),
        scales=Scales(
            own=zeros(n_scales),
            share=zeros(n_scales),
            energy=zeros(n_scales),
            interpolates=zeros(n_scales, np.bool_),
            sharpness=empty(n),
            shift=zeros(n),
        ),
        scale_search=ScaleSearch(
            ratio=empty(n_scales),
            last_ratio=empty(n_scales),
            radius=empty(n_scales),
            tries=empty(n_scales, np.int64),
            force=empty(variables),
            base=empty((n_scales, n)),
            expected=empty(n),
        ),
        penalty=Penalty(l1=zeros(d), ridge=zeros(d), group_of=np.full(d, -1), group_level=zeros(groups)),
        point=Point(
            x=zeros(variables),
            sign=zeros(variables),
            gradient=aligned_zeros(variables),
            residual=zeros(variables),
            multiplier=zeros(multipliers),
            gap=zeros(multipliers),
            radius=zeros(groups),
            prediction=aligned_zeros(*samples),
            score=zeros(samples),
            slope=aligned_zeros(*samples),
        ),
        support=Support(
            variables=empty(variables, np.int64),
            is_active=zeros(variables, np.bool_),
            values=empty(variables),
        ),
        screen=Screen(
            variables=empty(variables, np.int64),
            is_screened=zeros(variables, np.bool_),
            excess=zeros(variables),
            priority=zeros(variables),
            waiting=empty(variables, np.int64),
            products=aligned_zeros(variables),
            unordered=empty(variables),
            squares=zeros(groups),
        ),
        hessian=Hessian(
            curvature=zeros(samples),
            bend=zeros(groups),
            direction=zeros(variables),
            along=zeros(groups),
            moved=aligned_zeros(*samples),
            curved=aligned_zeros(TOGETHER, *samples),
        ),
        factor=Factor(
            root=aligned_rows(room, room),
            diagonal=zeros(variables),
            border=empty((multipliers, room)),
            schur=_semidefinite(multipliers),
            entries=aligned_rows(TOGETHER, room + 1),
            rank_one=empty(room),
            extra=zeros(multipliers),
            change=zeros(multipliers),
            hand_over=hand_over,
        ),
        block=Block(
            columns=empty(d, np.int64),
            slot=empty(d, np.int64),
            place_of=empty(d, np.int64),
            entry=empty(variables, np.int64),
            mask=empty(variables),
            constraint=empty((n_constraints, d)),
            group=empty(d, np.int64),
            sums=zeros(d),
            totals=empty(groups + 1),
            pulls=empty((groups, multipliers)),
        ),
        conjugate=Conjugate(
            diagonal=empty(d),
            unbend=empty(d),
            direction=empty(variables),
            inverse=empty(d),
            stretch=empty(d),
            softened=empty(variables),
            move=empty(variables),
            residual=empty(variables),
            descent=empty(variables),
            search=empty(variables),
            image=empty(variables),
            by_place=empty(room),
            change=zeros(multipliers),
        ),
        step=Step(
            variables=empty(variables, np.int64),
            move=empty(variables),
            model=zeros(variables),
            is_leaving=zeros(variables, np.bool_),
            x_before=zeros(variables),
            residual_before=zeros(variables),
            multiplier_before=zeros(multipliers),
            origin=zeros(samples),
            origin_slope=zeros(samples),
            target=zeros(samples),
            norms=zeros((3, groups)),
        ),
        secants=Secants(
            moves=empty((MEMORY, room + multipliers)),
            changes=empty((MEMORY, room)),
            products=empty(MEMORY),
            shares=empty(MEMORY),
        ),
        approach=Approach(
            l1=empty(d),
            ridge=empty(d),
            bound=empty(d),
            shares=empty(d),
            turns=empty(d),
            start=empty(variables),
            kept=empty(variables),
            x=empty(variables),
            ahead=empty(variables),
            gradient=empty(variables),
            trial=empty(variables),
            move=empty(variables),
            prediction=empty(samples),
            ahead_prediction=empty(samples),
            ahead_slope=empty(samples),
            multiplier=empty(multipliers),
            change=empty(multipliers),
        ),
        trend=Trend(priority=zeros(variables)),
        top=Top(empty_x=empty(variables), empty_gradient=empty(variables), ray=zeros(variables)),
        changes=Changes(
            cotangent=empty(variables),
            x=empty(variables),
            prescribed=zeros(samples),
            prediction=zeros(samples),
            held=zeros(n),
            rows=zeros(samples),
            scale=zeros(n_scales),
            coupling=_semidefinite(n_scales),
        ),
        status=Status(stop=stop),
    )
