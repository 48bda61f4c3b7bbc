"""The gradients of all parts: by a pass over the table, or estimated from the last passes.

Along a path, the slope is nearly a mix of the slopes of those passes. Each column's product with it is then
the same mix of known products. By Cauchy and Schwarz, that is off by at most the column's norm times the norm
of the slope's rest.
"""

import math

import numpy as np

from ..linalg.vectors import add_scaled, clear, copy, dot, multiply, norm
from ..memory.records import Array
from ..memory.workspace import PASSES, Work
from ..runtime.compiler import kernel
from .design import correlate_parts

# A slope with less than this share of its square outside the span of newer ones adds only rounding.
_DEPENDENT = 1e-10
# The rounding of a product, beside the norms of its factors.
_ROUNDING = 1e-13


@kernel
def forget_passes(work: Work) -> None:
    """Before a chain, whose results must not depend on the one before."""
    passes = work.passes
    weight = work.design.weight
    passes.count = 0
    for i in range(np.uint64(len(weight))):
        passes.inverse_root[i] = 1 / math.sqrt(weight[i]) if weight[i] > 0 else 0.0


@kernel
def _flatten_slope(work: Work, out: Array) -> None:
    inverse_root = work.passes.inverse_root
    n = len(inverse_root)
    for k in range(work.data.n_classes):
        own = out[k * n :]
        slope = work.point.slope[k]
        for i in range(np.uint64(n)):
            own[i] = slope[i] * inverse_root[i]


@kernel
def pass_over_table(work: Work, out: Array) -> None:
    """`out` becomes the parts' gradients, by variable."""
    passes = work.passes
    correlate_parts(work, work.point.slope, out)
    slot = passes.count % PASSES
    passes.count += 1
    _flatten_slope(work, passes.slopes[slot])
    copy(passes.products[slot], out, len(out))
    _orthonormalise(work)


@kernel
def _orthonormalise(work: Work) -> None:
    """By Gram and Schmidt, from the newest slope to the oldest."""
    passes = work.passes
    size = len(passes.rest)
    for age in range(min(passes.count, PASSES)):
        slot = (passes.count - 1 - age) % PASSES
        row = passes.basis[age]
        mix = passes.mix[age]
        copy(row, passes.slopes[slot], size)
        clear(mix)
        mix[slot] = 1.0
        before = dot(row, row, 0, size)
        for newer in range(age):
            along = dot(row, passes.basis[newer], 0, size)
            add_scaled(row, -along, passes.basis[newer], 0, size)
            add_scaled(mix, -along, passes.mix[newer], 0, PASSES)
        after = dot(row, row, 0, size)
        factor = 1 / math.sqrt(after) if after > _DEPENDENT * before else 0.0
        multiply(row, factor)
        multiply(mix, factor)


@kernel
def estimate_gradients(work: Work, out: Array) -> None:
    """`out` becomes the estimates, by variable. It sets the `doubt` about them."""
    passes = work.passes
    rest = passes.rest
    count = min(passes.count, PASSES)
    _flatten_slope(work, rest)
    clear(passes.shares)
    for age in range(count):
        add_scaled(passes.shares, dot(rest, passes.basis[age], 0, len(rest)), passes.mix[age], 0, PASSES)
    # The rest is taken from the slopes themselves, so the bound holds however poor the basis is.
    clear(out)
    rounding = 0.0
    for slot in range(count):
        share = passes.shares[slot]
        slope = passes.slopes[slot]
        add_scaled(rest, -share, slope, 0, len(rest))
        add_scaled(out, share, passes.products[slot], 0, len(out))
        rounding += _ROUNDING * abs(share) * norm(slope, 0, len(slope))
    n = len(passes.inverse_root)
    for k in range(len(passes.doubt)):
        passes.doubt[k] = norm(rest, k * n, (k + 1) * n) + rounding
