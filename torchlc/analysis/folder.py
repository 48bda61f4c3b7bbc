"""An output folder: what may be replaced in it, writing it whole, and reading it back."""

import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._support.checks import check_version
from ..fitting.fit import Fit

FORMAT_VERSION = 1
RESULT, MODEL = "result.json", "model.pt"
# Version 0.1 wrote these, and kept no list of them.
_UNLISTED = ("report.html", MODEL, "selected.csv", "stability.csv", "held_out.csv")
FILES = (*_UNLISTED, "associations.csv", "intervals.csv", "outcomes.csv", "pairs.csv", RESULT)


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Against other runs. Where there are no such locks, the digests still show a mixed folder."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _facts(folder: Path) -> dict[str, Any] | None:
    """The result.json that an analysis wrote there, if there is one."""
    try:
        facts = json.loads((folder / RESULT).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    is_ours = isinstance(facts, dict) and {"version", "finding", "covariates", "reading"} <= facts.keys()
    return facts if is_ours else None


def _refuse_foreign(folder: Path) -> None:
    facts = _facts(folder)
    for name in FILES:
        if not os.path.lexists(file := folder / name):
            continue
        if facts is None or not file.is_file():
            is_ours = False
        elif name == RESULT or "files" not in facts:
            is_ours = name in (RESULT, *_UNLISTED)
        else:
            is_ours = facts["files"].get(name) == _digest(file)
        if not is_ours:
            raise ValueError(
                f"{file} is not as an analysis left it, and would be replaced. Move it, or name another "
                "folder."
            )


def check_folder(folder: Path, inputs: Sequence[str | None] = ()) -> None:
    """Before the work: that the folder can be written, and that nothing in it would be lost."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"The output is {folder}, which is a file. Name a folder.")
    for given in filter(None, inputs):
        source = Path(given).expanduser()
        if any(is_same_file(source, target) for target in (folder, *(folder / name for name in FILES))):
            raise ValueError(f"{given} is an input, and the output would overwrite it. Name another folder.")
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"{folder} cannot be written ({error.strerror}). Name another folder.") from error
    if folder.is_dir():
        with _locked(folder):
            _refuse_foreign(folder)


def is_same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def write_folder(folder: Path, writers: dict[str, Callable[[Path], Any]], facts: dict[str, Any]) -> None:
    """Each writer makes the file of its name. result.json then ties them together by their digests."""
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # Nothing is replaced until all is written, and a rename is atomic.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as place:
        staging = Path(place)
        for name, write in writers.items():
            write(staging / name)
        facts = facts | {"files": {name: _digest(staging / name) for name in writers}}
        (staging / RESULT).write_text(json.dumps(facts, indent=1) + "\n", encoding="utf-8")
        with _locked(folder):
            _refuse_foreign(folder)
            for name in FILES:
                if (staging / name).exists():
                    (staging / name).replace(folder / name)
                else:
                    (folder / name).unlink(missing_ok=True)


def read_folder(folder: Path) -> tuple[dict[str, Any], Fit]:
    if not all((folder / name).is_file() for name in (RESULT, MODEL)):
        raise ValueError(f"{folder} has no {RESULT} and {MODEL}. Name the output of torchlc analyse.")
    with _locked(folder):
        if (facts := _facts(folder)) is None:
            raise ValueError(
                f"{folder / RESULT} is damaged, or no analysis wrote it. Run the analysis again."
            )
        check_version("analysis", facts["version"], FORMAT_VERSION)
        fit = Fit.load(folder / MODEL)
        is_own = (
            facts["files"].get(MODEL) == _digest(folder / MODEL) if "files" in facts else _agree(facts, fit)
        )
    if not is_own:
        raise ValueError(
            f"{folder / MODEL} is not the model of {folder / RESULT}: it is damaged, or from another run. "
            "Restore both from one run, or run the analysis again."
        )
    return facts, fit


def _agree(facts: dict[str, Any], fit: Fit) -> bool:
    """For a folder without digests: whether the model has the parts and the signs that were reported."""
    if fit.preparation is None or len(fit.preparation.parts) != facts["n_parts"]:
        return False
    slopes = dict(zip(fit.preparation.parts, fit.coef.movedim(-1, 0), strict=True))
    reported = {name: row.get("coefficient") for name, row in facts["parts"].items() if "parts" not in row}
    products = [
        float(slopes[name].sum()) * value for name, value in reported.items() if value and name in slopes
    ]
    return reported.keys() <= slopes.keys() and (not products or sum(products) > 0)
