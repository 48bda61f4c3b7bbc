"""Feature tables, as samples by parts."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._support.checks import check_choice
from .._support.frames import as_pandas, listing, repeated, row_names
from .._support.optional import require
from ..data.chemistry import is_chemistry
from ..data.logged import SCALE_IS_SETTLED
from .cleaning.annotations import (
    leave_out_other_parts,
    leave_out_other_samples,
    leave_out_row_numbers,
    leave_out_totals,
    note_units,
)
from .cleaning.limits import EMPTY, fill_gaps
from .cleaning.logarithms import check_logged, settle_logs
from .cleaning.nesting import is_stacked, keep_one_level
from .formats.finding import Options, find_table
from .found import Found
from .joining import r_name
from .source import FilePath, fault

_NAME_OF_A_PART = re.compile(r"(sk|[a-z])__.*|D_\d+__.*|[ACGTN]{40,}")


def read_table(
    path: FilePath,
    samples: str | None = None,
    *,
    metadata: Any = None,
    parts: Sequence[str] | None = None,
    id_column: str | None = None,
    empty: str | float | None = None,
    rank: str | int | None = None,
    label: str | float | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    logged: str | None = None,
) -> Any:
    """A feature table as a float64 DataFrame of samples by parts, whose ids are text.

    The format is found from the content. What is plainly no part or no sample is left out, with a warning.

    Args:
        path: A file, or a folder of Kraken, Bracken or MetaPhlAn reports with one sample each.
        samples: "rows" or "columns": where the file has its samples, if nothing else says.
        metadata: A DataFrame indexed by sample. Its ids settle `samples`; nothing is joined yet.
        parts: The names of the parts, in place of any guess.
        id_column: The column with the rows' ids.
        empty: What a blank means: "zero" (or 0), "limit" for below the detection limit, or "missing" for NaN.
        rank: The rank to take from a table that stacks several, such as "genus"; its depth if it has no name.
        label: The label to take from a mothur file, such as "0.03".
        sheet: The name or position of a workbook's sheet, or the name of an object in an R file.
        encoding: The code page, if it is neither Unicode nor Windows-1252.
        decimal: "." or ",", where numbers such as 1,234 leave it open.
        logged: The logarithm to undo: "ln", "log2" or "log10"; "log2+1" and the like for log2(x + 1);
            "log2-nonzero" and the like if zeros were left as 0; "clr" or "rclr". "no" says that values which
            look like logarithms are amounts.
    """
    options = Options(metadata, parts, id_column, empty, label, sheet, encoding, decimal, logged)
    return as_frame(read_parts(path, samples, rank, options))


def as_frame(found: Found) -> Any:
    pandas = require("pandas", "read_table")
    frame = pandas.DataFrame(found.values, index=found.rows, columns=found.columns, copy=False)
    if found.has_settled_scale:
        frame.attrs[SCALE_IS_SETTLED] = True
    return frame


def read_parts(path: FilePath, samples: str | None, rank: str | int | None, options: Options) -> Found:
    """The table with its samples in rows. Its `samples` says where the file had them."""
    require("pandas", "read_table")
    if samples is not None:
        check_choice("samples", samples, ("rows", "columns"))
    options = _checked(options)
    found = find_table(path, options)
    if options.label is not None and found.format != "mothur":
        raise fault(found.name, "is not a mothur .shared file, so label has no meaning. Leave it out.")
    found.samples = _orientation(found, samples, options)
    were_rows = found.samples == "rows"
    found = found if were_rows else found.transposed()
    # A table that stacks ranks must be whole for that to be seen.
    may_stack = rank is not None or _has_lineage_ids(found)
    found.make_dense(None if may_stack or options.parts or options.logged else options.is_rare)
    found.leave_out(1, [name for name in options.not_parts if name in found.columns], None)
    leave_out_other_samples(found, were_rows)
    if options.parts is None:
        leave_out_row_numbers(found, were_rows)
        leave_out_totals(found, (0, 1))
        leave_out_other_parts(found, were_rows, options.known_parts)
        is_profile = found.format in ("MetaPhlAn", "Kraken") or is_stacked("", found.columns)
        keep_one_level(found, rank, is_profile)
    else:
        leave_out_totals(found, (0,))
        if rank is not None:
            keep_one_level(found, rank, is_stacked("", found.columns))
        present = set(found.columns)
        if unknown := [name for name in options.parts if name not in present]:
            raise fault(found.name, f"has no parts {listing(unknown)}. It has {listing(found.columns)}.")
        found.keep(1, options.parts)
    settle_logs(found, options.logged, options.empty == "limit" or bool(options.limits))
    fill_gaps(found, None if options.empty is None else str(options.empty), options.limits)
    note_units(found)
    return found


def _has_lineage_ids(found: Found) -> bool:
    return any(";" in name or "|" in name for name in found.columns)


def _checked(options: Options) -> Options:
    empty = "zero" if options.empty == 0 else options.empty
    metadata = as_pandas(options.metadata)
    if empty is not None:
        check_choice("empty", empty, EMPTY)
    check_logged(options.logged)
    if options.decimal is not None:
        check_choice("decimal", options.decimal, (".", ","))
    if metadata is not None and row_names(metadata) is None:
        raise TypeError("metadata must be a DataFrame indexed by sample. Read it with io.read_metadata.")
    parts = None if options.parts is None else list(map(str, options.parts))
    if parts is not None and (isinstance(options.parts, str) or not parts or repeated(parts)):
        raise ValueError(f"parts must be a list of different names, not {options.parts!r}.")
    return replace(options, empty=empty, metadata=metadata, parts=parts)


def _orientation(found: Found, samples: str | None, options: Options) -> str:
    if found.is_fixed and samples not in (None, found.samples):
        raise fault(
            found.name, f"is a {found.format} table with its samples in {found.samples}. Leave out samples=."
        )
    if samples or found.is_fixed:
        return samples or str(found.samples)
    across = {"rows": found.columns, "columns": found.rows}
    if axis := _only_axis(
        across, lambda names: 2 * len(set(names).intersection(options.known_parts)) > len(names)
    ):
        return axis
    metadata = options.metadata
    runs = list(map(str, metadata["Run"])) if metadata is not None and "Run" in metadata else []
    known = {r_name(sample) for sample in (*(row_names(metadata) or ()), *runs)}
    axes = {"rows": set(map(r_name, found.rows)), "columns": set(map(r_name, found.columns))}
    for agrees in (known.__eq__, known.intersection):
        if axis := _only_axis(axes, agrees):
            return axis
    # A label such as "OTU" is sure. "Sample" also stands over lineages, and over oxides in rows.
    if found.samples == "columns" and options.parts is None:
        return "columns"
    if axis := _only_axis(across, lambda names: _are_parts(names, options.parts, found.samples is None)):
        return axis
    # A response in the same sheet stands among the parts.
    rows, columns = found.labels
    labels = {"rows": [*found.columns, *columns], "columns": [*found.rows, *rows]}
    if axis := _only_axis(labels, set(options.not_parts).intersection):
        return axis
    if found.samples is None:
        raise fault(
            found.name,
            f"does not say whether its rows ({listing(found.rows[:3])}) or its columns "
            f"({listing(found.columns[:3])}) are the samples{', nor do the ids of metadata' * bool(known)}. "
            "Pass samples='rows' or samples='columns'.",
        )
    return found.samples


def _only_axis(axes: Mapping[str, Collection[str]], agrees: Callable[[Any], object]) -> str | None:
    """The axis whose names agree. If both do or neither does, that settles nothing."""
    matching = [axis for axis, names in axes.items() if agrees(names)]
    return matching[0] if len(matching) == 1 else None


def _are_parts(names: list[str], given: Sequence[str] | None, is_open: bool) -> bool:
    """Treatments may be named Ca and Mg, so against a label it takes oxides."""
    if given is not None:
        return set(given) <= set(names)
    if is_chemistry(names):
        return is_open or sum("O" in name[1:] for name in names) > 1
    return 2 * sum(bool(_NAME_OF_A_PART.fullmatch(name)) for name in names) >= len(names) > 0
