"""Fitting chains of members, each from the solution before it."""

import math

from .compiling import by_reference, kernel
from .critical import find_top
from .descent import measure_support, renew_screen
from .design import constrain, split
from .losses import evaluate, total_loss
from .member import begin, from_standard, load_member, to_standard, write_multiplier, write_solution
from .records import FAILED, TIED, UNIQUE, Array, Request, Results, Work
from .scale import is_certified, set_level, settle
from .system import DEPENDENT, factorise, follow_knee, refactorise, solve_factorised
from .vectors import clear, copy, largest

# Coefficients below this, in standard units, are rounding noise on an exact zero.
_ZERO = 1e-12
# A start whose predictions are this far from the response, in its spreads, belongs to other data.
_FAR = 100.0
# What stands in for a start's scale of 0.
_WORKING_SCALE = 0.05
# Unpenalised variables with less curvature than this are nearly collinear, or run off to infinity.
FLAT = 1e-6
# A span of log-odds that is wide enough for the latter.
_SATURATED = 8.0
# As in `ties.py`, so that both engines see the same ties. An import would escape the cache's digest.
_MARGIN = 10
_LOOSEST = 1e-10


def fit_chains(workspace: Work, asked: Request, out: Results, first: int, stop: int) -> None:
    """Fill in `out` for the rows `first` to `stop` of the chains."""
    _fit_chains(by_reference(workspace), by_reference(asked), by_reference(out), first, stop)


@kernel
def _fit_chains(work: Work, request: Request, results: Results, first: int, stop: int) -> None:
    state = work.state
    state.tol = request.tol
    for row in range(first, stop):
        chain = request.chains[row]
        if not load_member(work, chain[0], row == first):
            continue
        first_scale, top = state.scale, 1.0
        # With a ratio, position -1 is the empty model, which gives `lambda_max`.
        for position in range(-1 * request.is_ratio, 0 if request.stops_at_top else len(chain)):
            member = chain[max(position, 0)]
            lam = request.lam[member] * top if position >= 0 else 0.0
            state.n_steps = 0
            state.max_steps = min(request.max_iter, 300 + 30 * len(work.root))
            is_warm = position >= 0 and len(request.start) > 0
            if is_warm or lam == 0 or (position == 0 and not request.is_ratio):
                if not _start(work, request, member if is_warm else -1, lam, first_scale, position < 0):
                    break
            else:
                _lower_lambda(work, lam)

            breadth = 1
            if state.n_screened == 0 and position >= 0:
                measure_support(work)
                renew_screen(work, breadth)
            # A solution that comes back as a start has gained rounding, which is not worth a step.
            is_solved = (is_warm and is_certified(work)) or settle(work)
            while is_solved and position >= 0 and not renew_screen(work, breadth):
                breadth *= 2
                is_solved = settle(work)
            residual = max(state.error, state.violation, state.scale_error * state.has_free_scale)
            results.n_iter[member], results.residual[member] = state.n_steps, residual
            if not (is_solved and residual <= state.tol):
                break
            is_unique = _is_unique(work)
            if position >= 0:
                _write_fit(work, results, member)
                results.status[member] = UNIQUE if is_unique else TIED
                continue
            top = _write_top(work, results, chain) if is_unique and not state.interpolates else 0.0
            if top == 0:
                break
            results.status[member] = UNIQUE if request.stops_at_top else FAILED


@kernel
def _start(work: Work, request: Request, member: int, lam: float, scale: float, holds_parts: bool) -> bool:
    """Begin at the warm start of `member`, if there is one and it suits, and else at 0."""
    state = work.state
    for is_warm in (True, False):
        if is_warm and member < 0:
            continue
        clear(work.x)
        clear(work.shift[0])
        state.interpolates, state.violation = False, 0.0
        given = scale
        if is_warm:
            to_standard(work, request.start[member])
            if state.has_free_scale:
                given = min(request.start_scale[member] / state.spread or _WORKING_SCALE, _FAR)
                state.interpolates = request.start_scale[member] == 0 < request.start_duals.shape[1]
            for i in range(len(work.weight) * state.interpolates):
                work.shift[0, i] = given * request.start_duals[member, i] * (work.weight[i] > 0)
        has_begun = begin(work, lam, given, holds_parts)
        if not is_warm:
            return has_begun
        if has_begun:
            measure_support(work)
            is_near = largest(work.prediction[0], len(work.weight)) < _FAR
            if is_near and largest(work.gap, len(work.gap)) < 1e-5 and state.error < math.inf:
                # A start has no multiplier. Newton's system gives the one that suits it.
                for place in range(state.size):
                    work.move[place] = -work.residual[work.support[place]]
                solve_factorised(work, work.move, False)
                copy(work.multiplier, work.change, len(work.change))
                return True
    return False


@kernel
def _lower_lambda(work: Work, lam: float) -> None:
    state = work.state
    # An interpolating fit keeps its level, at which the same coefficients are likely to stay optimal.
    set_level(work, lam, state.level / lam if state.interpolates else state.scale)
    if state.interpolates:
        evaluate(work)


@kernel
def _is_unique(work: Work) -> bool:
    """Whether the support is independent, with all that is on the edge of entering, and stays finite."""
    state, count = work.state, 0
    if state.knee < math.inf and not follow_knee(work):
        refactorise(work)
    # A gradient is known only to within the certificate, which counts where lambda is small.
    margin = _MARGIN * min(state.error, _LOOSEST) * state.dual_size
    for place in range(state.n_screened * (not state.is_wide)):
        variable = work.screened[place]
        pull = work.gradient[variable] + constrain(work, variable, work.multiplier)
        bound = state.level * work.l1[split(work, variable)[1]]
        if not work.is_active[variable] and abs(pull) >= bound * (1 - 1e-9) - margin:
            work.sign[variable], work.listed[count] = -math.copysign(1.0, pull), variable
            count += 1
    size, is_wide = state.size, state.is_wide
    if count:
        factorise(work, work.listed, 0, count, 0)
    is_unique, size = state.size == size + count, state.size
    for place in range(size * (not is_wide)):
        # A variable can also lack all curvature, as where Huber's loss has no inlier.
        diagonal = max(work.diagonal[work.support[place]], FLAT * state.stiffness)
        is_unique &= work.root[place, place] ** 2 > DEPENDENT * diagonal
    if state.n_unpenalised <= (len(work.slope) - 1 or 1) * work.data.has_intercept:
        return is_unique

    span = 0.0
    for index in range(len(work.prediction)):
        prediction = work.prediction[index]
        span = max(span, largest(prediction, len(prediction)))
    needs_factor = is_wide or (span > _SATURATED and state.age > 0)
    if needs_factor:
        state.is_wide, state.size = False, state.n_unpenalised if is_wide else size
        refactorise(work)
    for place in range(state.n_unpenalised):
        is_unique &= work.root[place, place] ** 2 > FLAT
    if is_wide:
        state.is_wide, state.size = True, size
        refactorise(work)
    return is_unique


@kernel
def _write_fit(work: Work, results: Results, member: int) -> None:
    state, d, penalty = work.state, len(work.unit), 0.0
    for place in range(state.size):
        variable = work.support[place]
        j, value = split(work, variable)[1], work.x[variable]
        work.x[variable] = value if abs(value) > _ZERO else 0.0
        penalty += work.l1[j] * abs(value) + work.ridge[j] * value * value / 2
    write_solution(work, results.fitted, member)
    results.objective[member] = (total_loss(work) + state.level * penalty) * state.spread / state.scale
    force, factor = results.force[member], -work.unit[0] / state.scale
    for k in range(len(force)):
        for j in range(force.shape[1]):
            force[k, j] = factor * (work.gradient[k * d + j] + constrain(work, k * d + j, work.multiplier))


@kernel
def _write_top(work: Work, results: Results, chain: Array) -> float:
    """From the fit of the empty model, `lambda_max`, or 0 where the torch engine must find it."""
    for j in range(len(work.unit)):
        if work.l1[j] == 0 < work.ridge[j]:
            # A ridge keeps moving such a part, so there is no one empty model.
            return 0.0
    for member in chain:
        write_solution(work, results.empty, member)
    ray = work.ray
    top = find_top(work, ray)
    for member in chain:
        results.empty.lam[member] = top
        write_multiplier(work, work.multiplier, results.empty.multiplier[member])
        from_standard(work, ray, 0.0, results.ray[member])
    return top
