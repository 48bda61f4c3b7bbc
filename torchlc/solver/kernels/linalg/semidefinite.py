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
    """From the upper triangle of its matrix. `least_pivot` is relative to the diagonal."""
    matrix = system.matrix
    root = system.root
    left = system.left
    size = len(system.matrix)
    for k in range(size):
        left[k] = matrix[k, k]
    system.rank = 0
    for step in range(size):
        chosen = -1
        best = least_pivot
        for k in range(size):
            if left[k] > max(best * matrix[k, k], 0.0):
                chosen = k
                best = left[k] / matrix[k, k]
        if chosen < 0:
            return
        row = root[step]
        pivot = math.sqrt(left[chosen])
        for k in range(size):
            row[k] = matrix[min(k, chosen), max(k, chosen)]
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
    for step in range(system.rank):
        halfway[step] = vector[order[step]] / root[step, order[step]]
        add_scaled(vector, -halfway[step], root[step], 0, len(vector))
    clear(vector)
    for step in range(system.rank - 1, -1, -1):
        vector[order[step]] = (halfway[step] - dot(root[step], vector, 0, len(vector))) / root[
            step, order[step]
        ]
