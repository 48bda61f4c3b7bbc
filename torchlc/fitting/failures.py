"""Reporting fits that did not converge: at once, once for a whole procedure, or sparingly in training."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

from torch import Tensor

from .._support.checks import plain
from ..exceptions import ConvergenceError, ConvergenceWarning, noting, warn
from ..solver.options import DouglasRachford

P = ParamSpec("P")
R = TypeVar("R")

# In training, the next warning comes when this many times as many steps have failed as at the last.
_PATIENCE = 100


@dataclass
class Tally:
    """The fits of a procedure, or of a training loop, so far."""

    n_fits: int = 0
    n_failed: int = 0
    n_failed_calls: int = 0
    next_warning: int = 1
    worst: float = 0.0
    tol: float = 0.0
    max_iter: int = 0

    def add(self, converged: Tensor, residual: Tensor, solver: DouglasRachford) -> bool:
        """Whether any of these failed."""
        flags = plain(converged)
        self.n_fits += flags.numel()
        if flags.all() if flags.ndim else flags:
            return False
        self.n_failed += int((~plain(converged)).sum())
        self.n_failed_calls += 1
        self.worst = max(self.worst, float(plain(residual).max()))
        self.tol = solver.tol
        self.max_iter = solver.max_iter
        return True

    def message(self, place: str = "") -> str:
        return (
            f"{self.n_failed} of {self.n_fits} fits did not converge{place}: the largest residual is "
            f"{self.worst:.1e}, against tol={self.tol:g}. See fit.converged, and raise "
            f"max_iter (now {self.max_iter}) or tol in solver=DouglasRachford(...)."
        )


_PROCEDURE: ContextVar[Tally | None] = ContextVar("procedure", default=None)


def report_failures(
    converged: Tensor,
    residual: Tensor,
    solver: DouglasRachford,
    on_failure: str,
    training: Tally | None = None,
) -> None:
    """Warn or raise as `on_failure` says. `training` is the tally of the loop that this call is a step of."""
    if on_failure == "mask" or not solver.tol:
        return
    if on_failure == "warn" and (procedure := _PROCEDURE.get()) is not None:
        procedure.add(converged, residual, solver)
        return
    tally = training if training is not None and on_failure == "warn" else Tally()
    if not tally.add(converged, residual, solver) or tally.n_failed_calls < tally.next_warning:
        return
    place = f", first at index {(~plain(converged)).nonzero()[0].tolist()}" if plain(converged).ndim else ""
    message = tally.message(place if tally.n_failed_calls == 1 else f", in {tally.n_failed_calls} steps")
    if on_failure == "raise":
        raise ConvergenceError(message)
    tally.next_warning = _PATIENCE * tally.n_failed_calls
    warn(message, ConvergenceWarning)


@contextmanager
def tallied() -> Iterator[Tally]:
    """Meanwhile failures are counted, and not warned of."""
    tally = Tally()
    token = _PROCEDURE.set(tally)
    try:
        yield tally
    finally:
        _PROCEDURE.reset(token)


def reports_failures_once(procedure: Callable[P, R]) -> Callable[P, R]:
    """One warning for all the fits of `procedure`, or of the outermost procedure that it is part of."""

    @wraps(procedure)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        if _PROCEDURE.get() is not None:
            return procedure(*arguments, **options)
        with tallied() as tally, noting():
            result = procedure(*arguments, **options)
        if tally.n_failed:
            warn(tally.message(), ConvergenceWarning)
        return result

    return wrapper
