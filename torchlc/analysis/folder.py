"""An output folder: what may be replaced in it, writing it whole, and reading it back."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._support.checks import check_version
from .._support.staging import new_folder, probe, staging_folder
from ..fitting.fit import Fit

# Version 2 is for many outcomes. A folder of one outcome is of version 1, which torchlc 0.2 can read too.
ONE_OUTCOME = 1
FORMAT_VERSION = 2
RESULT = "result.json"
MODEL = "model.pt"
# This key marks the result.json of `predict --validate`.
VALIDATION = "validation"
# Version 0.1 wrote these, and kept no list of them.
_UNLISTED = ("report.html", MODEL, "selected.csv", "stability.csv", "held_out.csv")
FILES = (*_UNLISTED, "associations.csv", "intervals.csv", "outcomes.csv", "pairs.csv", RESULT)
_STAGING = ".torchlc-staging-"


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


def is_of_an_analysis(file: Path) -> bool:
    """Whether an analysis keeps a file of this name in this place."""
    return file.name in FILES and _facts(file.parent) is not None


def holds_an_analysis(folder: Path) -> bool:
    """Whether it has the result of an analysis, and not that of a validation."""
    facts = _facts(folder)
    return facts is not None and VALIDATION not in facts


def _refuse_foreign(folder: Path, moved: Mapping[str, str] | None = None) -> None:
    """`moved` has the digests of a run that may have put some of its files in place."""
    facts = _facts(folder)
    for name in FILES:
        if not os.path.lexists(file := folder / name):
            continue
        if moved and file.is_file() and moved.get(name) == _digest(file):
            is_ours = True
        elif facts is None or not file.is_file():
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
    if folder.is_symlink() and not folder.exists():
        raise ValueError(f"The output is {folder}, a link that leads nowhere. Make the folder that it names.")
    for given in filter(None, inputs):
        source = Path(given).expanduser()
        if any(is_same_file(source, target) for target in (folder, *(folder / name for name in FILES))):
            raise ValueError(f"{given} is an input, and the output would overwrite it. Name another folder.")
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    try:
        probe(nearest)
    except OSError as error:
        raise ValueError(f"{folder} cannot be written ({error.strerror}). Name another folder.") from error
    if folder.is_dir():
        with _locked(folder):
            _mend(folder)
            _refuse_foreign(folder)


def is_same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def write_folder(folder: Path, writers: dict[str, Callable[[Path], Any]], facts: dict[str, Any]) -> None:
    """Each writer makes the file of its name. result.json then ties them together by their digests."""
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # The lock is held throughout, so any other staging folder is that of a run that was killed.
    with _locked(folder):
        staging = new_folder(folder, _STAGING)
        try:
            for name, write in writers.items():
                write(staging / name)
            facts = facts | {"files": {name: _digest(staging / name) for name in writers}}
            _refuse_foreign(folder)
            (staging / RESULT).write_text(json.dumps(facts, indent=1) + "\n", encoding="utf-8")
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        _move_in(staging, folder, facts["files"])


def _move_in(staging: Path, folder: Path, written: Collection[str]) -> None:
    """result.json moves last. Until then it stands in `staging`, and lets the next run finish the move."""
    for name in FILES:
        staged = staging / name
        file = folder / name
        if staged.exists():
            # A file that is new to the folder is as private as the result beside it.
            _copy_access(file if file.exists() else folder / RESULT, staged)
            staged.replace(file)
        elif name not in written:
            file.unlink(missing_ok=True)
    shutil.rmtree(staging, ignore_errors=True)


def _mend(folder: Path) -> None:
    """Finish a killed run that had written all its files, and clear away one that had not."""
    for staging in sorted(folder.glob(f"{_STAGING}*")):
        if staging.is_symlink():
            continue
        if (facts := _facts(staging)) is None:
            shutil.rmtree(staging, ignore_errors=True)
            continue
        _refuse_foreign(folder, facts["files"])
        _move_in(staging, folder, facts["files"])


def replace_file(file: Path, write: Callable[[Path], Any]) -> None:
    """One file outside an analysis, once the new one is whole. What a killed run left is cleared away."""
    prefix = f".torchlc-{hashlib.sha256(os.fsencode(file.name)).hexdigest()[:8]}-"
    with _locked(file.parent):
        for stale in file.parent.glob(f"{prefix}*"):
            shutil.rmtree(stale, ignore_errors=True)
        with staging_folder(file.parent, prefix) as staging:
            staged = staging / "staged"
            write(staged)
            _copy_access(file, staged)
            staged.replace(file)


def _copy_access(old: Path, new: Path) -> None:
    """Give a file the group and the mode of the one that it is to replace, if there is one."""
    if not old.exists():
        return
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
    # Some file systems have no modes.
    with suppress(OSError):
        shutil.copymode(old, new)


def read_folder(folder: Path) -> tuple[dict[str, Any], Fit]:
    if folder.is_dir():
        # A folder that cannot be mended may still be whole, which the digests show.
        with suppress(OSError, ValueError), _locked(folder):
            _mend(folder)
    if why := (_facts(folder) or {}).get("why_no_model"):
        raise ValueError(f"The analysis in {folder} has no model to predict with, because {why}.")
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
