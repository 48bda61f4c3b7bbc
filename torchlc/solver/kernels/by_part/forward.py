"""Fitting chains of members, each from the solution before it."""

import math

from ..compiling import by_reference, kernel
from ..forward import FLAT
from ..losses import total_loss
from ..member import from_standard, load_member, to_standard, write_multiplier, write_solution
from ..records import UNIQUE, Array, Request, Results, Work
from ..scale import set_level
from ..system import refactorise
from ..vectors import clear, dot, largest
from .approach import approach
from .columns import centre_classes, dot_by_column, list_support, renew_list, scatter
from .critical import find_top
from .newton import finish

# Newton's method is first tried when the conditions hold within this share of the penalty's level.
_FIRST_SLACK = 0.01
_MOST_STEPS = 20_000
# A start with coefficients this large, in standard units, belongs to other data.
_FAR = 100.0


def fit_chains(workspace: Work, asked: Request, out: Results, first: int, stop: int) -> None:
    """Fill in `out` for the rows `first` to `stop` of the chains."""
    _fit_chains(by_reference(workspace), by_reference(asked), by_reference(out), first, stop)


@kernel
def _fit_chains(work: Work, request: Request, results: Results, first: int, stop: int) -> None:
    state, p = work.state, work.data.X.shape[2]
    state.tol, state.max_steps = request.tol, min(request.max_iter, _MOST_STEPS)
    for row in range(first, stop):
        chain = request.chains[row]
        if not load_member(work, chain[0], row == first):
            continue
        is_penalised = True
        for j in range(p):
            is_penalised &= work.l1[j] > 0
        # The top's multiplier is also the one that certifies an empty fit.
        top = _write_top(work, request, results, chain) if is_penalised else 0.0
        if top > 0 and request.stops_at_top:
            results.status[chain[0]] = UNIQUE
        for member in chain[: len(chain) * (top > 0 and not request.stops_at_top)]:
            lam = request.lam[member] * (top if request.is_ratio else 1.0)
            set_level(work, lam, 1.0)
            if len(request.start) > 0 and lam < top:
                _start_from(work, request.start[member])
            state.n_steps = 0
            is_solved = lam > 0 and _descend(work)
            results.n_iter[member], results.residual[member] = (
                state.n_steps,
                max(state.error, state.violation),
            )
            if not (is_solved and _stays_finite(work)):
                break
            _write_fit(work, results, member)
            results.status[member] = UNIQUE


@kernel
def _write_top(work: Work, request: Request, results: Results, chain: Array) -> float:
    """Fit the empty model. Returns `lambda_max`, or 0 where the torch engine must find it."""
    state = work.state
    clear(work.x)
    clear(work.multiplier)
    set_level(work, 0.0, 1.0)
    list_support(work)
    state.n_steps, slack = 0, _FIRST_SLACK
    while not finish(work):
        if state.n_steps >= state.max_steps or work.stop[0]:
            return 0.0
        approach(work, slack)
        slack /= 10
    scatter(work, work.loss.x, state.size, work.x)
    top = find_top(work, work.ray) if _stays_finite(work) else 0.0
    for member in chain[: len(chain) * request.is_ratio]:
        write_solution(work, results.empty, member)
        results.empty.lam[member], results.residual[member] = top, state.error
        write_multiplier(work, work.multiplier, results.empty.multiplier[member])
        from_standard(work, work.ray, 0.0, results.ray[member])
    return top


@kernel
def _start_from(work: Work, coef: Array) -> None:
    to_standard(work, coef)
    if not (largest(work.x, len(work.x)) < _FAR and dot(work.x, work.x, 0, len(work.x)) < math.inf):
        clear(work.x)


@kernel
def _descend(work: Work) -> bool:
    """From `work.x`, find the solution to rounding."""
    state = work.state
    list_support(work)
    centre_classes(work.loss.x, 0, state.size)
    slack, may_finish = _FIRST_SLACK * state.level * state.mean_l1, True
    while not work.stop[0]:
        if may_finish:
            is_finished = finish(work)
            renew_list(work)
            if is_finished and max(state.error, state.violation) <= state.tol:
                return True
        if state.n_steps >= state.max_steps or state.error == math.inf:
            break
        approach(work, slack / state.dual_size)
        may_finish = renew_list(work) * state.dual_size <= slack
        slack /= 5 if may_finish else 1
    return False


@kernel
def _stays_finite(work: Work) -> bool:
    """Whether the covariates have curvature: they are not collinear, and separate no class."""
    state, size, n_free = work.state, work.state.size, work.state.n_unpenalised
    if n_free <= work.data.has_intercept:
        return True
    state.size = 0
    for k in range(1, len(work.slope)):
        for place in range(n_free):
            work.support[state.size] = k * len(work.unit) + work.loss.column[place]
            state.size += 1
    refactorise(work)
    is_curved = True
    for place in range(state.size):
        is_curved &= work.root[place, place] ** 2 > FLAT
    state.size = size
    return is_curved


@kernel
def _write_fit(work: Work, results: Results, member: int) -> None:
    state, own, penalty = work.state, work.loss, 0.0
    write_solution(work, results.fitted, member)
    dot_by_column(own.x, own.x, state.size, own.radius)
    for place in range(state.size):
        penalty += own.bound[place] * math.sqrt(own.radius[place])
    results.objective[member] = total_loss(work) + penalty
    force = results.force[member]
    for k in range(len(force)):
        for j in range(force.shape[1]):
            force[k, j] = -work.unit[0] * own.pull[k, j]
