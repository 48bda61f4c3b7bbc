"""The backward pass: one solve of Newton's system at a saved solution, as in the other kernels."""

import math

from ..backward import set_prescribed, write_adjoint
from ..compiling import by_reference, kernel
from ..design import copy_rows
from ..losses import hessian_times
from ..member import load_member, to_standard
from ..records import Adjoint, Solution, Work
from ..scale import set_level
from ..vectors import clear
from .columns import centre_classes, combine, correlate, dot_all, list_support, predict
from .newton import freeze, measure, solve

_PRECISION = 1e-12


def pull_back(workspace: Work, saved: Solution, out: Adjoint, is_top: bool, first: int, stop: int) -> None:
    """Fill in `out` for the members `first` to `stop`. With `is_top`, `saved` is the empty model."""
    _pull_back(by_reference(workspace), by_reference(saved), by_reference(out), first, stop)


@kernel
def _pull_back(work: Work, solution: Solution, adjoint: Adjoint, first: int, stop: int) -> None:
    own, d, n = work.loss, len(work.unit), len(work.weight)
    for member in range(first, stop):
        load_member(work, member, member == first)
        set_prescribed(work, adjoint.coef[member])
        to_standard(work, solution.coef[member])
        set_level(work, solution.lam[member], 1.0)
        clear(work.multiplier)
        list_support(work)
        measure(work)
        freeze(work)

        count, on_coef = work.state.size, adjoint.on_coef[member]
        hessian_times(work, work.origin, work.slope)
        correlate(work, work.slope, count, own.residual)
        for place in range(count):
            j = own.column[place]
            for k in range(len(on_coef)):
                cotangent = on_coef[k, j] - work.mean[j] * on_coef[k, -1] * work.unit[-1]
                own.residual[k, place] = -own.residual[k, place] - cotangent / work.unit[j]
        centre_classes(own.residual, 0, count)
        rounding = 1e-16 * math.sqrt(dot_all(own.residual, own.residual, count))
        adjoint.is_solved[member] = solve(work, False, _PRECISION, rounding)

        for place in range(count):
            for k in range(len(on_coef)):
                work.ray[k * d + own.column[place]] += own.move[k, place]
        predict(work, own.move, count, work.target)
        combine(work.target, 1.0, work.target, 1.0, work.origin, n)
        copy_rows(work.origin, work.target)
        write_adjoint(work, adjoint, member)
