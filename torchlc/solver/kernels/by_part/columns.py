"""The listed columns: the free ones, then the parts in the support, then those nearest to entering.

Arrays (K, d) of the `ByPart` record hold the listed columns in their first places.
"""

import math

import numpy as np

from ..compiling import kernel
from ..design import correlate_parts, load_column
from ..records import Array, Work
from ..vectors import add_four, add_scaled, clear, copy, dot, four_dots, select

# The list holds this many parts beyond the support, and half as many again as are in it.
_LEAST_CANDIDATES = 32


@kernel
def _four_columns(work: Work, first: int) -> tuple[Array, ...]:
    columns, slot, column = work.columns, work.slot, work.loss.column
    return (
        columns[slot[column[first]]],
        columns[slot[column[first + 1]]],
        columns[slot[column[first + 2]]],
        columns[slot[column[first + 3]]],
    )


@kernel
def predict(work: Work, values: Array, count: int, out: Array) -> None:
    """`out` (K, n) becomes the first `count` columns times `values`."""
    n = out.shape[1]
    for k in range(len(out)):
        clear(out[k])
    for i in range(0, count - count % 4, 4):
        four = _four_columns(work, i)
        for k in range(len(out)):
            add_four(out[k], (values[k, i], values[k, i + 1], values[k, i + 2], values[k, i + 3]), four, 0, n)
    for i in range(count - count % 4, count):
        for k in range(len(out)):
            add_scaled(out[k], values[k, i], work.columns[work.slot[work.loss.column[i]]], 0, n)


@kernel
def correlate(work: Work, rows: Array, count: int, out: Array) -> None:
    """`out` becomes the products of the first `count` columns with `rows` (K, n)."""
    n = rows.shape[1]
    for i in range(0, count - count % 4, 4):
        a, b, c, d = _four_columns(work, i)
        for k in range(len(rows)):
            out[k, i], out[k, i + 1], out[k, i + 2], out[k, i + 3] = four_dots(a, b, c, d, rows[k], 0, n)
    for i in range(count - count % 4, count):
        for k in range(len(rows)):
            out[k, i] = dot(work.columns[work.slot[work.loss.column[i]]], rows[k], 0, n)


@kernel
def measure_gap(constraint: Array, values: Array, count: int, out: Array) -> None:
    """``C' values``, by class and constraint."""
    for k in range(len(values)):
        for c in range(len(constraint)):
            out[k * len(constraint) + c] = dot(constraint[c], values[k], 0, count)


@kernel
def add_pull(out: Array, factor: float, constraint: Array, multiplier: Array, count: int) -> None:
    """`out` gains ``factor C multiplier``."""
    for k in range(len(out)):
        for c in range(len(constraint)):
            add_scaled(out[k], factor * multiplier[k * len(constraint) + c], constraint[c], 0, count)


@kernel
def dot_by_column(a: Array, b: Array, count: int, out: Array) -> None:
    clear(out[:count])
    for k in range(len(a)):
        left, right = a[k], b[k]
        for i in range(np.uint64(count)):
            out[i] += left[i] * right[i]


@kernel
def dot_all(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for k in range(len(a)):
        total += dot(a[k], b[k], 0, count)
    return total


@kernel
def combine(out: Array, of_a: float, a: Array, of_b: float, b: Array, count: int) -> None:
    """``out = of_a a + of_b b``. `out` may be one of the two."""
    for k in range(len(out)):
        result, left, right = out[k], a[k], b[k]
        for i in range(np.uint64(count)):
            result[i] = of_a * left[i] + of_b * right[i]


@kernel
def copy_all(out: Array, values: Array, count: int) -> None:
    for k in range(len(out)):
        copy(out[k], values[k], count)


@kernel
def centre_classes(values: Array, first: int, stop: int) -> None:
    """Adding a constant to all classes changes no probability, so each column is kept at a sum of 0."""
    for i in range(first, stop):
        mean = 0.0
        for k in range(len(values)):
            mean += values[k, i] / len(values)
        for k in range(len(values)):
            values[k, i] -= mean


@kernel
def _append(work: Work, j: int) -> None:
    own, place, d = work.loss, work.state.n_screened, len(work.unit)
    if work.slot[j] < 0:
        load_column(work, j)
    own.column[place], own.bound[place] = j, work.state.level * work.l1[j]
    for c in range(len(work.constraint)):
        own.constraint[c, place] = work.constraint[c, j]
    for k in range(len(own.x)):
        own.x[k, place] = work.x[k * d + j]
    work.is_screened[j] = True
    work.state.n_screened += 1


@kernel
def list_support(work: Work) -> None:
    """List the free columns and the parts that `work.x` holds."""
    state, d, p = work.state, len(work.unit), work.data.X.shape[2]
    state.n_screened = 0
    for j in range(p, d):
        if work.unit[j] != 0:
            _append(work, j)
    state.n_unpenalised = state.n_screened
    for j in range(p):
        is_held = work.is_screened[j] = False
        for k in range(len(work.slope)):
            is_held |= work.x[k * d + j] != 0
        if is_held:
            _append(work, j)
    state.size = state.n_screened


@kernel
def scatter(work: Work, values: Array, count: int, out: Array) -> None:
    """Put the first `count` places of `values` into `out`, which is by variable."""
    for place in range(count):
        for k in range(len(values)):
            out[k * len(work.unit) + work.loss.column[place]] = values[k, place]


@kernel
def pull_all_parts(work: Work) -> None:
    """Set `pull`, by part and not by place, to the loss's gradient plus ``C multiplier``."""
    own, d, p = work.loss, len(work.unit), work.data.X.shape[2]
    correlate_parts(work, work.slope, work.gradient)
    for k in range(len(own.pull)):
        copy(own.pull[k], work.gradient[k * d :], p)
    add_pull(own.pull, 1.0, work.constraint, work.multiplier, p)


@kernel
def renew_list(work: Work) -> float:
    """Check all parts, set `violation`, and list afresh. Returns the worst violation that was not listed."""
    state, own, p = work.state, work.loss, work.data.X.shape[2]
    scatter(work, own.x, state.n_screened, work.x)
    pull_all_parts(work)
    dot_by_column(own.pull, own.pull, p, work.priority)
    missed = 0.0
    for j in range(p):
        work.priority[j] = math.sqrt(work.priority[j]) / work.l1[j]
        missed = max(missed, (work.priority[j] - state.level) * work.l1[j] * (not work.is_screened[j]))
    list_support(work)
    worst, count = 0.0, 0
    for j in range(p):
        if not work.is_screened[j]:
            worst = max(worst, (work.priority[j] - state.level) * work.l1[j])
            work.move[count] = -work.priority[j]
            count += 1
    wanted = _LEAST_CANDIDATES + state.size // 2
    least = -select(work.move, count, wanted) if wanted < count else 0.0
    for j in range(p):
        if not work.is_screened[j] and work.priority[j] >= least:
            _append(work, j)
    state.violation = worst / state.dual_size
    return missed / state.dual_size
