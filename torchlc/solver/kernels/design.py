"""A member's columns in standard units, and products with them.

Parts are centred and share one unit; each covariate has its own. A wide table is never copied: the few
columns that the solver asks for are, and the others are only multiplied.
"""

import math

import numpy as np

from .compiling import kernel
from .records import Array, Work
from .vectors import add_four, add_scaled, clear, copy, dot, four_dots

# A column whose variance is this small beside its mean square is constant, and the rest is rounding.
_CONSTANT = 1e-26


@kernel
def own(work: Work, values: Array) -> int:
    """The present member's index in an array that may be shared."""
    return work.state.member if len(values) > 1 else 0


@kernel
def split(work: Work, variable: int) -> tuple[int, int]:
    """Its class and its column."""
    d = len(work.unit)
    return (0, variable) if variable < d else (variable // d, variable % d)


@kernel
def measure_columns(work: Work, is_centred: bool) -> None:
    """Set each column's mean and unit. A covariate that can do nothing gets the unit 0."""
    data, weight, mean = work.data, work.weight, work.mean
    X, Z = data.X[own(work, data.X)], data.covariates[own(work, data.covariates)]
    p, anchor = X.shape[1], 0
    while weight[anchor] == 0:
        anchor += 1
    # Sums are taken about a sample, so that a large mean costs no precision.
    clear(mean)
    first, pull, squares = X[anchor], 1.0 * is_centred, 0.0
    for i in range(len(weight)):
        row, share = X[i], weight[i]
        for j in range(np.uint64(p * (share > 0))):
            deviation = row[j] - pull * first[j]
            mean[j] += pull * share * deviation
            squares += share * deviation * deviation
    variance = (squares - dot(mean, mean, 0, p)) / p
    add_scaled(mean, pull, first, 0, p)
    unit = math.sqrt(variance) if variance > _CONSTANT * dot(mean, mean, 0, p) / p else 1.0
    for j in range(p):
        work.unit[j] = unit

    for j in range(Z.shape[1]):
        centre, variance = 0.0, 0.0
        for i in range(len(weight)):
            centre += pull * weight[i] * (Z[i, j] - Z[anchor, j])
        centre += pull * Z[anchor, j]
        for i in range(len(weight)):
            variance += weight[i] * (Z[i, j] - centre) ** 2
        mean[p + j] = centre
        work.unit[p + j] = math.sqrt(variance) if variance > _CONSTANT * centre * centre else 0.0
    work.unit[-1] = 1.0 * data.has_intercept
    for j in range(len(work.slot)):
        work.slot[j] = -1
    work.state.n_loaded = 0


@kernel
def load_column(work: Work, j: int) -> None:
    data, state = work.data, work.state
    work.slot[j], out = state.n_loaded, work.columns[state.n_loaded]
    state.n_loaded += 1
    p = data.X.shape[2]
    if j == len(work.unit) - 1:
        for i in range(len(out)):
            out[i] = 1.0
        return
    table = data.X[own(work, data.X)] if j < p else data.covariates[own(work, data.covariates)]
    place, mean, factor = np.uint64(j if j < p else j - p), work.mean[j], 1 / work.unit[j]
    for i in range(np.uint64(len(out))):
        out[i] = (table[i, place] - mean) * factor


@kernel
def predict(work: Work, variables: Array, count: int, values: Array, out: Array) -> None:
    """`out` (K, n) becomes the sum of these variables' columns times their `values`."""
    for index in range(len(out)):
        clear(out[index])
    place, n = 0, out.shape[1]
    while place < count:
        k, j = split(work, variables[place])
        if place + 4 <= count and _share_a_class(work, variables, place):
            factors = (values[place], values[place + 1], values[place + 2], values[place + 3])
            add_four(out[k], factors, _four_columns(work, variables, place), 0, n)
            place += 4
        else:
            add_scaled(out[k], values[place], work.columns[work.slot[j]], 0, n)
            place += 1


@kernel
def _share_a_class(work: Work, variables: Array, place: int) -> bool:
    d = len(work.unit)
    if len(work.x) == d:
        return True
    first = variables[place] // d * d
    low = min(variables[place + 1], variables[place + 2], variables[place + 3])
    high = max(variables[place + 1], variables[place + 2], variables[place + 3])
    return first <= low and high < first + d


@kernel
def _four_columns(work: Work, variables: Array, place: int) -> tuple[Array, ...]:
    columns, slot = work.columns, work.slot
    first = variables[place] - split(work, variables[place])[1]
    return (
        columns[slot[variables[place] - first]],
        columns[slot[variables[place + 1] - first]],
        columns[slot[variables[place + 2] - first]],
        columns[slot[variables[place + 3] - first]],
    )


@kernel
def correlate_all(work: Work, variables: Array, count: int, rows: Array, out: Array) -> None:
    """`correlate` for the first `count` of `variables`, into `out` by place."""
    for place in range(count):
        j = split(work, variables[place])[1]
        if work.slot[j] < 0:
            load_column(work, j)
    place, n = 0, rows.shape[1]
    while place < count:
        k, j = split(work, variables[place])
        if place + 4 <= count and _share_a_class(work, variables, place):
            a, b, c, d = _four_columns(work, variables, place)
            out[place], out[place + 1], out[place + 2], out[place + 3] = four_dots(a, b, c, d, rows[k], 0, n)
            place += 4
        else:
            out[place] = dot(work.columns[work.slot[j]], rows[k], 0, n)
            place += 1


@kernel
def correlate(work: Work, variable: int, rows: Array) -> float:
    """The product of a variable's column with its class's `rows` (K, n)."""
    k, j = split(work, variable)
    if work.slot[j] < 0:
        load_column(work, j)
    return dot(work.columns[work.slot[j]], rows[k], 0, rows.shape[1])


@kernel
def correlate_parts(work: Work, rows: Array, out: Array) -> None:
    """`correlate` for all parts and classes, in one pass over the table as it lies in memory."""
    X = work.data.X[own(work, work.data.X)]
    (n, p), d = X.shape, len(work.unit)
    clear(out)
    # Samples of weight 0, which are half of a subsample, are not read. The others wait until they are four.
    a, b, c, n_waiting = 0, 0, 0, 0
    for i in range(n):
        if work.weight[i] == 0:
            continue
        if n_waiting == 3:
            for k in range(len(rows)):
                factors = (rows[k, a], rows[k, b], rows[k, c], rows[k, i])
                add_four(out[k * d :], factors, (X[a], X[b], X[c], X[i]), 0, p)
        a, b, c, n_waiting = b, c, i, (n_waiting + 1) % 4
    for _ in range(n_waiting):
        for k in range(len(rows)):
            add_scaled(out[k * d :], rows[k, c], X[c], 0, p)
        b, c = a, b
    for k in range(len(rows)):
        total = 0.0
        for i in range(n):
            total += rows[k, i]
        for j in range(p):
            out[k * d + j] = (out[k * d + j] - total * work.mean[j]) / work.unit[0]


@kernel
def constrain(work: Work, variable: int, multiplier: Array) -> float:
    """The variable's entry in ``C multiplier``."""
    k, j = split(work, variable)
    count, total = len(work.constraint), 0.0
    for c in range(count):
        total += work.constraint[c, j] * multiplier[k * count + c]
    return total


@kernel
def add_to_gap(work: Work, variable: int, value: float) -> None:
    """`gap` gains ``C'`` times this value of one variable."""
    k, j = split(work, variable)
    count = len(work.constraint)
    for c in range(count):
        work.gap[k * count + c] += work.constraint[c, j] * value


@kernel
def copy_rows(out: Array, rows: Array) -> None:
    for k in range(len(rows)):
        copy(out[k], rows[k], rows.shape[1])
