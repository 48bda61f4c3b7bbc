"""Folders and probes under new names, without `tempfile`.

On Windows, `tempfile` can try for hours where writing is denied (CPython issue 66305), and its folders
give their files an access list for the owner alone (CPython issue 118486).
"""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _new_name(prefix: str) -> str:
    return prefix + os.urandom(8).hex()


def probe(folder: Path) -> None:
    """Raises an OSError if no file can be made there."""
    file = folder / _new_name(".torchlc-probe-")
    file.touch(exist_ok=False)
    file.unlink()


def new_folder(parent: Path, prefix: str) -> Path:
    folder = parent / _new_name(prefix)
    # On Windows it must inherit its parent's access list, which its files keep when they are moved.
    folder.mkdir(0o777 if sys.platform == "win32" else 0o700)
    return folder


@contextmanager
def staging_folder(parent: Path, prefix: str) -> Iterator[Path]:
    folder = new_folder(parent, prefix)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
