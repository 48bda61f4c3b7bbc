"""A member's columns in standard units, and products with them.

Parts are centred and share one unit; each covariate has its own. A wide table is never copied: the few
columns that the solver asks for are, and the others are only multiplied.
"""

import math

import numpy as np

from ..linalg.vectors import add_four, add_scaled, clear, copy, dot, four_dots
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel

# A column whose variance is this small beside its mean square is constant, and the rest is rounding.
_CONSTANT = 1e-26


@kernel
def own(work: Work, count: int) -> int:
    """The present member's index in an array of this length, which is 1 where members share it."""
    return work.design.member if count > 1 else 0


@kernel
def measure_columns(work: Work) -> None:
    """Set each column's mean and unit. A covariate that can do nothing gets the unit 0."""
    data = work.data
    design = work.design
    X = data.X[own(work, len(data.X))]
    Z = data.covariates[own(work, len(data.covariates))]
    weight = design.weight
    mean = design.mean
    p = X.shape[1]
    anchor = 0
    while weight[anchor] == 0:
        anchor += 1
    # Sums are taken about a sample, so that a large mean costs no precision.
    clear(mean)
    first = X[anchor]
    pull = 1.0 if data.is_centred else 0.0
    norm = design.norm
    clear(norm)
    for i in range(len(weight)):
        row = X[i]
        share = weight[i]
        if share > 0:
            for j in range(np.uint64(p)):
                deviation = row[j] - pull * first[j]
                mean[j] += pull * share * deviation
                norm[j] += share * deviation * deviation
    variance = 0.0
    for j in range(np.uint64(p)):
        variance += (norm[j] - mean[j] * mean[j]) / p
        # It must stay a bound, whatever the rounding of this difference.
        norm[j] = math.sqrt(max(norm[j] * (1 + 1e-12) - mean[j] * mean[j], 0.0))
    add_scaled(mean, pull, first, 0, p)
    unit = math.sqrt(variance) if variance > _CONSTANT * dot(mean, mean, 0, p) / p else 1.0
    for j in range(p):
        design.unit[j] = unit
        norm[j] /= unit

    for j in range(Z.shape[1]):
        centre = 0.0
        variance = 0.0
        for i in range(len(weight)):
            centre += pull * weight[i] * (Z[i, j] - Z[anchor, j])
        centre += pull * Z[anchor, j]
        for i in range(len(weight)):
            variance += weight[i] * (Z[i, j] - centre) ** 2
        mean[p + j] = centre
        design.unit[p + j] = math.sqrt(variance) if variance > _CONSTANT * centre * centre else 0.0
    design.unit[-1] = 1.0 if data.has_intercept else 0.0
    for j in range(len(design.slot)):
        design.slot[j] = -1
    design.n_loaded = 0


@kernel
def _load_column(work: Work, j: int) -> None:
    data = work.data
    design = work.design
    p = work.data.X.shape[2]
    design.slot[j] = design.n_loaded
    out = design.columns[design.n_loaded, : len(design.weight)]
    if j == len(design.unit) - 1:
        for i in range(len(out)):
            out[i] = 1.0
    else:
        tables = data.X if j < p else data.covariates
        table = tables[own(work, len(tables))]
        place = np.uint64(j if j < p else j - p)
        mean = design.mean[j]
        factor = 1 / design.unit[j]
        for i in range(np.uint64(len(out))):
            out[i] = (table[i, place] - mean) * factor
    weight = design.weight
    energy = 0.0
    for i in range(np.uint64(len(out))):
        energy += weight[i] * out[i] * out[i]
    design.energy[design.n_loaded] = energy
    if len(design.rough_columns):
        copy(design.rough_columns[design.n_loaded], out, len(out))
    design.n_loaded += 1


@kernel
def slot_of(work: Work, variable: int) -> int:
    """The row of `design.columns` that holds its column."""
    design = work.design
    j = design.column_of[variable]
    if design.slot[j] < 0:
        _load_column(work, j)
    return design.slot[j]


@kernel
def energy_of(work: Work, variable: int) -> float:
    """The weighted mean square of its column."""
    return work.design.energy[slot_of(work, variable)]


@kernel
def _are_of_one_class(work: Work, variables: Array, place: int) -> bool:
    """For the four from this place on."""
    class_of = work.design.class_of
    k = class_of[variables[place]]
    return (
        k
        == class_of[variables[place + 1]]
        == class_of[variables[place + 2]]
        == class_of[variables[place + 3]]
    )


@kernel
def _four_slots(work: Work, variables: Array, place: int) -> tuple[int, ...]:
    a = slot_of(work, variables[place])
    b = slot_of(work, variables[place + 1])
    return a, b, slot_of(work, variables[place + 2]), slot_of(work, variables[place + 3])


@kernel
def predict(work: Work, variables: Array, count: int, values: Array, out: Array) -> None:
    """`out` (K, n) becomes the sum of these variables' columns times their `values`."""
    for k in range(len(out)):
        clear(out[k])
    place = 0
    n = out.shape[1]
    columns = work.design.columns
    while place < count:
        row = out[work.design.class_of[variables[place]]]
        if place + 4 <= count and _are_of_one_class(work, variables, place):
            a, b, c, d = _four_slots(work, variables, place)
            factors = (values[place], values[place + 1], values[place + 2], values[place + 3])
            add_four(row, factors, (columns[a], columns[b], columns[c], columns[d]), 0, n)
            place += 4
        else:
            add_scaled(row, values[place], columns[slot_of(work, variables[place])], 0, n)
            place += 1


@kernel
def correlate(work: Work, variables: Array, count: int, rows: Array, out: Array) -> None:
    """The products of these variables' columns with their classes' `rows` (K, n), into `out` by place."""
    place = 0
    n = rows.shape[1]
    columns = work.design.columns
    while place < count:
        row = rows[work.design.class_of[variables[place]]]
        if place + 4 <= count and _are_of_one_class(work, variables, place):
            a, b, c, d = _four_slots(work, variables, place)
            found = four_dots(columns[a], columns[b], columns[c], columns[d], row, 0, n)
            out[place], out[place + 1], out[place + 2], out[place + 3] = found
            place += 4
        else:
            out[place] = dot(columns[slot_of(work, variables[place])], row, 0, n)
            place += 1


@kernel
def correlate_parts(work: Work, rows: Array, out: Array) -> None:
    """`correlate` for all parts and classes, by variable, in one pass over the table as it lies in memory."""
    design = work.design
    X = work.data.X[own(work, len(work.data.X))]
    n, p = X.shape
    d = len(design.unit)
    for k in range(len(rows)):
        clear(out[k * d : k * d + p])
    # Samples of weight 0, which are half of a subsample, are not read. The others wait until they are four.
    a = 0
    b = 0
    c = 0
    n_waiting = 0
    for i in range(n):
        if design.weight[i] == 0:
            continue
        if n_waiting == 3:
            for k in range(len(rows)):
                factors = (rows[k, a], rows[k, b], rows[k, c], rows[k, i])
                add_four(out[k * d :], factors, (X[a], X[b], X[c], X[i]), 0, p)
        a = b
        b = c
        c = i
        n_waiting = (n_waiting + 1) % 4
    for _ in range(n_waiting):
        for k in range(len(rows)):
            add_scaled(out[k * d :], rows[k, c], X[c], 0, p)
        c = b
        b = a
    for k in range(len(rows)):
        total = 0.0
        products = out[k * d :]
        mean = design.mean
        factor = 1 / design.unit[0]
        for i in range(n):
            total += rows[k, i]
        for j in range(np.uint64(p)):
            products[j] = (products[j] - total * mean[j]) * factor


@kernel
def gram_times(work: Work, variables: Array, count: int, values: Array, out: Array) -> None:
    """`out` (d,) becomes `correlate` of all columns with the weighted `predict`, by the member's Gram
    matrix."""
    gram = work.data.grams[work.design.gram]
    unit = work.design.unit
    place = 0
    d = len(work.design.unit)
    clear(out)
    while place + 4 <= count:
        a = variables[place]
        b = variables[place + 1]
        c = variables[place + 2]
        e = variables[place + 3]
        factors = (
            values[place] / unit[a],
            values[place + 1] / unit[b],
            values[place + 2] / unit[c],
            values[place + 3] / unit[e],
        )
        add_four(out, factors, (gram[a], gram[b], gram[c], gram[e]), 0, d)
        place += 4
    for last in range(place, count):
        add_scaled(out, values[last] / unit[variables[last]], gram[variables[last]], 0, d)
    for j in range(np.uint64(d)):
        out[j] = out[j] / unit[j] if unit[j] > 0 else 0.0


@kernel
def first_multiplier(work: Work, variable: int) -> int:
    """That of the first of the variable's entries in `design.constraint`."""
    design = work.design
    index = np.uint64(variable)
    of_class = design.class_of[index] * work.data.n_constraints
    return of_class + design.first_constraint[np.uint64(design.column_of[index])]


@kernel
def constrain(work: Work, variable: int, multiplier: Array) -> float:
    """The variable's entry in ``C multiplier``."""
    entries = work.design.constraint
    j = np.uint64(work.design.column_of[np.uint64(variable)])
    first = np.uint64(first_multiplier(work, variable))
    if entries.shape[1] == 1:
        return entries[j, 0] * multiplier[first]
    return dot(entries[j], multiplier[first:], 0, entries.shape[1])


@kernel
def add_constraints(work: Work, variable: int, value: float, out: Array) -> None:
    """`out` gains ``C'`` times this value of one variable."""
    entries = work.design.constraint
    j = np.uint64(work.design.column_of[np.uint64(variable)])
    first = np.uint64(first_multiplier(work, variable))
    if entries.shape[1] == 1:
        out[first] += entries[j, 0] * value
    else:
        add_scaled(out[first:], value, entries[j], 0, entries.shape[1])
