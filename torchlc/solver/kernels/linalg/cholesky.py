"""An upper Cholesky factor R of a matrix M, which gains and loses rows, and takes changes of rank one.

`border` holds ``R⁻ᵀ C`` for the constraints C, one to a row, and follows every change.
"""

import math

import numpy as np

from ..records import Array
from ..runtime.compiler import kernel
from .vectors import add_four, dot, four_dots


@kernel
def _eliminate_four(root: Array, first: int, size: int, vector: Array) -> None:
    stop = min(first + 4, size)
    for k in range(first, stop):
        for above in range(first, k):
            vector[k] -= vector[above] * root[above, k]
        vector[k] /= root[k, k]
    if stop < size:
        factors = (-vector[first], -vector[first + 1], -vector[first + 2], -vector[first + 3])
        add_four(
            vector, factors, (root[first], root[first + 1], root[first + 2], root[first + 3]), stop, size
        )


@kernel
def forward_solve(root: Array, size: int, vector: Array) -> None:
    """``R⁻ᵀ vector``, in place."""
    for first in range(0, size, 4):
        _eliminate_four(root, first, size, vector)


@kernel
def forward_solve_all(root: Array, size: int, vectors: Array) -> None:
    """That for each row of `vectors`, with one pass over R."""
    for first in range(0, size, 4):
        for index in range(len(vectors)):
            _eliminate_four(root, first, size, vectors[index])


@kernel
def finish_forward_solve(root: Array, known: int, size: int, vector: Array) -> None:
    """After R has grown from the size `known`, for which the vector was solved."""
    for k in range(np.uint64(known), np.uint64(size)):
        total = 0.0
        for above in range(k):
            total += vector[above] * root[above, k]
        vector[k] = (vector[k] - total) / root[k, k]


@kernel
def back_solve(root: Array, size: int, vector: Array) -> None:
    """``R⁻¹ vector``, in place."""
    for first in range((size - 1) // 4 * 4, -1, -4):
        stop = min(first + 4, size)
        if stop < size:
            sums = four_dots(
                root[first], root[first + 1], root[first + 2], root[first + 3], vector, stop, size
            )
            for k in range(4):
                vector[first + k] -= sums[k]
        for k in range(stop - 1, first - 1, -1):
            for below in range(k + 1, stop):
                vector[k] -= root[k, below] * vector[below]
            vector[k] /= root[k, k]


@kernel
def append(root: Array, border: Array, size: int, column: Array, pivot: float) -> None:
    """Add a last variable. `column` is ``R⁻ᵀ`` of its entries in M, and `border` has its row of C."""
    for k in range(size):
        root[k, size] = column[k]
    root[size, size] = math.sqrt(pivot)
    for index in range(len(border)):
        row = border[index]
        row[size] = (row[size] - dot(row, column, 0, size)) / root[size, size]


@kernel
def update(root: Array, border: Array, first: int, size: int, vector: Array, extra: Array) -> None:
    """M gains ``vector vector'``, by Givens rotations from row `first`. `extra` is the vector's border."""
    for k in range(first, size):
        row = root[k]
        length = math.sqrt(row[k] * row[k] + vector[k] * vector[k])
        cosine, sine = row[k] / length, vector[k] / length
        row[k] = length
        for i in range(np.uint64(k + 1), np.uint64(size)):
            row[i], vector[i] = cosine * row[i] + sine * vector[i], cosine * vector[i] - sine * row[i]
        for c in range(len(extra)):
            entry = border[c, k]
            border[c, k], extra[c] = cosine * entry + sine * extra[c], cosine * extra[c] - sine * entry


@kernel
def downdate(root: Array, border: Array, size: int, vector: Array, extra: Array) -> bool:
    """M loses ``vector vector'``. False, with the factor spoilt, if rounding leaves it indefinite."""
    for k in range(size):
        row = root[k]
        square = (row[k] - vector[k]) * (row[k] + vector[k])
        if not square > 0:
            return False
        length = math.sqrt(square)
        cosine, sine, secant = length / row[k], vector[k] / row[k], row[k] / length
        row[k] = length
        # Using the new row for the vector is what keeps hyperbolic rotations stable.
        for i in range(np.uint64(k + 1), np.uint64(size)):
            row[i] = (row[i] - sine * vector[i]) * secant
            vector[i] = cosine * vector[i] - sine * row[i]
        for c in range(len(extra)):
            border[c, k] = (border[c, k] - sine * extra[c]) * secant
            extra[c] = cosine * extra[c] - sine * border[c, k]
    return True


@kernel
def remove(root: Array, border: Array, size: int, place: int, extra: Array) -> None:
    """Take out the variable at `place`. Its row of R goes into the rows below."""
    for c in range(len(extra)):
        extra[c] = border[c, place]
    update(root, border, place + 1, size, root[place], extra)
    for k in range(size - 1):
        row, source = root[k], root[k + (k >= place)]
        for i in range(np.uint64(max(k, place)), np.uint64(size - 1)):
            row[i] = source[i + np.uint64(1)]
    for index in range(len(border)):
        row = border[index]
        for k in range(place, size - 1):
            row[k] = row[k + 1]
