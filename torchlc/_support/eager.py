"""Keeping `torch.compile` out of code whose control flow depends on the data."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from .internals import has_loaded_compiler

P = ParamSpec("P")
R = TypeVar("R")


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """`torch.compiler.disable`, without importing the compiler, which takes seconds, unless it is in use."""
    disabled: Callable[P, R] | None = None

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        if not torch.compiler.is_compiling() and not has_loaded_compiler():
            return function(*arguments, **options)
        nonlocal disabled
        if disabled is None:
            disabled = torch.compiler.disable(function)
        return disabled(*arguments, **options)

    return wrapper


def is_captured() -> bool:
    """Whether a compiler, an exporter or a tracer records the caller, which then must not read values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
