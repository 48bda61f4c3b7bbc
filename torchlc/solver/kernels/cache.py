"""Compiled code on disk. This is the one module that uses numba's private classes.

numba's own cache misses an edit to a function that the cached one calls, cannot be read from a read-only
folder, and lets two processes that compile different signatures overwrite each other's code. So each entry
point and loss has a file of its own, in a folder named after all that the code depends on.
"""

import gc
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, registry

from .compiling import OPTIONS

_HERE = Path(__file__).parent


@cache
def fingerprint() -> str:
    """Of the kernels' source, the compiler and the processor."""
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    versions = (numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag)
    digest = hashlib.sha256(repr((versions, processor)).encode())
    for file in sorted(_HERE.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def folders() -> list[Path]:
    """Where compiled code is looked for. It is saved in the first of them that can be written."""
    roots = [_HERE / "__pycache__"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots = [Path(chosen)]
    with suppress(RuntimeError):
        roots.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchlc")
    return [root / f"kernels-{fingerprint()}" for root in roots]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _store(function: Callable[..., Any], folder: Path, name: str) -> Any:
    class Locator(caching._CacheLocator):
        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return fingerprint()

        def get_disambiguator(self) -> str:
            return name

        @classmethod
        def from_function(cls, *_: Any) -> "Locator":
            return cls()

    class Files(caching.CompileResultCacheImpl):
        _locator_classes = [Locator]

    class Store(caching.FunctionCache):
        _impl_class = Files

    return Store(function)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and each full collection would walk all of torch's too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def load_or_compile(
    function: Callable[..., Any], name: str, arguments: tuple[Any, ...], announce: Callable[[bool], None]
) -> Callable[..., Any]:
    """`function`, compiled for the types of `arguments`. `announce` hears whether that will be kept."""
    signature = tuple(numba.typeof(argument) for argument in arguments)
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    for folder in folders():
        # A damaged file is as good as none.
        with suppress(Exception), numba.core.compiler_lock.global_compiler_lock:
            # The public `load_overload` would first import all of the compiler, for half a second.
            if found := _store(function, folder, name)._load_overload(signature, dispatcher.targetctx):
                dispatcher.add_overload(found)
                break
    if not dispatcher.signatures:
        writable = next(filter(_is_writable, folders()), None)
        announce(writable is not None)
        with _collector_paused():
            dispatcher.compile(signature)
        if writable is not None:
            with suppress(OSError):
                store = _store(function, writable, name)
                store.flush()
                store.save_overload(signature, dispatcher.overloads[signature])
    dispatcher.disable_compile()
    return dispatcher
