"""`torchlc analyse`."""

import sys
from argparse import Namespace

from .. import io
from .._support.frames import listing
from .._support.optional import require
from ..analysis.findings import left_out
from ..analysis.output import Origin, write_output
from ..analysis.procedure import analyse
from ..designs.tree import Tree
from ..exceptions import noting, unwarned
from ..io.table import as_frame
from ..losses import Survival
from .reading import depth, own_metadata, read_metadata, read_table
from .wording import with_flags


def _lineages(given: Namespace, names: list[str]) -> dict[str, list[str]]:
    """For naming the parts, from the taxonomy or else from the table, if that has any."""
    try:
        with unwarned():
            taxonomy = io.read_taxonomy(given.taxonomy or given.table, encoding=given.encoding)
    except ValueError:
        return {}
    known = taxonomy[taxonomy.index.isin(names)]
    return {name: [cell for cell in row if isinstance(cell, str)] for name, *row in known.itertuples()}


def run(given: Namespace, command: str) -> None:
    for package in ("pandas", "matplotlib", "jinja2"):
        require(package, "torchlc analyse")
    if given.output.exists() and not given.output.is_dir():
        raise ValueError(f"--output names {given.output}, which is a file. Name a folder.")
    if (given.start or given.strata) and not given.event:
        raise ValueError("--start and --strata are for survival times. Pass --event too.")
    with noting() as notes:
        metadata, stacked_rank = read_metadata(given), None if given.taxonomy else given.rank
        others = [
            name for name in (given.event, given.start, given.strata, given.groups, given.offset) if name
        ]
        not_parts = [given.target, *given.covariates, *others]
        found = read_table(given, metadata, stacked_rank, () if given.metadata else not_parts)
        metadata, table = own_metadata(given, found) if metadata is None else metadata, as_frame(found)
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
    covariates = covariates.join(depth(data.table)) if given.adjust_depth else covariates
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
            with_flags,
        ),
    )
    print(result, *left_out(data.dropped), f"The report is {given.output / 'report.html'}", sep="\n")
