"""Huber's loss in the active-set method: samples enter and leave its factor as they cross the knee."""

import math

from ..linalg import cholesky
from ..linalg.vectors import clear
from ..losses.regression import curvature_of
from ..memory.workspace import Work
from ..runtime.compiler import kernel
from ..table.design import slot_of


@kernel
def follow_knee(work: Work) -> bool:
    """Bring the factor up to date with the samples that crossed. False if a new one is due."""
    factor = work.factor
    support = work.support
    curvature = work.hessian.curvature[0]
    count = 0
    for i in range(len(curvature)):
        if curvature[i] != curvature_of(work, i):
            count += 1
    if count == 0:
        return True
    if count > 2 + support.size // 4:
        return False
    factor.has_schur = False
    work.secants.count = 0
    # Gains come first, so that the matrix stays as far from singular as it can.
    for is_gain in (True, False):
        for i in range(len(curvature)):
            wanted = curvature_of(work, i)
            if wanted == curvature[i] or (wanted > curvature[i]) != is_gain:
                continue
            size = math.sqrt(abs(wanted - curvature[i]))
            curvature[i] = wanted
            for place in range(support.size):
                factor.rank_one[place] = (
                    size * work.design.columns[slot_of(work, support.variables[place])][i]
                )
            clear(factor.extra)
            if is_gain:
                cholesky.update(factor.root, factor.border, 0, support.size, factor.rank_one, factor.extra)
            elif not cholesky.downdate(
                factor.root, factor.border, support.size, factor.rank_one, factor.extra
            ):
                return False
    return True


@kernel
def is_nearly_linear(work: Work) -> bool:
    """Whether Huber's loss has hardly more inliers than the support has variables."""
    if work.scales.knee == math.inf:
        return False
    n_inliers = 0
    for i in range(len(work.design.weight)):
        if curvature_of(work, i) > 0:
            n_inliers += 1
    return 3 * work.support.size > 2 * n_inliers
