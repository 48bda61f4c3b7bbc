"""Whether the kernels take a problem."""

import importlib.util
from functools import cache

from ..._support.component import components
from ...exceptions import warn
from ...penalties.norms import ByPart
from ..problem import Method, Problem
from .losses import KERNEL_LOSSES

# Why numba failed in this process, if it has.
_failures: list[str] = []


@cache
def _has_numba() -> bool:
    try:
        return importlib.util.find_spec("numba") is not None
    except ValueError:
        return True


def _obstacle(problem: Problem, method: Method | None) -> str | None:
    if problem.X.device.type != "cpu":
        return f"X is on {problem.X.device}, and they run on the CPU"
    if type(problem.loss) not in KERNEL_LOSSES:
        return f"they do not cover the loss {type(problem.loss).__name__}"
    if not problem.penalty._is_entrywise:
        return "the penalty has groups, an operator or its own prox, and they cover L1 and a ridge"
    has_groups = any(isinstance(part, ByPart) for part in components(problem.penalty))
    if problem.class_shape and has_groups and type(problem.penalty) is not ByPart:
        return 'the "group" penalty is part of a sum or a multiple, and they cover it alone'
    if problem.offset is not None:
        return "they take no offset"
    if problem.groups.count > 1:
        return "scale_groups has several labels, and they fit one scale"
    if method is not None:
        solver = method.solver
        if method.unrolls or not (solver.tol and solver.finish and solver.scaled):
            return 'backward="unroll", tol=0, finish=False and scaled=False ask for plain iterations'
    return None


def takes_kernels(problem: Problem, engine: str, method: Method | None = None) -> bool:
    if engine == "torch":
        return False
    obstacle = _obstacle(problem, method)
    if engine == "auto":
        return obstacle is None and _has_numba() and not _failures
    if obstacle is not None:
        raise ValueError(
            f'engine is "compiled", but the kernels cannot serve: {obstacle}. Pass engine="auto".'
        )
    if not _has_numba():
        raise ImportError('engine="compiled" needs numba. Install it with: pip install numba')
    return True


def give_up(error: Exception, engine: str) -> None:
    """After numba has failed: raise if the kernels were demanded, and else warn, once in a process."""
    if engine == "compiled":
        raise RuntimeError(
            f'engine is "compiled", but numba failed ({error}). Reinstall it, or pass engine="torch".'
        ) from error
    if not _failures:
        _failures.append(str(error))
        warn(
            f"numba failed ({error}), so fits now use torch operations, which are as exact but slower. "
            "Mend its installation, or set TORCHLC_ENGINE=torch.",
            RuntimeWarning,
        )
