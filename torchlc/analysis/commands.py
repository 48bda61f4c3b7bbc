"""What the commands `analyse`, `predict` and `inspect` do with their flags."""

import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import io
from .._support.checks import check_version
from .._support.frames import listing
from .._support.optional import require
from ..data.depth import log_depth
from ..data.preparation import _find_unit
from ..data.taxonomy import short_names
from ..designs.tree import Tree
from ..exceptions import noting, unwarned
from ..fitting.fit import Fit
from ..io.formats import Options
from ..io.found import Found
from ..io.joining import _encode, _with_text_ids
from ..io.table import as_frame, read_parts
from ..losses import Survival
from .output import FORMAT_VERSION, Origin, prediction_frame, write_csv, write_output
from .procedure import analyse
from .result import left_out

_DEPTH = "log_depth"


def _read_metadata(given: Namespace) -> Any:
    text = {"encoding": given.encoding, "decimal": given.decimal}
    return given.metadata and io.read_metadata(
        given.metadata, id_column=given.metadata_id_column, sheet=given.metadata_sheet, **text
    )


def _read_table(given: Namespace, metadata: Any, rank: str | None, not_parts: Sequence[str] = ()) -> Found:
    options = Options(
        metadata,
        given.parts,
        given.id_column,
        given.empty,
        given.label,
        given.sheet,
        given.encoding,
        given.decimal,
    )
    found = read_parts(given.table, given.samples, rank, replace(options, not_parts=not_parts))
    found.rows = [sample.removesuffix(given.strip_suffix) for sample in found.rows]
    return found


def _own_metadata(given: Namespace, found: Found) -> Any:
    """One file may hold the parts and the metadata. Its reading has said what there is to say."""
    if found.format in ("BIOM", "Kraken", "Bracken", "mothur") or Path(given.table).is_dir():
        raise ValueError(f"{given.table} holds no metadata. Name a METADATA file after it.")
    options = {
        "id_column": given.id_column,
        "sheet": given.sheet,
        "encoding": given.encoding,
        "decimal": given.decimal,
    }
    with unwarned():
        return io.read_metadata(given.table, samples=str(found.samples), **options)


def _lineages(given: Namespace, names: list[str]) -> dict[str, list[str]]:
    """For naming the parts, from the taxonomy or else from the table, if that has any."""
    try:
        with unwarned():
            taxonomy = io.read_taxonomy(given.taxonomy or given.table, encoding=given.encoding)
    except ValueError:
        return {}
    known = taxonomy[taxonomy.index.isin(names)]
    return {name: [cell for cell in row if isinstance(cell, str)] for name, *row in known.itertuples()}


def run_analyse(given: Namespace, command: str) -> None:
    for package in ("pandas", "matplotlib", "jinja2"):
        require(package, "torchlc analyse")
    if given.output.exists() and not given.output.is_dir():
        raise ValueError(f"--output names {given.output}, which is a file. Name a folder.")
    if (given.start or given.strata) and not given.event:
        raise ValueError("--start and --strata are for survival times. Pass --event too.")
    with noting() as notes:
        metadata, stacked_rank = _read_metadata(given), None if given.taxonomy else given.rank
        others = [
            name for name in (given.event, given.start, given.strata, given.groups, given.offset) if name
        ]
        not_parts = [given.target, *given.covariates, *others]
        found = _read_table(given, metadata, stacked_rank, () if given.metadata else not_parts)
        metadata, table = _own_metadata(given, found) if metadata is None else metadata, as_frame(found)
        if not given.metadata and not given.parts and found.format == "table":
            ends = listing(found.columns[:4] + found.columns[4:][-4:])
            found.say(f"all its other numbers are taken as parts, such as {ends}. If not, pass parts=.")
        if unknown := [sample for sample in given.drop if sample not in table.index]:
            raise ValueError(f"--drop names {listing(unknown)}, which the table does not have.")
        data = io.join(
            table.drop(index=given.drop),
            metadata.drop(index=given.drop, errors="ignore"),
            given.target,
            labels=True,
            required=[*given.covariates, *others],
            drop_unmatched=given.drop_unmatched,
            drop_missing=True,
            r_names=given.r_names,
        )
        taxonomy = given.taxonomy and io.read_taxonomy(given.taxonomy, encoding=given.encoding)
        taxonomy = Tree.from_newick(given.tree, data.table.columns) if given.tree else taxonomy
    column = {None: None} | dict(data.metadata.items())
    covariates = data.metadata[given.covariates]
    covariates = covariates.join(_depth(data.table)) if given.adjust_depth else covariates
    result = analyse(
        data.table,
        Survival(data.y, *(column[name] for name in (given.event, given.start, given.strata)))
        if given.event
        else data.y,
        covariates if covariates.shape[1] else None,
        column[given.groups],
        taxonomy,
        given.loss,
        given.seed,
        min_prevalence=given.min_prevalence,
        rank=given.rank if given.taxonomy else None,
        positive=given.positive,
        offset=column[given.offset],
        metadata=data.metadata,
        n_subsamples=given.subsamples,
        threshold=given.threshold,
        progress=None if sys.stderr.isatty() else False,
    )
    dropped = dict.fromkeys(given.drop, "--drop") | data.dropped
    reading = {
        "rank": stacked_rank,
        "empty": given.empty,
        "parts": given.parts,
        "not_parts": not_parts,
    }
    write_output(
        result,
        given.output,
        Origin(
            command,
            notes,
            dropped,
            _lineages(given, [part for parts in result.members.values() for part in parts]),
            reading,
        ),
    )
    print(result, *left_out(data.dropped), f"The report is {given.output / 'report.html'}", sep="\n")


def _depth(table: Any) -> Any:
    return log_depth(table[table.sum(axis=1) > 0].fillna(0))


def run_predict(given: Namespace, command: str) -> None:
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
    reading, levels, metadata = facts["reading"], facts["covariates"], _read_metadata(given)
    given.empty, given.parts = given.empty or reading.get("empty"), given.parts or reading.get("parts")
    found = _read_table(given, metadata, given.rank or reading.get("rank"), reading.get("not_parts", ()))
    table = as_frame(found)
    covariates, rule = None, fit.preparation
    if levels:
        if metadata is None:
            metadata = _own_metadata(given, found) if levels.keys() - {_DEPTH} else table[[]]
        metadata = _with_text_ids("metadata", metadata)
        if alone := [sample for sample in table.index if sample not in metadata.index]:
            raise ValueError(
                f"The metadata has no row for {listing(alone)}, whose covariates the model needs."
            )
        metadata = metadata.loc[table.index]
        covariates = _encode(metadata if _DEPTH in metadata else metadata.join(_depth(table)), levels)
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
    frame = prediction_frame(values, table.index, fit.kind, facts["classes"])
    if given.output is None:
        return write_csv(frame, sys.stdout)
    write_csv(frame, staged := given.output.with_name(f".{given.output.name}.part"))
    staged.replace(given.output)
    return None


def run_inspect(given: Namespace, command: str) -> None:
    metadata = _read_metadata(given)
    table = as_frame(found := _read_table(given, metadata, given.rank))
    totals, values = table.sum(axis=1), table.fillna(0).to_numpy()
    print(f"Format: {found.format}, with its samples in {found.samples}")
    print(f"{len(table):,} samples: {listing(table.index)}")
    print(f"{table.shape[1]:,} parts: {listing(short_names(list(table.columns)))}")
    unit, n_missing = _find_unit(values).replace("other", "amounts"), int(table.isna().sum().sum())
    print(f"Values: {unit}; {(table == 0).mean(axis=None):.0%} are 0, and {n_missing} missing")
    print(f"Totals: {totals.min():,.6g} to {totals.max():,.6g}, median {totals.median():,.6g}")
    print(f"{int(((values > 0).mean(0) >= 0.1).sum()):,} parts are in at least 10% of the samples")
    if metadata is not None:
        print(f"Metadata: {len(metadata):,} rows, for {table.index.isin(metadata.index).sum():,} samples")
        for name, cells in metadata.items():
            is_number = cells.dtype.kind in "iuf"
            held = f"{cells.min():g} to {cells.max():g}" if is_number else listing(cells.dropna().unique())
            print(f"  {name}: {held[:100]}" + f"; {cells.isna().sum()} missing" * bool(cells.isna().any()))
