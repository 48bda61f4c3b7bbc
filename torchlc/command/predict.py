"""`torchlc predict`."""

import os
import sys
import zipfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from .. import io
from .._support.frames import listing
from .._support.progress import stages
from ..analysis.folder import FILES, is_of_an_analysis, is_same_file, replace_file
from ..analysis.many.result import in_own_units
from ..analysis.origin import Origin
from ..analysis.output import write_csv
from ..exceptions import noting
from ..io.columns import encode_new
from ..io.found import Found
from ..io.joining import with_text_ids
from ..io.table import as_frame
from . import validation
from .reading import DEPTH, depths, is_large, own_metadata, read_metadata, read_table
from .samples import criteria, meets_where
from .saved import read_model, scales_of
from .wording import with_flags


def run(given: Namespace, command: str) -> None:
    folder = given.model.parent if given.model.is_file() else given.model
    if given.output is not None:
        given.output = given.output.expanduser()
        _check_output(given, folder)
    validation.check_flags(given)
    facts, model = read_model(folder)
    reading = facts["reading"]
    given.empty = given.empty or reading.get("empty")
    given.logged = given.logged or reading.get("logged")
    with noting() as notes, stages(None, is_large(given.table)) as tell:
        tell(f"reading {given.table}")
        metadata = read_metadata(given)
        found = read_table(
            given,
            metadata,
            None if given.taxonomy else given.rank or reading.get("rank"),
            not_parts=[*reading.get("not_parts", ()), *validation.named_columns(given)],
            known_parts={*model.rule.source_parts, *model.rule.parts},
            limits=reading.get("limits") or {},
        )
        table = model.with_samples_in_rows(as_frame(found))
        taxonomy = io.read_taxonomy(given.taxonomy, encoding=given.encoding) if given.taxonomy else None
        needs_metadata = (
            given.where or facts["covariates"].keys() - {DEPTH} or (given.validate and not given.targets)
        )
        if metadata is None and needs_metadata:
            metadata = own_metadata(given, found)
        table, excluded = _chosen(given, table, metadata)
        tell("predicting")
        covariates = _covariates(facts["covariates"], metadata, found, table)
        values, reasons = model.predict(table, covariates, taxonomy, given.fill_absent)
        if "scales" in facts:
            frame = in_own_units(model, scales_of(facts), table.index, values)
        else:
            frame = model.as_frame(table.index, values, reasons)
        finding = ""
        if given.validate:
            tell("scoring")
            digests = dict(zip(table.index, model.digests(table, taxonomy), strict=True))
            cohort = validation.Cohort(found, metadata, covariates, values, digests)
            origin = Origin(command, notes, excluded=excluded, criteria=criteria(given), reword=with_flags)
            finding = validation.run(given, facts, model, cohort, origin)
    if given.output is None:
        write_csv(frame, sys.stdout)
    else:
        _write(frame, given.output)
    if finding:
        # Where the predictions go to the screen, they must stay a plain CSV.
        stream = sys.stderr if given.output is None else sys.stdout
        print(finding, f"The report is {given.validate / 'report.html'}", sep="\n", file=stream)


def _chosen(given: Namespace, table: Any, metadata: Any) -> tuple[Any, dict[str, str]]:
    """The samples that --where asks for, and the others."""
    if not given.where:
        return table, {}
    is_wanted = table.index.isin(metadata.index[meets_where(given, metadata)])
    if not is_wanted.any():
        raise ValueError("No sample of the table meets every --where. Check that the metadata has their ids.")
    return table[is_wanted], dict.fromkeys(table.index[~is_wanted], "--where")


def _check_output(given: Namespace, folder: Path) -> None:
    output = given.output
    # What counts is the file that a link leads to.
    target = Path(os.path.realpath(output))
    if target.is_symlink():
        raise ValueError(f"--output names {output}, a link that leads round in a circle. Name another file.")
    if output.is_dir() or not (output.exists() or target.parent.is_dir()):
        raise ValueError(f"--output must name a file in a folder that exists, not {output}.")
    inputs = [
        Path(name).expanduser()
        for name in (given.table, given.metadata, given.taxonomy, given.targets)
        if name
    ]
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


def _covariates(levels: dict[str, Any], metadata: Any, found: Found, table: Any) -> Any:
    if not levels:
        return None
    metadata = with_text_ids("metadata", table[[]] if metadata is None else metadata)
    if alone := [sample for sample in table.index if sample not in metadata.index]:
        raise ValueError(f"The metadata has no row for {listing(alone)}, whose covariates the model needs.")
    metadata = metadata.loc[table.index]
    # A sample without reads gets no prediction, whatever its depth is taken to be.
    return encode_new(
        metadata if DEPTH in metadata else metadata.join(depths(found, table)).fillna({DEPTH: 0.0}), levels
    )
