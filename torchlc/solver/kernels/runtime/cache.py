"""Compiled code on disk: one file for each version of the source, of the compiler and of the processor.

numba's own cache misses an edit to a function that the cached one calls, cannot be read from a read-only
folder, and runs a damaged file.
"""

import gc
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...._support.staging import probe

_KERNELS = Path(__file__).parent.parent
_DIGEST_BYTES = 32


@cache
def _source_stamp() -> str:
    digest = hashlib.sha256(repr((np.__version__, sys.implementation.cache_tag)).encode())
    for file in sorted(_KERNELS.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def folders() -> list[Path]:
    """Where compiled code is looked for. It is saved in the first of them that can be written."""
    roots = [Path(chosen)] if (chosen := os.environ.get("NUMBA_CACHE_DIR")) else []
    roots.append(_KERNELS / "__pycache__")
    with suppress(RuntimeError):
        roots.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchlc")
    return [root / f"kernels-{_source_stamp()}" for root in roots]


def may_hold_code() -> bool:
    """Whether there is any for this source. It does not import numba, which takes as long as a hundred
    fits."""
    return any(os.path.isdir(folder) for folder in folders())


def _file_name(function: Callable[..., Any]) -> str:
    from . import compiler

    stamp = hashlib.sha256(repr(compiler.identity()).encode()).hexdigest()[:12]
    return f"{function.__name__}-{stamp}.code"


def load(function: Callable[..., Any]) -> Callable[..., Any] | None:
    """`function` as it was compiled earlier, if a whole file has it."""
    from . import compiler

    for folder in folders():
        with suppress(OSError):
            content = (folder / _file_name(function)).read_bytes()
            digest = content[:_DIGEST_BYTES]
            code = content[_DIGEST_BYTES:]
            if hashlib.sha256(code).digest() == digest:
                return compiler.from_bytes(function, code)
    return None


def compile_and_save(
    function: Callable[..., Any], arguments: tuple[Any, ...], announce: Callable[[bool], None]
) -> Callable[..., Any]:
    """`function`, compiled for the types of `arguments`. `announce` hears whether that will be kept."""
    from . import compiler

    folder = next(filter(_is_writable, folders()), None)
    announce(folder is not None)
    with _collector_paused():
        dispatcher = compiler.compiled(function, arguments)
    if folder is not None:
        code = compiler.to_bytes(dispatcher)
        draft = folder / f"draft-{os.urandom(8).hex()}"
        # A reader sees the whole file or none, however many processes write it.
        with suppress(OSError):
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / _file_name(function))
    return dispatcher


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe(folder)
    except OSError:
        return False
    return True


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
