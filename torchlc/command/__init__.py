"""The `torchlc` command. Each action is a module, loaded after the flags are read, so that --help is fast."""

import argparse
import atexit
import gc
import importlib
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from io import TextIOWrapper

from .flags import parser
from .wording import with_flags

__all__ = ["main", "with_flags"]

# What the extra "formats" adds.
_FOR_FORMATS = ("anndata", "pyarrow", "rdata", "xlrd")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 for a result, also "no signal"; 1 for input that cannot be used; and 2 for wrong flags."""
    if arguments is None:
        # Or the program would end with most of a second in which the collector walks all of torch.
        atexit.register(gc.freeze)
    _write_utf8()
    arguments = sys.argv[1:] if arguments is None else list(map(str, arguments))
    given: argparse.Namespace = parser().parse_args(arguments)
    try:
        action = importlib.import_module(f".{given.command}", __name__)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {with_flags(message)}", file=sys.stderr
            )
            action.run(given, shlex.join(["torchlc", *arguments]))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants. Python would else fail again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except ImportError as error:
        print("Error:", _with_extra(error), file=sys.stderr)
        return 1
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
        is_file = isinstance(error, OSError) and error.filename
        print(
            "Error:",
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and is_file
            else with_flags(error) or _without_message(error),
            file=sys.stderr,
        )
        return 1
    return 0


def _write_utf8() -> None:
    """Output that is redirected on Windows has the system's code page, which lacks a name such as β."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def _with_extra(error: ImportError) -> str:
    """With one package named at a time, a user would install and fail five times over."""
    cause, is_missing, _ = str(error).partition("Install it with")
    if not is_missing:
        return cause
    start = f"{cause}Install all that the command needs with: pip install"
    if error.name in _FOR_FORMATS:
        return f'{start} "torchlc[report,formats]"'
    return f'{start} "torchlc[report]", or "torchlc[report,formats]" for R, Parquet, AnnData and xls files'


def _without_message(error: Exception) -> str:
    return (
        "The memory ran out. Filter the table, or sum it to a rank."
        if isinstance(error, MemoryError)
        else repr(error)
    )
