"""The warnings and errors that torchlc defines."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_LIBRARY_FOLDERS = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)
# Not a filter of `warnings`: those are global, and threads would restore each other's.
_QUIET = ContextVar("quiet", default=False)


class ConvergenceWarning(UserWarning):
    """A fit, or the linear solve of its backward pass, did not pass its check."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` under ``on_failure="raise"``."""


class DataWarning(UserWarning):
    """The input is valid, but probably not what was meant."""


class SeparationError(ValueError):
    """An unpenalised classifier has no unique finite fit."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the library the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quiet() -> Iterator[None]:
    """For a procedure's inner fits, whose data was checked already and whose failures it reports itself."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def is_quiet() -> bool:
    return _QUIET.get()
