"""The samples that an analysis is asked for: those that --where and --drop leave, joined to their sheets."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from .. import io
from .._support.frames import listing
from ..data.events import as_events
from ..exceptions import DataWarning, held_back, warn
from ..io.coding import as_name
from ..io.columns import as_categories, retyped
from ..io.joining import check_columns
from ..io.meanings import marks_censoring, warn_of_one_sided_gaps
from ..io.metadata import LOST_WORDS


def meets_where(given: Namespace, metadata: Any) -> Any:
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
    values = []
    by_text = {value.strip(): value for value in known}
    # As in a CSV, a value may stand in quotes.
    by_text = {f"{mark}{text}{mark}": value for text, value in by_text.items() for mark in "\"'"} | by_text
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


def joined(
    given: Namespace, table: Any, metadata: Any, needed: list[str]
) -> tuple[io.Joined, dict[str, str]]:
    """The study, and the samples that were left out on request."""
    if unknown := [sample for sample in given.drop if sample not in table.index]:
        raise ValueError(f"--drop names {listing(unknown)}, which the table does not have.")
    whole = metadata
    if given.drop:
        table = table.drop(index=given.drop)
        metadata = metadata.drop(index=given.drop, errors="ignore")
    # The ids are matched first, so that --where means the same however the table spells them.
    flag = "torchlc: wanted"
    marked = (
        metadata.assign(**{flag: np.where(meets_where(given, metadata), 1.0, np.nan)})
        if given.where
        else metadata
    )
    options = {"drop_unmatched": given.drop_unmatched, "drop_missing": True, "r_names": given.r_names}
    excluded = dict.fromkeys(given.drop, "--drop")
    if given.event:
        check_columns(metadata, given.target, [given.event])
        used = metadata[metadata.index.isin(table.index) & meets_where(given, metadata)]
        warn_of_one_sided_gaps(used[given.target], used[given.event])
    if given.where:
        subset = io.join(table, marked, flag, labels=True, **options)
        excluded |= {sample: "--where" for sample, why in subset.dropped.items() if flag in why}
        unmatched = {sample: why for sample, why in subset.dropped.items() if flag not in why}
        kept = subset.metadata.drop(columns=flag)
        data = io.join(subset.table, kept, given.target, labels=True, required=needed, **options)
        data.dropped.update(unmatched)
    else:
        data = io.join(table, metadata, given.target, labels=True, required=needed, **options)
    # The subjects' names stay as they are typed.
    measured = [
        name
        for name in (given.target, *needed)
        if name not in (given.groups, given.cohorts, *given.categorical)
    ]
    kept = _retyped(data.metadata, whole, measured)
    warn_of_lost_words(metadata, measured)
    return replace(data, y=kept[given.target], metadata=kept), excluded


def _retyped(kept: Any, whole: Any, names: list[str]) -> Any:
    """A column may have been text only because of the samples that were left out."""
    return kept.assign(**{name: retyped(kept[name], whole[name]) for name in names})


def warn_of_lost_words(metadata: Any, names: list[str]) -> None:
    for name, words in metadata.attrs.get(LOST_WORDS, {}).items():
        if name in names:
            warn(
                f"{name!r} has {listing(words)} among its numbers, which is taken as missing, so those "
                "samples are left out. If it means that none was there, that biases the result: write 0 in "
                "its place.",
                DataWarning,
            )


def criteria(given: Namespace) -> dict[str, str]:
    """The reasons "--where" and "--drop" in words, for Methods."""
    conditions = " and ".join(
        f"{name} is {' or '.join(map(str.strip, values))}" for name, values in given.where
    )
    return {
        "--where": f"not meeting the condition that {conditions} (--where)",
        "--drop": "being named (--drop)",
    }


def events_of(column: Any, is_as_typed: bool) -> Any:
    """The column of --event, turned round if by its name it marks the samples without an event."""
    if is_as_typed:
        return column.rename("event")
    if not marks_censoring(column):
        return column
    name = str(column.name)
    warn(
        f"By its name, {name!r} marks censoring. So its 0 or no is taken as the event, and its 1 or yes as "
        f"censored. If a 1 is the event, pass numeric=[{name!r}].",
        DataWarning,
    )
    events = as_events(column).astype(float)
    # Other codes stay, to be refused.
    return events.where(~events.isin([0, 1]), 1 - events).rename("event")


def is_rare(
    given: Namespace, metadata: Any, needed: list[str], samples: list[str], carriers: np.ndarray
) -> np.ndarray:
    """The parts that cannot pass the filter, in the study or in a fold, by how many samples have each."""
    count = len(samples) - len(given.drop)
    if metadata is not None:
        is_complete = metadata[metadata.columns.intersection([given.target, *needed])].notna().all(axis=1)
        usable = metadata.index[is_complete & meets_where(given, metadata)]
        count = min(
            count, int(usable.isin([sample.removesuffix(given.strip_suffix) for sample in samples]).sum())
        )
    elif given.where:
        count = 0
    # The rest is room for the samples that the analysis and its folds leave out.
    return carriers < given.min_prevalence * count / 2
