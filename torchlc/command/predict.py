"""`torchlc predict`."""

import os
import shlex
import sys
import zipfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from .. import io
from .._support.frames import listing
from .._support.progress import stages
from ..analysis.folder import FILES, is_of_an_analysis, is_same_file, read_folder, replace_file
from ..analysis.many.outcomes import Scale
from ..analysis.many.result import predictions
from ..analysis.output import write_csv
from ..analysis.prediction import Predictor
from ..analysis.training import Training
from ..io.columns import encode_new
from ..io.found import Found
from ..io.joining import with_text_ids
from ..io.table import as_frame
from .flags import parser
from .reading import DEPTH, depths, is_large, own_metadata, read_metadata, read_table


def run(given: Namespace, command: str) -> None:
    folder = given.model.parent if given.model.is_file() else given.model
    if given.output is not None:
        given.output = given.output.expanduser()
        _check_output(given, folder)
    facts, fit = read_folder(folder)
    training = Training(**facts["training"]) if facts.get("training") else None
    selected = [name for name, parts in facts.get("members", {}).items() if parts == [name]]
    model = Predictor(fit, facts.get("classes"), selected, facts.get("signal", True), _rank(facts), training)

    reading = facts["reading"]
    metadata = read_metadata(given)
    given.empty = given.empty or reading.get("empty")
    given.logged = given.logged or reading.get("logged")
    known = {*model.rule.source_parts, *model.rule.parts}
    with stages(None, is_large(given.table)) as tell:
        tell(f"reading {given.table}")
        found = read_table(
            given,
            metadata,
            None if given.taxonomy else given.rank or reading.get("rank"),
            not_parts=reading.get("not_parts", ()),
            known_parts=known,
            limits=reading.get("limits") or {},
        )
        table = as_frame(found)
        taxonomy = io.read_taxonomy(given.taxonomy, encoding=given.encoding) if given.taxonomy else None
        tell("predicting")
        covariates = _covariates(given, facts["covariates"], metadata, found, table)
        if "scales" in facts:
            scales = {name: Scale(**scale) for name, scale in facts["scales"].items()}
            frame = predictions(model, scales, table, covariates, taxonomy, given.fill_absent)
        else:
            frame = model.frame(table, covariates, taxonomy, given.fill_absent)
    if given.output is None:
        write_csv(frame, sys.stdout)
    else:
        _write(frame, given.output)


def _check_output(given: Namespace, folder: Path) -> None:
    output = given.output
    # What counts is the file that a link leads to.
    target = Path(os.path.realpath(output))
    if target.is_symlink():
        raise ValueError(f"--output names {output}, a link that leads round in a circle. Name another file.")
    if output.is_dir() or not (output.exists() or target.parent.is_dir()):
        raise ValueError(f"--output must name a file in a folder that exists, not {output}.")
    inputs = [Path(name).expanduser() for name in (given.table, given.metadata, given.taxonomy) if name]
    inputs += [folder / name for name in FILES]
    if any(is_same_file(target, file) or is_same_file(target.parent, file) for file in inputs):
        raise ValueError(
            f"--output names {output}, which would overwrite or change an input. Name another file."
        )
    if is_of_an_analysis(output) or is_of_an_analysis(target) or _is_archive(target):
        raise ValueError(
            f"--output names {output}, which would overwrite a model, a workbook or a file of an analysis. "
            "Name another file."
        )
    if not os.access(output if output.exists() else target.parent, os.W_OK):
        raise ValueError(f"--output names {output}, which cannot be written. Name another file.")


def _is_archive(file: Path) -> bool:
    """A saved model is a zip file, wherever it was moved to. Earlier predictions never are."""
    return file.is_file() and zipfile.is_zipfile(file)


def _write(frame: Any, output: Path) -> None:
    """A plain file is replaced only once the new one is whole. Anything else is written to."""
    target = Path(os.path.realpath(output))
    # /dev/stdout may lead to a file that the shell holds open.
    is_stream = output.absolute().parts[1:3] in (("dev", "stdout"), ("dev", "stderr"), ("dev", "fd"))
    is_plain = not output.exists() or (target.is_file() and target.stat().st_nlink == 1)
    if is_stream or not is_plain or not os.access(target.parent, os.R_OK | os.W_OK):
        with output.open("a" if is_stream else "w", encoding="utf-8", newline="") as stream:
            write_csv(frame, stream)
        return
    replace_file(target, partial(write_csv, frame))


def _rank(facts: dict[str, Any]) -> str | int | None:
    """The rank to which the analysis summed its parts. Version 0.1 kept it only in the command."""
    if "rank" in facts or not facts.get("command"):
        return facts.get("rank")
    flags = parser().parse_args(shlex.split(facts["command"])[1:])
    return flags.rank if flags.taxonomy else None


def _covariates(given: Namespace, levels: dict[str, Any], metadata: Any, found: Found, table: Any) -> Any:
    if not levels:
        return None
    if metadata is None:
        metadata = own_metadata(given, found) if levels.keys() - {DEPTH} else table[[]]
    metadata = with_text_ids("metadata", metadata)
    if alone := [sample for sample in table.index if sample not in metadata.index]:
        raise ValueError(f"The metadata has no row for {listing(alone)}, whose covariates the model needs.")
    metadata = metadata.loc[table.index]
    # A sample without reads gets no prediction, whatever its depth is taken to be.
    return encode_new(
        metadata if DEPTH in metadata else metadata.join(depths(found, table)).fillna({DEPTH: 0.0}), levels
    )
