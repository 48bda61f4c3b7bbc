"""The warnings and errors that torchlc defines."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch

_LIBRARY_FOLDERS = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)
# Not a filter of `warnings`: those are global, and threads would restore each other's.
_QUIET = ContextVar("quiet", default=False)
_UNWARNED = ContextVar("unwarned", default=False)
_RESAMPLING = ContextVar("resampling", default=False)
_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)
_NOTES: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())


class ConvergenceWarning(UserWarning):
    """A fit, or the linear solve of its backward pass, did not pass its check."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` under ``on_failure="raise"``."""


class DataWarning(UserWarning):
    """The input is valid, but probably not what was meant."""


class SeparationError(ValueError):
    """An unpenalised classifier has no unique finite fit."""


class UntestableError(ValueError):
    """y does not vary beyond the covariates, or only in one or two samples or groups."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the library the cause was found."""
    if _UNWARNED.get():
        return
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    is_new = not any(message in notes for notes in _NOTES.get())
    for notes in _NOTES.get():
        notes.extend([message] * (message not in notes))
    if not is_new:
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def quiet() -> AbstractContextManager[None]:
    """For a procedure's inner fits, whose data was checked already."""
    return _setting(_QUIET, True)


def unwarned() -> AbstractContextManager[None]:
    """No warning at all, for reading a file a second time."""
    return _setting(_UNWARNED, True)


def is_quiet() -> bool:
    return _QUIET.get()


def resampling() -> AbstractContextManager[None]:
    """For fits of folds, half-samples and permutations, whose accidents say nothing about the user's data."""
    return _setting(_RESAMPLING, True)


def is_resampling() -> bool:
    return _RESAMPLING.get()


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Keeps the text of warnings in place of giving them, for a trial that may be given up."""
    held: list[str] = []
    with _setting(_HELD, held):
        yield held


@contextmanager
def noting() -> Iterator[list[str]]:
    """Keeps the text of the warnings that are given meanwhile, and gives each only once."""
    notes: list[str] = []
    with _setting(_NOTES, (*_NOTES.get(), notes)):
        yield notes
