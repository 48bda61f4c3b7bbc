"""Many variables at once, as dense arrays over their classes and columns.

Entry ``k * size + i`` is the variable of class k and of the block's column i. Entries that are not among the
block's variables stay at 0. Loops over them need no look-ups, which with few samples would cost more than the
arithmetic.
"""

import numpy as np

from ..linalg import semidefinite
from ..linalg.vectors import add_four, add_scaled, clear, dot, four_dots
from ..memory.records import Array
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import slot_of
from .system import DEPENDENT_CONSTRAINT


@kernel
def set_block(work: Work, variables: Array, count: int) -> int:
    """Make these variables the block, and note each one's entry. Returns the count of all entries."""
    block = work.block
    design = work.design
    for place in range(count):
        block.place_of[design.column_of[variables[place]]] = -1
    block.size = 0
    for place in range(count):
        j = design.column_of[variables[place]]
        if block.place_of[j] < 0:
            block.place_of[j] = block.size
            block.columns[block.size] = j
            block.slot[block.size] = slot_of(work, j)
            block.group[block.size] = work.penalty.group_of[j]
            for c in range(len(block.constraint)):
                entry = c - design.first_constraint[j]
                is_listed = 0 <= entry < design.constraint.shape[1]
                block.constraint[c, block.size] = design.constraint[j, entry] if is_listed else 0.0
            block.size += 1
    n_entries = block.size * work.data.n_classes
    clear(block.mask[:n_entries])
    for place in range(count):
        variable = variables[place]
        block.entry[place] = (
            design.class_of[variable] * block.size + block.place_of[design.column_of[variable]]
        )
        block.mask[block.entry[place]] = 1.0
    return n_entries


@kernel
def predict_block(work: Work, columns: Array, values: Array, out: Array) -> None:
    """`out` (K, n) becomes the block's `columns`, of all that are loaded, times `values`."""
    slot = work.block.slot
    size = work.block.size
    n = out.shape[1]
    for k in range(len(out)):
        clear(out[k])
    for i in range(0, size - size % 4, 4):
        four = (columns[slot[i]], columns[slot[i + 1]], columns[slot[i + 2]], columns[slot[i + 3]])
        for k in range(len(out)):
            own = values[k * size + i :]
            if own[0] != 0 or own[1] != 0 or own[2] != 0 or own[3] != 0:
                add_four(out[k], (own[0], own[1], own[2], own[3]), four, 0, n)
    for i in range(size - size % 4, size):
        for k in range(len(out)):
            add_scaled(out[k], values[k * size + i], columns[slot[i]], 0, n)


@kernel
def correlate_block(work: Work, columns: Array, rows: Array, out: Array) -> None:
    """`out` becomes the products of the columns with `rows` (K, n)."""
    slot = work.block.slot
    size = work.block.size
    n = rows.shape[1]
    for i in range(0, size - size % 4, 4):
        a = columns[slot[i]]
        b = columns[slot[i + 1]]
        c = columns[slot[i + 2]]
        d = columns[slot[i + 3]]
        for k in range(len(rows)):
            mask = work.block.mask[k * size + i :]
            own = out[k * size + i :]
            is_wanted = mask[0] + mask[1] + mask[2] + mask[3] > 0
            found = four_dots(a, b, c, d, rows[k], 0, n if is_wanted else 0)
            for place in range(4):
                own[place] = mask[place] * found[place]
    for i in range(size - size % 4, size):
        for k in range(len(rows)):
            out[k * size + i] = work.block.mask[k * size + i] * dot(columns[slot[i]], rows[k], 0, n)


@kernel
def measure_gap(work: Work, values: Array, out: Array) -> None:
    """``C' values``, by class and constraint."""
    constraint = work.block.constraint
    size = work.block.size
    for k in range(work.data.n_classes):
        for c in range(len(constraint)):
            out[k * len(constraint) + c] = dot(constraint[c], values[k * size :], 0, size)


@kernel
def add_pull(work: Work, out: Array, factor: float, multiplier: Array) -> None:
    """`out` gains ``factor C multiplier``."""
    block = work.block
    count = len(work.block.constraint)
    for k in range(work.data.n_classes):
        own = out[k * block.size :]
        mask = block.mask[k * block.size :]
        for c in range(count):
            constraint = block.constraint[c]
            strength = factor * multiplier[k * count + c]
            for i in range(np.uint64(block.size)):
                own[i] += strength * constraint[i] * mask[i]


@kernel
def dot_by_group(work: Work, a: Array, b: Array) -> None:
    """Set each column's `sums` to the dot product over its whole group, or to 0 if it has none."""
    block = work.block
    sums = block.sums
    totals = block.totals
    group = block.group
    size = np.uint64(block.size)
    clear(sums[: block.size])
    for k in range(work.data.n_classes):
        left, right = a[k * block.size :], b[k * block.size :]
        for i in range(size):
            sums[i] += left[i] * right[i]
    # The last of the totals takes up the columns without a group.
    for i in range(size):
        totals[group[i]] = 0.0
    for i in range(size):
        totals[group[i]] += sums[i]
    totals[-1] = 0.0
    for i in range(size):
        sums[i] = totals[group[i]]


@kernel
def factorise_schur(work: Work, diagonal: Array, pattern: Array, factor: Array, direction: Array) -> None:
    """That of ``C' (diagonal + factor direction direction') C`` in each group, into the factor's `schur`.

    Only the entries where `pattern` is not 0 take part. `diagonal` and `factor` are by column.
    """
    block = work.block
    schur = work.factor.schur.matrix
    count = len(work.block.constraint)
    work.factor.has_schur = False
    for c in range(len(schur)):
        clear(schur[c])
    for i in range(block.size):
        if factor[i] > 0:
            clear(block.pulls[block.group[i]])
    for k in range(work.data.n_classes):
        is_in = pattern[k * block.size :]
        along = direction[k * block.size :]
        for c in range(count):
            constraint = block.constraint[c]
            weighted = block.sums
            for i in range(np.uint64(block.size)):
                weighted[i] = diagonal[i] * constraint[i] if is_in[i] != 0 else 0.0
            for other in range(c, min(count, c + work.design.constraint.shape[1])):
                schur[k * count + c, k * count + other] = dot(
                    weighted, block.constraint[other], 0, block.size
                )
            for i in range(block.size):
                if factor[i] > 0:
                    block.pulls[block.group[i], k * count + c] += along[i] * constraint[i]
    for i in range(block.size):
        if factor[i] > 0:
            pull = block.pulls[block.group[i]]
            for c in range(len(schur)):
                if pull[c] != 0:
                    add_scaled(schur[c], factor[i] * pull[c], pull, c, len(schur))
            clear(pull)
    semidefinite.factorise(work.factor.schur, DEPENDENT_CONSTRAINT)
