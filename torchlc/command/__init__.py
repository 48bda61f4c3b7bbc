"""The `torchlc` command.

It is also installed as the package `torchlc_command`, so that `--help` need not wait for `import torch`.
"""

import argparse
import importlib
import re
import shlex
import sys
import warnings
from collections.abc import Sequence

from .flags import parser

_AS_FLAGS = (
    "samples|label|sheet|encoding|decimal|rank|positive|r_names|drop_unmatched|empty|id_column|parts"
    "|strip_suffix|groups|ridge|drop_missing|loss|min_prevalence"
)
_PHRASES = {
    "covariates=torchlc.log_depth(counts)": "--adjust-depth",
    "Read it with id_column=": "Pass --metadata-id-column ",
    "pass rank and taxonomy to torchlc.prepare": "pass --taxonomy too",
    "Pass torchlc.Survival(time, event)": "Name their column with --event",
    "pass event == 2": "subtract 1 in the file",
    "Read metadata with read_metadata.": "",
}


def with_flags(message: object) -> str:
    """The library's messages name its arguments; here they are flags."""

    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')} {(found[2] or '').replace('True', '')}".strip()

    text = str(message)
    for in_python, in_shell in _PHRASES.items():
        text = text.replace(in_python, in_shell)
    return re.sub(rf"""\b({_AS_FLAGS})=(True|'[^']*'|"[^"]*"|[\d.]*\d)?""", flag, text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 for a result, also "no signal"; 1 for input that cannot be used; and 2 for wrong flags."""
    arguments = sys.argv[1:] if arguments is None else list(map(str, arguments))
    given: argparse.Namespace = parser().parse_args(arguments)
    try:
        commands = importlib.import_module("torchlc.analysis.commands")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {with_flags(message)}", file=sys.stderr
            )
            getattr(commands, f"run_{given.command}")(given, shlex.join(["torchlc", *arguments]))
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        is_file = isinstance(error, OSError) and error.filename
        print(
            "Error:",
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and is_file
            else with_flags(error),
            file=sys.stderr,
        )
        return 1
    return 0
