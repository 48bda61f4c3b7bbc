"""The active-set method at one level of the penalty, on the screened variables."""

import math

from . import secants
from .compiling import kernel
from .design import add_to_gap, constrain, correlate, correlate_all, correlate_parts, split
from .records import BLOCK, Array, Work
from .step import minimise_model, search_line
from .system import factorise, follow_knee, refactorise
from .vectors import clear, largest, select

# A variable enters from this share of the tolerance. One more step from there is exact to rounding.
POLISH = 1e-2
# The rounding of a gradient, in standard units.
_ROUNDING = 3e-15
# An error at which the gradients show which variables want in.
_NEAR = 1e-4
# The screen holds this many variables beyond the support, and half as many again as are in it.
_LEAST_SCREEN = 64


@kernel
def _update_gradients(work: Work, variables: Array, count: int) -> None:
    correlate_all(work, variables, count, work.slope, work.move)
    for place in range(count):
        work.gradient[variables[place]] = work.move[place]


@kernel
def measure_support(work: Work) -> None:
    """Set `residual` on the support and `gap`, and their largest entry as `error`, free of units."""
    state, size = work.state, 0.0
    for index in range(len(work.slope)):
        row = work.slope[index]
        for i in range(len(row)):
            size += abs(row[i])
    strength = state.level * (state.mean_l1 + state.mean_ridge)
    unit = state.scale if state.has_free_scale else min(1.0, state.knee)
    state.dual_size = min(unit, max(size, strength)) if strength > 0 else unit
    clear(work.gap)
    worst, total = 0.0, size
    if not state.is_scanned:
        _update_gradients(work, work.support, state.size)
    for place in range(state.size):
        variable = work.support[place]
        j, value = split(work, variable)[1], work.x[variable]
        force = state.level * (work.l1[j] * work.sign[variable] + work.ridge[j] * value)
        work.residual[variable] = work.gradient[variable] + constrain(work, variable, work.multiplier) + force
        add_to_gap(work, variable, value)
        worst = max(worst, abs(work.residual[variable]))
        total += work.residual[variable]
    error = max(worst / state.dual_size, largest(work.gap, len(work.gap)))
    state.error = error if abs(total) < math.inf else math.inf


@kernel
def list_violators(work: Work) -> int:
    """List the screened variables outside the support whose gradient the L1 term cannot balance."""
    state, n_outside, count, worst = work.state, 0, 0, 0.0
    for place in range(state.n_screened):
        work.listed[n_outside] = work.screened[place]
        n_outside += not work.is_active[work.screened[place]]
    if not state.is_scanned:
        _update_gradients(work, work.listed, n_outside)
    least = max(POLISH * state.tol, min(state.error, state.tol)) * state.dual_size
    for place in range(n_outside):
        variable = work.listed[place]
        pull = work.gradient[variable] + constrain(work, variable, work.multiplier)
        excess = abs(pull) - state.level * work.l1[split(work, variable)[1]]
        worst = max(worst, excess)
        if excess > least:
            work.sign[variable] = -math.copysign(1.0, pull)
            work.residual[variable] = math.copysign(excess, pull)
            work.listed[count] = variable
            count += 1
    state.violation, state.is_scanned = worst / state.dual_size, True
    return count


@kernel
def _admit(work: Work, n_listed: int, count: int) -> None:
    """Let the `count` worst violators into the support. Only the very worst may depend on it."""
    listed, residual = work.listed, work.residual
    for place in range(n_listed):
        work.move[place] = -abs(residual[listed[place]])
    least, n_chosen = -select(work.move, n_listed, count - 1), 0
    for place in range(n_listed):
        variable = listed[place]
        if abs(residual[variable]) >= least:
            listed[n_chosen] = variable
            if abs(residual[variable]) > abs(residual[listed[0]]):
                listed[0], listed[n_chosen] = variable, listed[0]
            n_chosen += 1
    factorise(work, listed, 0, min(count, n_chosen), 1)


@kernel
def is_polished(error: float, last_error: float, tol: float, rounding: float) -> bool:
    """Whether an error is as small as it will get. `last_error` is a step older, on the same support."""
    has_stalled = error > last_error / 2 and error <= max(tol, 10 * rounding)
    return error <= min(rounding, POLISH * tol) or max(error, last_error) <= POLISH * tol or has_stalled


@kernel
def _needs_new_factor(work: Work, progress: float, length: float, is_plain: bool) -> bool:
    """`progress` is the last step's new error over its old. `is_plain` says that the support stayed."""
    state = work.state
    if state.is_wide or (state.has_ridge and not 0.8 < state.level / state.frozen_level < 1.25):
        return True
    # A new factor costs about as much as a step for every few variables.
    is_slow = progress > 0.4 or (progress > 0.01 and state.age > 2 + state.size // 8)
    if not state.is_quadratic:
        return is_slow or length < 1
    return (is_slow and is_plain) or (state.knee < math.inf and not follow_knee(work))


@kernel
def is_nearly_linear(work: Work) -> bool:
    """Whether Huber's loss has hardly more inliers than the support has variables."""
    n_inliers = 0
    for i in range(len(work.weight) * (work.state.knee < math.inf)):
        n_inliers += work.weight[i] > 0 and abs(work.score[0, i]) < work.state.knee
    return work.state.knee < math.inf and 3 * work.state.size > 2 * n_inliers


@kernel
def descend(work: Work, slack: float) -> bool:
    """Step until the conditions hold on the support and the screen: to rounding, or else within `slack`."""
    state = work.state
    # The first step stays on the support. Before it, most variables only seem to want in.
    may_look, looked_at = False, math.inf
    last_error, length, n_stalls, is_plain, state.n_pairs = math.inf, 1.0, 0, False, 0
    while not work.stop[0]:
        measure_support(work)
        error, n_listed = state.error, 0
        rounding = _ROUNDING / state.dual_size
        is_settled = error <= slack or is_polished(
            error, last_error if is_plain else math.inf, state.tol, rounding
        )
        # Between changes of the support, one look on the way down saves polishing a point that must change.
        is_due = not is_plain or looked_at == math.inf or error < _NEAR < looked_at
        if is_settled or (may_look and is_due):
            n_listed, looked_at = list_violators(work), error
        if is_settled and (n_listed == 0 or state.violation <= slack):
            return True
        if state.n_steps >= state.max_steps or error == math.inf:
            return False

        count = min(n_listed, max(1, (BLOCK + state.size // 2) >> min(n_stalls, 30)))
        state.is_wide |= state.may_be_wide and state.size + count > len(work.root)
        if _needs_new_factor(work, error / last_error, length, is_plain):
            refactorise(work)
        elif is_plain and count == 0 and state.knee == math.inf:
            secants.remember(work)
        old_size = state.size
        if count:
            _admit(work, n_listed, count)
        new_size = state.size

        # Conjugate gradients need only be as precise as the model is.
        precision = min(0.01, max(error, rounding / max(error, rounding)))
        is_cautious = length < 0.5 or is_nearly_linear(work)
        minimise_model(work, precision, state.is_wide and length > 0.1, is_cautious)
        last_length, length = length, search_line(work, new_size, is_cautious)
        if length == last_length == 0:
            return False
        state.n_steps, state.age = state.n_steps + 1, state.age + 1

        # If all that entered have left again, fewer enter next time.
        has_stayed = False
        for place in range(old_size, new_size):
            has_stayed |= work.x[work.moved[place]] != 0
        if count:
            n_stalls = 0 if has_stayed else n_stalls + 1
        is_plain = old_size == new_size == state.size
        last_error = max(error, state.violation * (count > 0))
        may_look = length == 1 and state.size == new_size if is_cautious else length > 0.5
    return False


@kernel
def renew_screen(work: Work, breadth: int) -> bool:
    """Check all variables, and screen those nearest to entering. Whether the old screen had missed none."""
    state, d, p = work.state, len(work.unit), work.data.X.shape[2]
    n_parts = p * len(work.slope)
    wanted = (_LEAST_SCREEN + state.size // 2) * breadth
    if state.n_screened == n_parts:
        return True
    is_one_pass = n_parts > 3 * (wanted + state.size)
    if is_one_pass:
        correlate_parts(work, work.slope, work.model)
    is_complete, count = True, 0
    for k in range(len(work.slope)):
        for j in range(p):
            variable = k * d + j
            if work.is_active[variable]:
                continue
            is_known = work.is_screened[variable] and state.is_scanned
            if not is_known:
                gradient = work.model[variable] if is_one_pass else correlate(work, variable, work.slope)
                work.gradient[variable] = gradient
            pull = abs(work.gradient[variable] + constrain(work, variable, work.multiplier))
            excess = (pull - state.level * work.l1[j]) / state.dual_size
            is_complete &= is_known or excess <= POLISH * state.tol
            work.priority[variable] = pull / work.l1[j] if pull < math.inf else math.inf
            work.move[count] = -work.priority[variable]
            count += 1
    least = -select(work.move, count, wanted) if 2 * wanted < count else 0.0
    state.n_screened = 0
    for k in range(len(work.slope)):
        for j in range(p):
            variable = k * d + j
            work.is_screened[variable] = work.is_active[variable] or work.priority[variable] >= least
            work.screened[state.n_screened] = variable
            state.n_screened += work.is_screened[variable]
    return is_complete
