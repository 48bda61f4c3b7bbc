"""The compiled functions of this process."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..memory.records import NO_DATA, NO_JOB
from ..runtime import cache


class Kernels(NamedTuple):
    """Those of `entry`."""

    pack: Callable[..., None]
    run: Callable[..., None]

    def packed(self, work: Any) -> Any:
        from ..runtime import compiler

        memory = compiler.record_memory()
        self.pack(work, memory)
        return memory


_loaded: list[Kernels] = []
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
            from ..runtime import compiler
            from ..tasks import entry

            if not _loaded and not compiler.is_disabled():
                pack = cache.load(entry.pack)
                run = cache.load(entry.run)
                if pack and run:
                    _loaded.append(Kernels(pack, run))
    return bool(_loaded)


def loaded_kernels() -> Kernels:
    """They are compiled now if need be."""
    if not is_ready():
        with _loading():
            from ..runtime import compiler
            from ..tasks import entry

            if compiler.is_disabled():
                return Kernels(entry.pack, np.errstate(all="ignore")(entry.run))
            if not _loaded:
                memory = compiler.record_memory()
                run = cache.compile_and_save(entry.run, (memory, NO_DATA, NO_JOB, 0, 0), _announce)
                pack = cache.compile_and_save(entry.pack, (entry.NO_WORK, memory), lambda _: None)
                _loaded.append(Kernels(pack, run))
    return _loaded[0]


def _announce(is_kept: bool) -> None:
    later = "once" if is_kept else "in every process, since no cache folder can be written"
    print(
        f"torchlc: compiling the kernels, which takes about a minute, {later}.", file=sys.stderr, flush=True
    )
