"""A table and its metadata, joined by id."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from .._support.frames import as_pandas, is_frame, listing, repeated, row_names
from ..exceptions import DataWarning, warn
from .coding import encode, is_numeric, levels_of, refuse_stray_text
from .columns import warn_of_doubts


@dataclass(frozen=True, repr=False, eq=False)
class Joined:
    """The same samples, in the table's order.

    Attributes:
        table: The DataFrame of samples by parts.
        y: The response, a Series; 1 for the positive class.
        covariates: A DataFrame of numbers, or None.
        metadata: All columns of the metadata.
        dropped: For each sample of the table that was left out, the reason.
        levels: For each covariate, its categories; None for numbers.
    """

    table: Any
    y: Any
    covariates: Any
    metadata: Any
    dropped: dict[str, str]
    levels: dict[str, list[str] | None]

    def encode(self, metadata: Any) -> Any:
        """`covariates` for the rows of other metadata, with the same columns, for prediction."""
        return encode(with_text_ids("metadata", metadata), self.levels)

    def __repr__(self) -> str:
        lines = [
            f"{len(self.table)} samples by {self.table.shape[1]} parts, with the response {self.y.name!r}"
        ]
        for reason in dict.fromkeys(self.dropped.values()):
            ids = [sample for sample, why in self.dropped.items() if why == reason]
            lines.append(f"Dropped {len(ids)} with {reason}: {listing(ids)}")
        return "\n".join(lines)


def r_name(name: str) -> str:
    """What R's ``make.names`` makes of a name."""
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return prefix + re.sub(r"[^\w.]", ".", name) + "." * (name == "NA")


def join(
    table: Any,
    metadata: Any,
    target: str,
    covariates: str | Sequence[str] = (),
    *,
    positive: Any = None,
    drop_unmatched: bool = False,
    drop_missing: bool = False,
    r_names: bool = False,
    strip_suffix: str = "",
    labels: bool = False,
    required: Sequence[str] = (),
) -> Joined:
    """Pick the response and the covariates for the table's samples, by id.

    Args:
        table: A DataFrame of samples by parts.
        metadata: A DataFrame indexed by sample. Rows that the table lacks are listed in a warning.
        target: The response's column.
        covariates: Columns. One that holds categories becomes an indicator for each level but the first.
        positive: For a response with two classes, the one to code as 1.
        drop_unmatched: Leave out samples that only one side has.
        drop_missing: Leave out samples that lack the response or a covariate.
        r_names: Match ids that R has rewritten, such as ``X1.a`` for ``1-a``.
        strip_suffix: What to take off the end of the table's ids, such as "_profile".
        labels: Leave a response of classes as it is, for ``loss="multinomial"``.
        required: Other columns that the analysis needs, such as the events or the subjects.
    """
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    table = with_text_ids("table", table)
    metadata = with_text_ids("metadata", metadata)
    check_columns(metadata, target, [*names, *(name for name in required if name not in names)])
    table = with_text_ids("table", table.rename(index=lambda sample: sample.removesuffix(strip_suffix)))
    metadata = _by_run(metadata, table)
    if r_names:
        original = dict(zip(map(r_name, metadata.index), metadata.index, strict=True))
        if twice := repeated(map(r_name, metadata.index)) or repeated(map(r_name, table.index)):
            raise ValueError(
                f"r_names cannot tell apart the ids that R turns into {listing(twice)}. Rename them."
            )
        table = table.rename(index=lambda sample: original.get(r_name(sample), sample))
    dropped = dict.fromkeys(_unmatched(table, metadata, drop_unmatched), "no metadata")
    metadata = metadata.loc[[sample for sample in table.index if sample not in dropped]]
    for column in (target, *names, *required):
        lacking = list(metadata.index[metadata[column].isna()])
        if len(lacking) == len(metadata):
            raise ValueError(f"metadata has no value of {column!r} for any sample. Choose another column.")
        if lacking and not drop_missing:
            raise ValueError(
                f"metadata has no value of {column!r} for {len(lacking)} of the samples: {listing(lacking)}. "
                "Fill them in, or pass drop_missing=True."
            )
        dropped |= dict.fromkeys(lacking, f"no value of {column!r}")
        metadata = metadata.drop(index=lacking)
    for name in names if labels else (target, *names):
        warn_of_doubts(metadata[name], name == target)
    levels = {name: levels_of(metadata[name]) for name in names}
    parts = _parts_only(table.loc[metadata.index], metadata, [target, *names, *required])
    return Joined(
        parts,
        metadata[target] if labels else _response(metadata[target], positive),
        encode(metadata, levels),
        metadata,
        dropped,
        levels,
    )


def _by_run(metadata: Any, table: Any) -> Any:
    """SRA's run table names a sample twice, and pipelines name their outputs by the run."""
    if (
        "Run" in metadata
        and not table.index.isin(metadata.index).any()
        and table.index.isin(metadata["Run"]).any()
    ):
        return with_text_ids("metadata", metadata.set_index("Run", drop=False).rename_axis(None))
    return metadata


def _parts_only(table: Any, metadata: Any, modelled: list[str]) -> Any:
    if inside := [name for name in modelled if name in table.columns]:
        warn(
            f"table holds {listing(inside)}, the target or a covariate. It is left out of the parts.",
            DataWarning,
        )
        table = table.drop(columns=inside)
    # Where all are shared, one sheet serves as both.
    if 0 < len(shared := table.columns.intersection(metadata.columns)) < table.shape[1]:
        warn(
            f"table and metadata both have {listing(shared)}. Drop from table what is not a part.",
            DataWarning,
        )
    return table


def with_text_ids(name: str, frame: Any) -> Any:
    if not is_frame(frame := as_pandas(frame)):
        raise TypeError(
            f"{name} must be a DataFrame, not {type(frame).__name__}. Read it with io.read_{name}."
        )
    if type(frame.index).__name__ == "RangeIndex" and frame.index.name is None:
        raise ValueError(f"{name} has no sample ids, only positions. Make the ids its index, with set_index.")
    ids = row_names(frame) or []
    if twice := repeated(ids):
        raise ValueError(f"{name} has more than one row for {listing(twice)}. Keep one of each.")
    return frame.set_axis(ids)


def check_columns(metadata: Any, target: str, covariates: list[str]) -> None:
    known = {str(column).lower(): column for column in metadata.columns}
    for column in (target, *covariates):
        if column not in metadata.columns:
            close = [known[name] for name in get_close_matches(str(column).lower(), known)]
            hint = f"Did you mean {listing(close)}?" if close else f"It has {listing(metadata.columns)}."
            raise ValueError(f"metadata has no column {column!r}. {hint}")
    if twice := repeated([target, *covariates]):
        raise ValueError(f"target and covariates name {listing(twice)} twice. Name each column once.")


def _unmatched(table: Any, metadata: Any, may_drop: bool) -> list[str]:
    alone = [sample for sample in table.index if sample not in metadata.index]
    unused = [sample for sample in metadata.index if sample not in table.index]
    unused_note = f"Only metadata has {len(unused)} of the ids: {listing(unused)}. " if unused else ""
    hint = _why_unmatched(alone, unused, set(map(str, table.columns)))
    if (
        alone
        and not hint
        and (others := [name for name in metadata if set(alone) <= set(map(str, metadata[name]))])
    ):
        hint = f"Its column {others[0]!r} has them. Read it with id_column={others[0]!r}."
    if len(alone) == len(table) or (alone and not may_drop):
        remedy = hint or (
            "Mend the ids, or pass drop_unmatched=True." if len(alone) < len(table) else "Check the ids."
        )
        raise ValueError(
            f"metadata has no row for {len(alone)} of the {len(table)} samples: {listing(alone)}. "
            f"{unused_note}{remedy}"
        )
    if hint:
        warn(f"Samples were dropped that may have a match. {hint}", DataWarning)
    elif unused and not may_drop:
        warn(f"{unused_note}Pass drop_unmatched=True if that is expected.", DataWarning)
    return alone


def _why_unmatched(alone: list[str], unused: list[str], parts: set[str]) -> str:
    causes = (
        (r_name, "R has turned '-' and the like into '.', or put an X in front", "Pass r_names=True."),
        (str.lower, "The ids differ in case", "Make them equal."),
        (_as_number, "A spreadsheet may have read the ids as numbers", "Store them as text."),
    )
    for spelling, cause, remedy in causes:
        other = {spelling(sample): sample for sample in unused}
        for sample in alone:
            if spelling(sample) in other:
                return f"{cause}: {sample!r} and {other[spelling(sample)]!r}. {remedy}"
    if suffix := common_suffix(alone, set(unused)):
        return f"The table's ids have the suffix {suffix!r}. Strip it with strip_suffix={suffix!r}."
    if alone and 2 * len(parts.intersection(unused)) > len(parts):
        return "Those are the table's columns, so it is transposed. Read it with the other samples=."
    return ""


def common_suffix(ids: list[str], known: set[str]) -> str:
    """The ending without which most of the ids would be known, or nothing."""
    endings = Counter(
        s[end:] for s in ids for end in range(1, len(s)) if s[:end] in known and not s[end].isalnum()
    )
    return next((suffix for suffix, count in endings.most_common(1) if 2 * count > len(ids)), "")


def _as_number(sample: str) -> str:
    return repr(float(sample)) if re.fullmatch(r"\d+(\.\d+)?([eE]\+?\d+)?", sample) else sample


def _response(column: Any, positive: Any) -> Any:
    if positive is None and is_numeric(column):
        return column.astype(float)
    levels = sorted(set(column), key=str)
    if len(levels) != 2 or positive is None:
        refuse_stray_text(column)
        remedy = "Name the class to code as 1 with positive=, and classify." if len(levels) == 2 else ""
        raise ValueError(
            f"target {column.name!r} holds {len(levels)} categories ({listing(levels)}), which cannot be "
            f"regressed on. {remedy or 'Choose a column of numbers, or pass labels=True to classify.'}"
        )
    spelling = _as_number if is_numeric(column) else str
    chosen = [level for level in levels if spelling(str(level)) == spelling(str(positive))]
    if not chosen:
        raise ValueError(f"positive must be one of {listing(levels)}, not {positive!r}.")
    return (column == chosen[0]).astype(float)
