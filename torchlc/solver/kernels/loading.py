"""The one compiled function of this process."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .runtime import cache

_loaded: list[Callable[..., None]] = []
_lock = threading.RLock()
# A child that was forked in the middle of an import or of numba's work would wait for their locks forever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class KernelError(RuntimeError):
    """numba failed to load or to compile the kernels."""


@contextmanager
def _loading() -> Iterator[None]:
    with _lock:
        try:
            yield
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise KernelError(f"{type(error).__name__}: {cause}") from error


def is_ready() -> bool:
    """Whether the kernels can run without a compilation. It loads them if the cache has them."""
    if not _loaded and cache.may_hold_code():
        with _loading():
            from .entry import run
            from .runtime import compiler

            if not _loaded and not compiler.is_disabled() and (found := cache.load(run)):
                _loaded.append(found)
    return bool(_loaded)


def entry_point(arguments: tuple[Any, ...]) -> Callable[..., None]:
    """`entry.run`, compiled now if need be."""
    if not is_ready():
        with _loading():
            from .entry import run
            from .runtime import compiler

            if compiler.is_disabled():
                return np.errstate(all="ignore")(run)
            if not _loaded:
                _loaded.append(cache.compile_and_save(run, arguments, _announce))
    return _loaded[0]


def _announce(is_kept: bool) -> None:
    later = "once" if is_kept else "in every process, since no cache folder can be written"
    print(
        f"torchlc: compiling the kernels, which takes about a minute, {later}.", file=sys.stderr, flush=True
    )
