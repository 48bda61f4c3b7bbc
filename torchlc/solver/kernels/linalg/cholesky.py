"""An upper Cholesky factor R of a matrix M, which gains and loses rows, and takes changes of rank one.

`border` holds ``R⁻ᵀ C`` for the constraints C, one to a row, and follows every change.
"""

import math

import numpy as np

from ..memory.records import Array
from ..runtime.compiler import kernel
from .vectors import add_four, dot, four_dots


@kernel
def _eliminate_four(root: Array, first: int, size: int, vector: Array) -> None:
    """Solve for four unknowns, and take them out of the later equations."""
    a = root[first]
    b = root[first + 1]
    c = root[first + 2]
    d = root[first + 3]
    i = np.uint64(first)
    j = np.uint64(first + 1)
    k = np.uint64(first + 2)
    m = np.uint64(first + 3)
    of_a = vector[i] / a[i]
    of_b = (vector[j] - of_a * a[j]) / b[j]
    of_c = (vector[k] - of_a * a[k] - of_b * b[k]) / c[k]
    of_d = (vector[m] - of_a * a[m] - of_b * b[m] - of_c * c[m]) / d[m]
    vector[i] = of_a
    vector[j] = of_b
    vector[k] = of_c
    vector[m] = of_d
    add_four(vector, (-of_a, -of_b, -of_c, -of_d), (a, b, c, d), first + 4, size)


@kernel
def _eliminate_rest(root: Array, size: int, vector: Array) -> None:
    """The last unknowns, which are fewer than four."""
    first = size - size % 4
    for k in range(first, size):
        for above in range(first, k):
            vector[k] -= vector[above] * root[above, k]
        vector[k] /= root[k, k]


@kernel
def forward_solve(root: Array, size: int, vector: Array) -> None:
    """``R⁻ᵀ vector``, in place."""
    for first in range(0, size - 3, 4):
        _eliminate_four(root, first, size, vector)
    _eliminate_rest(root, size, vector)


@kernel
def forward_solve_all(root: Array, size: int, vectors: Array) -> None:
    """That for each row of `vectors`, with one pass over R."""
    for first in range(0, size - 3, 4):
        for index in range(len(vectors)):
            _eliminate_four(root, first, size, vectors[index])
    for index in range(len(vectors)):
        _eliminate_rest(root, size, vectors[index])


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
    for first in range(size - 4, -1, -4):
        a = root[first]
        b = root[first + 1]
        c = root[first + 2]
        d = root[first + 3]
        i = np.uint64(first)
        j = np.uint64(first + 1)
        k = np.uint64(first + 2)
        m = np.uint64(first + 3)
        known_a, known_b, known_c, known_d = four_dots(a, b, c, d, vector, first + 4, size)
        of_d = (vector[m] - known_d) / d[m]
        of_c = (vector[k] - known_c - of_d * c[m]) / c[k]
        of_b = (vector[j] - known_b - of_d * b[m] - of_c * b[k]) / b[j]
        of_a = (vector[i] - known_a - of_d * a[m] - of_c * a[k] - of_b * a[j]) / a[i]
        vector[i] = of_a
        vector[j] = of_b
        vector[k] = of_c
        vector[m] = of_d
    for row in range(size % 4 - 1, -1, -1):
        vector[row] = (vector[row] - dot(root[row], vector, row + 1, size)) / root[row, row]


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
        cosine = row[k] / length
        sine = vector[k] / length
        row[k] = length
        for i in range(np.uint64(k + 1), np.uint64(size)):
            row[i], vector[i] = cosine * row[i] + sine * vector[i], cosine * vector[i] - sine * row[i]
        for c in range(len(extra)):
            entry = border[c, k]
            border[c, k] = cosine * entry + sine * extra[c]
            extra[c] = cosine * extra[c] - sine * entry


@kernel
def downdate(root: Array, border: Array, size: int, vector: Array, extra: Array) -> bool:
    """M loses ``vector vector'``. False, with the factor spoilt, if rounding leaves it indefinite."""
    for k in range(size):
        row = root[k]
        square = (row[k] - vector[k]) * (row[k] + vector[k])
        if not square > 0:
            return False
        length = math.sqrt(square)
        cosine = length / row[k]
        sine = vector[k] / row[k]
        secant = row[k] / length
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
        row = root[k]
        source = root[k + (k >= place)]
        for i in range(np.uint64(max(k, place)), np.uint64(size - 1)):
            row[i] = source[i + np.uint64(1)]
    for index in range(len(border)):
        row = border[index]
        for k in range(place, size - 1):
            row[k] = row[k + 1]
