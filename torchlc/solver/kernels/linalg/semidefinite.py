"""A small symmetric system that may be singular, by Cholesky's method with the largest pivot first.

Without that order, rounding would hide which rows depend on the others. Their unknowns are left at 0.
"""

import math

from ..memory.records import Array
from ..memory.workspace import Semidefinite
from ..runtime.compiler import kernel
from .vectors import add_scaled, clear, dot


@kernel
def factorise(system: Semidefinite, least_pivot: float) -> None:
    """From the upper triangle of its matrix. `least_pivot` is relative to the diagonal.

    Rows whose diagonal entry is 0 are not read, and cost nothing.
    """
    matrix = system.matrix
    rows = system.rows
    root = system.root
    left = system.left
    size = 0
    for k in range(len(matrix)):
        if matrix[k, k] > 0:
            rows[size] = k
            left[size] = matrix[k, k]
            size += 1
    system.size = size
    system.rank = 0
    for step in range(size):
        chosen = -1
        best = least_pivot
        for k in range(size):
            diagonal = matrix[rows[k], rows[k]]
            if left[k] > max(best * diagonal, 0.0):
                chosen = k
                best = left[k] / diagonal
        if chosen < 0:
            return
        row = root[step]
        pivot = math.sqrt(left[chosen])
        for k in range(size):
            row[k] = matrix[rows[min(k, chosen)], rows[max(k, chosen)]]
        for earlier in range(step):
            if root[earlier, chosen] != 0:
                add_scaled(row, -root[earlier, chosen], root[earlier], 0, size)
        for k in range(size):
            row[k] /= pivot
            left[k] -= row[k] * row[k]
        left[chosen] = 0.0
        system.order[step] = chosen
        system.rank = step + 1


@kernel
def solve(system: Semidefinite, vector: Array) -> None:
    """In place."""
    root = system.root
    order = system.order
    halfway = system.halfway
    gathered = system.gathered[: system.size]
    for k in range(system.size):
        gathered[k] = vector[system.rows[k]]
    for step in range(system.rank):
        halfway[step] = gathered[order[step]] / root[step, order[step]]
        add_scaled(gathered, -halfway[step], root[step], 0, system.size)
    clear(gathered)
    for step in range(system.rank - 1, -1, -1):
        known = dot(root[step], gathered, 0, system.size)
        gathered[order[step]] = (halfway[step] - known) / root[step, order[step]]
    clear(vector)
    for k in range(system.size):
        vector[system.rows[k]] = gathered[k]
