"""`torchlc analyse`."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from .. import io
from .._support.frames import listing
from .._support.optional import require
from .._support.progress import stages
from ..analysis.findings import large_loss, left_out
from ..analysis.folder import check_folder
from ..analysis.output import Origin, write_output
from ..analysis.procedure import analyse
from ..designs.tree import Tree
from ..exceptions import DataWarning, held_back, noting, unwarned, warn
from ..io.coding import as_name
from ..io.columns import as_categories
from ..io.found import Found
from ..io.joining import check_columns
from ..io.table import as_frame
from ..losses import Survival
from .reading import depths, how_it_was_read, is_large, own_metadata, read_metadata, read_table
from .wording import with_flags


def run(given: Namespace, command: str) -> None:
    for package in ("pandas", "matplotlib", "jinja2"):
        require(package, "torchlc analyse")
    check_folder(given.output.expanduser(), (given.table, given.metadata, given.taxonomy, given.tree))
    if (given.start or given.strata) and not given.event:
        raise ValueError("--start and --strata are for survival times. Pass --event too.")
    others = [given.event, given.start, given.strata, given.groups, given.cohorts, given.offset]
    needed = [*given.covariates, *filter(None, [*others, given.time, given.totals])]
    not_parts = [given.target, *needed, *(name for name, _ in given.where)]
    stacked_rank = None if given.taxonomy else given.rank
    with stages(None, is_large(given.table)) as tell:
        with noting() as notes:
            tell(f"reading {given.table}")
            metadata = read_metadata(given)
            # Only a filter on single parts can act before the table is whole, and only if no total counts.
            needs_all = (given.rank and given.taxonomy) or given.totals or given.min_depth
            is_rare = None if needs_all else partial(_is_rare, given, metadata, needed)
            found = read_table(
                given, metadata, stacked_rank, not_parts=() if given.metadata else not_parts, is_rare=is_rare
            )
            metadata, table = own_metadata(given, found) if metadata is None else metadata, as_frame(found)
            if not given.metadata and not given.parts and found.format == "table":
                ends = listing(found.columns[:4] + found.columns[4:][-4:])
                found.say(f"all its other numbers are taken as parts, such as {ends}. If not, pass parts=.")
            data, excluded = _joined(given, table, metadata, needed)
            taxonomy = given.taxonomy and io.read_taxonomy(given.taxonomy, encoding=given.encoding)
            clades = Tree.from_newick(given.tree, data.table.columns) if given.tree else taxonomy
        column = {None: None} | dict(data.metadata.items())
        covariates = data.metadata[given.covariates]
        covariates = covariates.join(depths(found, data.table)) if given.adjust_depth else covariates
        result = analyse(
            data.table,
            Survival(data.y, column[given.event], column[given.start], column[given.strata])
            if given.event
            else data.y,
            covariates if covariates.shape[1] else None,
            column[given.groups],
            clades,
            given.loss,
            given.seed,
            cohorts=column[given.cohorts],
            min_prevalence=given.min_prevalence,
            rank=given.rank if given.taxonomy else None,
            positive=given.positive,
            offset=column[given.offset],
            metadata=data.metadata.drop(
                columns=[given.target, *needed, *data.table.columns], errors="ignore"
            ),
            categorical=given.categorical,
            numeric=given.numeric,
            n_subsamples=given.subsamples,
            threshold=given.threshold,
            control=given.control,
            time=column[given.time],
            reference=given.reference,
            totals=column[given.totals],
            min_depth=given.min_depth,
        )
        tell("writing the report")
        named = [*result.preparation.parts, *(part for parts in result.members.values() for part in parts)]
        origin = Origin(
            command=command,
            notes=notes,
            dropped=data.dropped,
            excluded=excluded,
            dropped_parts=dict.fromkeys(
                found.rare, f"presence in under {100 * given.min_prevalence:g}% of the samples"
            ),
            lineages=_lineages(given, found, taxonomy, named),
            reading=how_it_was_read(given, found, stacked_rank, not_parts),
            reword=with_flags,
        )
        write_output(result, given.output, origin)
    loss = large_loss(data.dropped | result.dropped_samples, len(result._inputs.table))
    finding, _, rest = str(result).partition("\n")
    lines = [finding, loss, rest, *left_out(data.dropped), f"The report is {given.output / 'report.html'}"]
    print(*filter(None, lines), sep="\n")


def _is_wanted(given: Namespace, metadata: Any) -> Any:
    """For each row of the metadata, whether it meets every --where."""
    is_wanted = np.ones(len(metadata), bool)
    for name, values in given.where:
        check_columns(metadata, name, [])
        cells = metadata[name].astype(object).map(as_name, na_action="ignore")
        known = set(cells.dropna())
        values = _wanted_values(values, known)
        if unknown := [value for value in values if value not in known]:
            raise ValueError(f"--where names {listing(unknown)}, but {name!r} has {listing(sorted(known))}.")
        values = _with_other_spellings(cells, values)
        is_wanted &= cells.isin(values).to_numpy()
    if not is_wanted.any():
        raise ValueError("No sample meets every --where. To allow several values, write COLUMN=A,B.")
    return is_wanted


def _wanted_values(pieces: list[str], known: set[str]) -> list[str]:
    """From the text between commas. A value may itself hold commas, or be a number in another spelling."""
    values, by_text = [], {value.strip(): value for value in known}
    while pieces:
        joined = {count: ",".join(pieces[:count]).strip() for count in range(len(pieces), 0, -1)}
        count = next((count for count, text in joined.items() if text in by_text), 1)
        values.append(by_text.get(joined[count]) or _as_number(joined[count]))
        pieces = pieces[count:]
    return values


def _with_other_spellings(cells: Any, values: list[str]) -> list[str]:
    with held_back():
        categories = as_categories(cells)
    is_alike = categories.isin(categories[cells.isin(values)].dropna())
    if others := sorted(set(cells[is_alike]) - set(values)):
        warn(f"--where also keeps the samples whose {cells.name} is spelt {listing(others)}.", DataWarning)
    return [*values, *others]


def _as_number(text: str) -> str:
    try:
        return as_name(float(text))
    except ValueError:
        return text


def _joined(
    given: Namespace, table: Any, metadata: Any, needed: list[str]
) -> tuple[io.Joined, dict[str, str]]:
    """The study, and the samples that were left out on request."""
    if unknown := [sample for sample in given.drop if sample not in table.index]:
        raise ValueError(f"--drop names {listing(unknown)}, which the table does not have.")
    if given.drop:
        table, metadata = table.drop(index=given.drop), metadata.drop(index=given.drop, errors="ignore")
    # The ids are matched first, so that --where means the same however the table spells them.
    flag = "torchlc: wanted"
    marked = (
        metadata.assign(**{flag: np.where(_is_wanted(given, metadata), 1.0, np.nan)})
        if given.where
        else metadata
    )
    options = {"drop_unmatched": given.drop_unmatched, "drop_missing": True, "r_names": given.r_names}
    excluded = dict.fromkeys(given.drop, "--drop")
    if given.where:
        subset = io.join(table, marked, flag, labels=True, **options)
        excluded |= {sample: "--where" for sample, why in subset.dropped.items() if flag in why}
        unmatched = {sample: why for sample, why in subset.dropped.items() if flag not in why}
        data = io.join(
            subset.table,
            subset.metadata.drop(columns=flag),
            given.target,
            labels=True,
            required=needed,
            **options,
        )
        data.dropped.update(unmatched)
        return data, excluded
    return io.join(table, metadata, given.target, labels=True, required=needed, **options), excluded


def _is_rare(
    given: Namespace, metadata: Any, needed: list[str], samples: list[str], carriers: np.ndarray
) -> np.ndarray:
    """The parts that cannot pass the filter, in the study or in a fold, by how many samples have each."""
    count = len(samples) - len(given.drop)
    if metadata is not None:
        is_complete = metadata[metadata.columns.intersection([given.target, *needed])].notna().all(axis=1)
        usable = metadata.index[is_complete & _is_wanted(given, metadata)]
        count = min(
            count, int(usable.isin([sample.removesuffix(given.strip_suffix) for sample in samples]).sum())
        )
    elif given.where:
        count = 0
    # The rest is room for the samples that the analysis and its folds leave out.
    return carriers < given.min_prevalence * count / 2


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
