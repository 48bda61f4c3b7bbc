"""Whether the kernels take a problem."""

import importlib.util
from functools import cache

from ...exceptions import warn
from ...solver.kernels.calling import loading
from ..problem import Method, Problem
from .losses import kernel_name
from .penalties import are_covered

# Work is counted in entries of the members' tables, and a call counts for as many more as take the torch
# engine as long as its overhead. In about the time of a compilation, that engine does this much of it.
_CALL = 1_000_000
_WORTH_COMPILING = 2_000 * _CALL
# It takes so many times as long with a free scale on a wide table, and with groups or several scales.
_NEARLY_LINEAR = 50
_GENERAL_METHOD = 10

# Why numba failed in this process, if it has.
_failures: list[str] = []
# What the torch engine has done in place of kernels that are not compiled yet.
_work_done = [0]


@cache
def _has_numba() -> bool:
    try:
        return importlib.util.find_spec("numba") is not None
    except ValueError:
        return True


def _obstacle(problem: Problem, method: Method | None) -> str | None:
    if problem.X.device.type != "cpu":
        return f"X is on {problem.X.device}, and they run on the CPU"
    if kernel_name(problem.loss) is None:
        return f"they do not cover the loss {type(problem.loss).__name__}"
    if not are_covered(problem):
        return (
            "they cover L1, one set of disjoint groups and a ridge, with no operator and no prox of your own"
        )
    if problem.bounds is not None and not problem.bounds.holds_zero:
        return "they cover only bounds that allow 0"
    if method is not None:
        solver = method.solver
        if method.unrolls or not (solver.tol and solver.finish and solver.scaled):
            return 'backward="unroll", tol=0, finish=False and scaled=False ask for plain iterations'
    return None


def _repays_compiling(problem: Problem) -> bool:
    """Whether the work so far, with this problem's, would have paid for the kernels. It counts that
    problem."""
    n, p = problem.X.shape[1:]
    entries = len(problem) * n * p * problem.n_classes**2
    if p > 2 * n and problem.loss._has_scale and getattr(problem.loss, "scale", None) is None:
        work = _CALL + _NEARLY_LINEAR * entries
    elif not problem.has_entrywise_penalty or problem.groups.count > 1:
        work = _GENERAL_METHOD * (_CALL + entries)
    else:
        work = _CALL + entries
    _work_done[0] += work
    return _work_done[0] >= _WORTH_COMPILING


def takes_kernels(problem: Problem, engine: str, method: Method | None = None) -> bool:
    if engine == "torch":
        return False
    obstacle = _obstacle(problem, method)
    if engine == "auto":
        return (
            obstacle is None
            and _has_numba()
            and not _failures
            and (_are_ready() or _repays_compiling(problem))
        )
    if obstacle is not None:
        raise ValueError(
            f'engine is "compiled", but the kernels cannot serve: {obstacle}. Pass engine="auto".'
        )
    if not _has_numba():
        raise ImportError('engine="compiled" needs numba. Install it with: pip install numba')
    return True


def _are_ready() -> bool:
    try:
        return loading.is_ready()
    except loading.KernelError as error:
        give_up(error, "auto")
        return False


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
