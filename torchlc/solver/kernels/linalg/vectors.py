"""The innermost loops. Their indices are unsigned, since a test for negative ones would stop vectorising.

Callers take the rows of a matrix by index: numba does not know that those of an iteration are contiguous.
"""

import math

import numpy as np

from ..memory.records import Array
from ..runtime.compiler import kernel


@kernel
def dot(a: Array, b: Array, start: int, stop: int) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total += a[i] * b[i]
    return total


@kernel
def norm(values: Array, start: int, stop: int) -> float:
    return math.sqrt(dot(values, values, start, stop))


@kernel
def four_dots(
    a: Array, b: Array, c: Array, d: Array, other: Array, start: int, stop: int
) -> tuple[float, float, float, float]:
    with_a = with_b = with_c = with_d = other.dtype.type(0)
    for i in range(np.uint64(start), np.uint64(stop)):
        with_a += a[i] * other[i]
        with_b += b[i] * other[i]
        with_c += c[i] * other[i]
        with_d += d[i] * other[i]
    return with_a, with_b, with_c, with_d


@kernel
def twelve_dots(rows: tuple[Array, ...], x: Array, y: Array, z: Array, count: int) -> tuple[float, ...]:
    """Those of four `rows` with x, then with y, and then with z."""
    a, b, c, d = rows
    ax = bx = cx = dx = ay = by = cy = dy = az = bz = cz = dz = 0.0
    for i in range(np.uint64(count)):
        ax, ay, az = ax + a[i] * x[i], ay + a[i] * y[i], az + a[i] * z[i]
        bx, by, bz = bx + b[i] * x[i], by + b[i] * y[i], bz + b[i] * z[i]
        cx, cy, cz = cx + c[i] * x[i], cy + c[i] * y[i], cz + c[i] * z[i]
        dx, dy, dz = dx + d[i] * x[i], dy + d[i] * y[i], dz + d[i] * z[i]
    return ax, bx, cx, dx, ay, by, cy, dy, az, bz, cz, dz


@kernel
def add_scaled(out: Array, factor: float, values: Array, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] += factor * values[i]


@kernel
def add_four(out: Array, factors: tuple[float, ...], rows: tuple[Array, ...], start: int, stop: int) -> None:
    """`add_scaled` four times, with a quarter of its loads and stores of `out`."""
    of_a, of_b, of_c, of_d = factors
    a, b, c, d = rows
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] += of_a * a[i] + of_b * b[i] + of_c * c[i] + of_d * d[i]


@kernel
def combine(out: Array, of_a: float, a: Array, of_b: float, b: Array, count: int) -> None:
    """``out = of_a a + of_b b``. `out` may be one of the two."""
    for i in range(np.uint64(count)):
        out[i] = of_a * a[i] + of_b * b[i]


@kernel
def copy(out: Array, values: Array, count: int) -> None:
    for i in range(np.uint64(count)):
        out[i] = values[i]


@kernel
def copy_rows(out: Array, rows: Array) -> None:
    for k in range(len(rows)):
        copy(out[k], rows[k], rows.shape[1])


@kernel
def multiply(out: Array, factor: float) -> None:
    for i in range(np.uint64(len(out))):
        out[i] *= factor


@kernel
def clear(out: Array) -> None:
    for i in range(np.uint64(len(out))):
        out[i] = 0.0


@kernel
def largest(values: Array, count: int) -> float:
    """The largest absolute value among the first `count`."""
    found = 0.0
    for i in range(np.uint64(count)):
        found = max(found, abs(values[i]))
    return found


@kernel
def select(values: Array, count: int, rank: int) -> float:
    """The value of this rank, from 0, among the first `count`, which it reorders (Hoare's method)."""
    low, high = 0, count - 1
    while low < high:
        pivot = values[rank]
        left = low
        right = high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return values[rank]


_LOG_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(order) for order in range(13, -1, -1))


@kernel
def exponentiate(values: Array) -> None:
    """``exp`` in place, as ``2^k exp(r)`` with a small r. The C library's does not vectorise.

    Exponents are cut off at ±700, so that results stay finite and normal.
    """
    for i in range(np.uint64(len(values))):
        exponent = min(max(values[i], -700.0), 700.0)
        power = np.floor(exponent * (1 / _LOG_2) + 0.5)
        rest = exponent - power * _LOG_2
        series = 0.0
        for coefficient in _TAYLOR:
            series = series * rest + coefficient
        bits = np.int64((np.int64(np.int32(power)) + 1023) << 52)
        values[i] = series * bits.view(np.float64)
