"""`torchlc predict`."""

import json
import sys
from argparse import Namespace

from .._support.checks import check_version
from .._support.frames import listing
from ..analysis.output import FORMAT_VERSION, prediction_frame, write_csv
from ..fitting.fit import Fit
from ..io.joining import _encode, _with_text_ids
from ..io.table import as_frame
from .reading import DEPTH, depth, own_metadata, read_metadata, read_table


def run(given: Namespace, command: str) -> None:
    if given.output is not None and (given.output.is_dir() or not given.output.parent.is_dir()):
        raise ValueError(f"--output must name a file in a folder that exists, not {given.output}.")
    folder = given.model if given.model.is_dir() else given.model.parent
    if not all((folder / name).is_file() for name in ("result.json", "model.pt")):
        raise ValueError(
            f"{given.model} has no result.json and model.pt. Name the --output of torchlc analyse."
        )
    facts, fit = (
        json.loads((folder / "result.json").read_text(encoding="utf-8")),
        Fit.load(folder / "model.pt"),
    )
    check_version("analysis", facts.get("version"), FORMAT_VERSION)
    reading, levels, metadata = facts["reading"], facts["covariates"], read_metadata(given)
    given.empty, given.parts = given.empty or reading.get("empty"), given.parts or reading.get("parts")
    found = read_table(given, metadata, given.rank or reading.get("rank"), reading.get("not_parts", ()))
    table = as_frame(found)
    covariates, rule = None, fit.preparation
    if levels:
        if metadata is None:
            metadata = own_metadata(given, found) if levels.keys() - {DEPTH} else table[[]]
        metadata = _with_text_ids("metadata", metadata)
        if alone := [sample for sample in table.index if sample not in metadata.index]:
            raise ValueError(
                f"The metadata has no row for {listing(alone)}, whose covariates the model needs."
            )
        metadata = metadata.loc[table.index]
        covariates = _encode(metadata if DEPTH in metadata else metadata.join(depth(table)), levels)
    assert rule is not None
    lacking = [name for name in rule.source_parts if name not in table and name not in facts["dropped_parts"]]
    if lacking and (not given.fill_absent or 2 * len(lacking) > len(rule.source_parts)):
        raise ValueError(
            f"{given.table} lacks {len(lacking)} of the model's parts: {listing(lacking)}. Check that it "
            "names them alike. If a few are truly absent, pass --fill-absent."
        )
    values = fit.predict_counts(
        table.reindex(columns=rule.source_parts, fill_value=0.0).fillna(
            dict.fromkeys(facts["dropped_parts"], 0.0)
        ),
        covariates,
    )
    frame = prediction_frame(values, table.index, fit.outcome, facts["classes"])
    if given.output is None:
        return write_csv(frame, sys.stdout)
    write_csv(frame, staged := given.output.with_name(f".{given.output.name}.part"))
    staged.replace(given.output)
    return None
