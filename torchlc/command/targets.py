"""The file of `--targets`, with an outcome in each numeric column."""

from argparse import Namespace
from typing import Any

from .. import io
from .._support.frames import listing
from ..exceptions import DataWarning, held_back, warn
from ..io.found import Found
from ..io.table import as_frame
from .reading import own_metadata

# It stands for the target in the metadata, and is missing for a sample without any outcome.
ANY = "any outcome"
_FOR_ONE_TARGET = ("event", "offset", "loss", "positive", "control", "time", "reference", "totals", "tree")


def check_flags(given: Namespace) -> None:
    if flags := [f"--{name}" for name in _FOR_ONE_TARGET if getattr(given, name) is not None]:
        raise ValueError(f"{listing(flags)} is for one --target, and not for --targets. Leave it out.")


def read(given: Namespace, metadata: Any) -> Any:
    """With its samples in rows, if the metadata's ids say where it has them."""
    sheet = _sheet(given, "rows")
    return sheet if metadata is None else _with_samples_in_rows(given, sheet, metadata.index)


def _sheet(given: Namespace, samples: str) -> Any:
    return io.read_metadata(given.targets, samples=samples, encoding=given.encoding, decimal=given.decimal)


def _with_samples_in_rows(given: Namespace, sheet: Any, ids: Any) -> Any:
    is_turned = sheet.columns.isin(ids).sum() > sheet.index.isin(ids).sum()
    return _sheet(given, "columns") if is_turned else sheet


def matched(
    given: Namespace, found: Found, sheet: Any, metadata: Any, used: list[str]
) -> tuple[Any, Any, Any]:
    """The table, the outcomes and the metadata, under the same ids.

    The columns that the flags name, `used`, may be among the outcomes. Without a file of metadata, they may
    also be in the table.
    """
    table = as_frame(found)
    sheet = _with_samples_in_rows(given, sheet, table.index)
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
