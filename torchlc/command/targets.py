"""The file of `--targets`, with many outcomes. It goes through the readers of the table."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import io
from .._support.frames import listing
from .._support.optional import require
from ..analysis.folder import is_same_file
from ..exceptions import DataWarning, held_back, unwarned, warn
from ..io.formats.finding import Options
from ..io.found import Found
from ..io.outcomes import as_outcomes, find_outcomes, oriented, possible_ids
from ..io.source import load
from ..io.table import as_frame
from .reading import own_metadata, with_own_flags

# It stands for the target in the metadata, and is missing for a sample without any outcome.
ANY = "any outcome"
_FOR_ONE_TARGET = (
    "event",
    "offset",
    "loss",
    "positive",
    "control",
    "time",
    "reference",
    "totals",
    "tree",
    "rescale",
)
_OWN_FLAGS = ("targets", "id_column", "sheet", "empty")
_WITH_SHEETS = ("xlsx", "xls", "r")


def check_flags(given: Namespace) -> None:
    if flags := [f"--{name}" for name in _FOR_ONE_TARGET if getattr(given, name) not in (None, False)]:
        raise ValueError(f"{listing(flags)} is for one --target, and not for --targets. Leave it out.")


def settle_sheet(given: Namespace) -> None:
    """A --sheet is that of the targets, if the table can have none."""
    if given.sheet is None or given.targets_sheet is not None:
        return
    if Path(given.table).expanduser().is_dir() or load(given.table).kind not in _WITH_SHEETS:
        given.targets_sheet = given.sheet
        given.sheet = None


def find(given: Namespace, metadata: Any) -> Found | None:
    """The outcomes as their file lays them out. None if they are the table's own metadata, as in an R
    object."""
    if given.targets_sheet is None and is_same_file(
        Path(given.targets).expanduser(), Path(given.table).expanduser()
    ):
        return None
    options = Options(
        metadata,
        id_column=given.targets_id_column,
        sheet=given.targets_sheet,
        encoding=given.encoding,
        decimal=given.decimal,
    )
    with with_own_flags(*_OWN_FLAGS):
        return find_outcomes(given.targets, options)


def as_hint(given: Namespace, levels: Found | None) -> Any:
    """A frame under the ids that the table's samples may have. Without metadata, it says where those lie."""
    if levels is None:
        return None
    ids = [name.removesuffix(given.strip_suffix) for name in possible_ids(levels)]
    spellings = dict.fromkeys([*ids, *(name + given.strip_suffix for name in ids)])
    return require("pandas", "--targets").DataFrame(index=list(spellings))


def as_sheet(given: Namespace, levels: Found | None, table: Found, used: list[str]) -> Any:
    """The outcomes by sample, beside the columns of text and those that the flags name, `used`."""
    if levels is None:
        return own_metadata(given, table)
    with with_own_flags(*_OWN_FLAGS):
        levels = oriented(levels, table.rows, given.strip_suffix)
        names = levels.labels[levels.samples == "rows"]
        others = _as_metadata(
            given, levels, [name for name in names if name in used or name not in levels.columns]
        )
        levels.leave_out(1, list(others.columns), None)
        sheet = as_outcomes(levels, given.targets_empty or given.empty).join(others)
    return sheet.rename(index=lambda sample: sample.removesuffix(given.strip_suffix))


def _as_metadata(given: Namespace, levels: Found, names: list[str]) -> Any:
    """These columns, as far as the file can be read as a sheet of metadata."""
    sheet = require("pandas", "--targets").DataFrame()
    if names:
        options = {"id_column": given.targets_id_column, "sheet": given.targets_sheet}
        text = {"encoding": given.encoding, "decimal": given.decimal}
        with suppress(ValueError), unwarned():
            sheet = io.read_metadata(given.targets, samples=str(levels.samples), **options, **text)
    if lost := [name for name in names if name not in sheet and name not in levels.columns]:
        levels.say(f"{listing(lost)} is text, and is left out.")
    return sheet[[name for name in names if name in sheet]].reindex(levels.rows)


def matched(
    given: Namespace, found: Found, levels: Found | None, metadata: Any, used: list[str]
) -> tuple[Any, Any, Any]:
    """The table, the outcomes and the metadata, under the same ids.

    The columns that the flags name, `used`, may be among the outcomes. Without a file of metadata, they may
    also be in the table.
    """
    table = as_frame(found)
    sheet = as_sheet(given, levels, found, used)
    if metadata is None:
        is_in_sheet = set(used) <= set(sheet.columns)
        metadata = sheet[list(dict.fromkeys(used))] if is_in_sheet else own_metadata(given, found)
    elif lacking := list(sheet.columns.intersection(used).difference(metadata.columns)):
        metadata = metadata.join(sheet[lacking])
    if both := list(sheet.columns.intersection(table.columns)):
        raise ValueError(
            f"{given.targets} and the table both have {listing(both)}. An outcome cannot be a part too."
        )
    try:
        with held_back() as said:
            options = {"drop_unmatched": given.drop_unmatched, "r_names": given.r_names}
            kept = table.drop(index=given.drop, errors="ignore")
            data = io.join(
                kept,
                sheet.drop(index=given.drop, errors="ignore").assign(**{ANY: 1.0}),
                ANY,
                labels=True,
                **options,
            )
    except ValueError as error:
        raise ValueError(str(error).replace("metadata has", f"{given.targets} has")) from None
    for message in said:
        warn(message.replace("metadata has", f"{given.targets} has"), DataWarning)
    # Those that were dropped stay in the table, so that the report counts them.
    table = table.rename(
        index=dict(zip(kept.index.difference(data.dropped, sort=False), data.table.index, strict=True))
    )
    outcomes = data.metadata.drop(columns=[ANY, *used], errors="ignore")
    if not given.metadata:
        # The ids that only the outcomes have were told of above.
        metadata = metadata.reindex(table.index.union(kept.index, sort=False))
    return table, outcomes, metadata.assign(**{ANY: data.metadata[ANY]})
