"""`torchlc analyse`."""

from argparse import Namespace
from functools import partial
from typing import Any

from .. import io
from .._support.frames import listing
from .._support.optional import require
from .._support.progress import stages
from ..analysis.findings import large_loss, left_out
from ..analysis.folder import check_folder
from ..analysis.many import analyse_many
from ..analysis.many.output import write_output as write_many
from ..analysis.origin import Origin
from ..analysis.output import write_output
from ..analysis.procedure import analyse
from ..analysis.result import Analysis
from ..designs.tree import Tree
from ..exceptions import noting, unwarned
from ..io.found import Found
from ..io.table import as_frame
from ..losses import Survival
from . import samples, targets
from .reading import depths, how_it_was_read, is_large, own_metadata, read_metadata, read_table
from .wording import with_flags


def run(given: Namespace, command: str) -> None:
    for package in ("pandas", "matplotlib", "jinja2", *["scipy"] * bool(given.targets)):
        require(package, "torchlc analyse")
    check_folder(
        given.output.expanduser(), (given.table, given.metadata, given.taxonomy, given.tree, given.targets)
    )
    if (given.start or given.strata) and not given.event:
        raise ValueError("--start and --strata are for survival times. Pass --event too.")
    others = [given.event, given.start, given.strata, given.groups, given.cohorts, given.offset]
    needed = [*given.covariates, *filter(None, [*others, given.time, given.totals])]
    if given.targets:
        targets.check_flags(given)
        targets.settle_sheet(given)
        given.target = targets.ANY
    not_parts = [given.target, *needed, *(name for name, _ in given.where)]
    stacked_rank = None if given.taxonomy else given.rank
    with stages(None, is_large(given.table)) as tell:
        with noting() as notes:
            tell(f"reading {given.table}")
            metadata = read_metadata(given)
            outcomes = None
            levels = targets.find(given, metadata) if given.targets else None
            # Only a filter on single parts can act before the table is whole, and only if no total counts.
            needs_all = (given.rank and given.taxonomy) or given.totals or given.min_depth or given.targets
            found = read_table(
                given,
                targets.as_hint(given, levels) if metadata is None else metadata,
                stacked_rank,
                not_parts=() if given.metadata else not_parts,
                is_rare=None if needs_all else partial(samples.is_rare, given, metadata, needed),
            )
            table = as_frame(found)
            if given.targets:
                table, outcomes, metadata = targets.matched(given, found, levels, metadata, not_parts[1:])
            elif metadata is None:
                metadata = own_metadata(given, found)
                if not given.parts and found.format == "table":
                    ends = listing(found.columns[:4] + found.columns[4:][-4:])
                    found.say(
                        f"all its other numbers are taken as parts, such as {ends}. If not, pass parts=."
                    )
            data, excluded = samples.joined(given, table, metadata, needed)
            y = _outcome(given, data)
            taxonomy = given.taxonomy and io.read_taxonomy(given.taxonomy, encoding=given.encoding)
            clades = Tree.from_newick(given.tree, data.table.columns) if given.tree else taxonomy
        shared = _shared_arguments(given, found, data, needed)
        result: Any
        if outcomes is None:
            result = _analyse_one(given, data, y, clades, shared)
        else:
            lineages = taxonomy if given.rank else None
            result = analyse_many(data.table, outcomes.loc[data.table.index], taxonomy=lineages, **shared)
        tell("writing the report")
        rare = f"presence in under {100 * given.min_prevalence:g}% of the samples"
        origin = Origin(
            command=command,
            notes=notes,
            dropped=data.dropped,
            excluded=excluded,
            criteria=samples.criteria(given),
            roles=_roles(given),
            dropped_parts=dict.fromkeys(found.rare, rare),
            lineages=_lineages(given, found, taxonomy, result.preparation.parts),
            reading=how_it_was_read(given, found, stacked_rank, not_parts),
            reword=with_flags,
        )
        (write_output if outcomes is None else write_many)(result, given.output, origin)
    loss = large_loss(data.dropped | result.dropped_samples, len(result._inputs.table))
    finding, _, rest = str(result).replace("see to_frame()", "see outcomes.csv").partition("\n")
    lines = [finding, loss, rest, *left_out(data.dropped), f"The report is {given.output / 'report.html'}"]
    print(*filter(None, lines), sep="\n")


def _shared_arguments(given: Namespace, found: Found, data: io.Joined, needed: list[str]) -> dict[str, Any]:
    """Those that `analyse` and `analyse_many` both take."""
    covariates = data.metadata[given.covariates]
    covariates = covariates.join(depths(found, data.table)) if given.adjust_depth else covariates
    return {
        "covariates": covariates if covariates.shape[1] else None,
        "groups": data.metadata.get(given.groups),
        "cohorts": data.metadata.get(given.cohorts),
        "rank": given.rank if given.taxonomy else None,
        "metadata": data.metadata.drop(columns=[given.target, *needed, *data.table.columns], errors="ignore"),
        "numeric": [name for name in given.numeric if name != given.event],
        **{name: getattr(given, name) for name in ("seed", "min_prevalence", "min_depth", "categorical")},
    }


def _outcome(given: Namespace, data: io.Joined) -> Any:
    if not given.event:
        return data.y
    column = data.metadata.get
    events = samples.events_of(column(given.event), given.event in given.numeric)
    return Survival(data.y, events, column(given.start), column(given.strata))


def _roles(given: Namespace) -> dict[str, Any]:
    """The events lose their column's name on the way, where that says the opposite."""
    return {"event": given.event, "is_event_as_typed": given.event in given.numeric} if given.event else {}


def _analyse_one(given: Namespace, data: io.Joined, y: Any, clades: Any, shared: dict[str, Any]) -> Analysis:
    column = data.metadata.get
    return analyse(
        data.table,
        y,
        taxonomy=clades,
        n_subsamples=given.subsamples,
        rescale=given.rescale,
        **{name: column(getattr(given, name)) for name in ("offset", "time", "totals")},
        **{name: getattr(given, name) for name in ("loss", "positive", "threshold", "control", "reference")},
        **shared,
    )


def _lineages(given: Namespace, found: Found, taxonomy: Any, names: list[str]) -> dict[str, list[str]]:
    """For naming the parts, from the taxonomy or else from the table, if that has any."""
    if taxonomy is None and (found.lineages or found.is_plain):
        return {name: list(filter(None, found.lineages.get(name, ()))) for name in names}
    try:
        with unwarned():
            taxonomy = (
                io.read_taxonomy(given.table, encoding=given.encoding) if taxonomy is None else taxonomy
            )
    except ValueError:
        return {}
    known = taxonomy[taxonomy.index.isin(names)]
    return {name: [cell for cell in row if isinstance(cell, str)] for name, *row in known.itertuples()}
