"""`torchlc predict`."""

import shlex
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import io
from .._support.frames import listing
from .._support.progress import stages
from ..analysis.folder import FILES, is_same_file, read_folder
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
        _check_output(given, folder)
    facts, fit = read_folder(folder)
    training = Training(**facts["training"]) if facts.get("training") else None
    selected = [name for name, parts in facts["members"].items() if parts == [name]]
    model = Predictor(fit, facts["classes"], selected, facts["signal"], _rank(facts), training)

    reading, metadata = facts["reading"], read_metadata(given)
    given.empty = given.empty or reading.get("empty")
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
        frame = model.frame(table, covariates, taxonomy, given.fill_absent)
    if given.output is None:
        return write_csv(frame, sys.stdout)
    with tempfile.TemporaryDirectory(dir=given.output.parent, prefix=".") as staging:
        write_csv(frame, staged := Path(staging, "predictions.csv"))
        staged.replace(given.output)
    return None


def _check_output(given: Namespace, folder: Path) -> None:
    if given.output.is_dir() or not given.output.parent.is_dir():
        raise ValueError(f"--output must name a file in a folder that exists, not {given.output}.")
    inputs = [Path(name).expanduser() for name in (given.table, given.metadata, given.taxonomy) if name]
    is_input = any(
        is_same_file(given.output, file) or is_same_file(given.output.parent, file) for file in inputs
    )
    if is_input or (given.output.name in FILES and is_same_file(given.output.parent, folder)):
        raise ValueError(
            f"--output names {given.output}, which would overwrite or change an input. Name another file."
        )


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
