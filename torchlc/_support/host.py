"""Work that is done in NumPy and pandas, whose tensors belong on the CPU."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def on_the_host(function: Callable[P, R]) -> Callable[P, R]:
    """Meanwhile new tensors are made on the CPU, whatever the default device."""

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        # The context slows every call into torch, so it is entered only where it changes something.
        if torch.empty(0).is_cpu:
            return function(*arguments, **options)
        with torch.device("cpu"):
            return function(*arguments, **options)

    return wrapper
