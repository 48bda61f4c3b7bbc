"""What a column of metadata holds, as labs type it: numbers, categories, or events."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np

from .._support.frames import listing
from ..data.chemistry import SHARE_OF_LIMIT
from ..exceptions import DataWarning, held_back, warn
from .coding import as_name, encode, is_numeric
from .text.numerals import NO_NUMBER, is_number, proven_marks, to_number

_DECORATED = re.compile(r"(?:(?P<less>[<≤]=? ?)|(?P<more>[>≥]=? ?))?(?P<number>.*?)( ?%)?", re.DOTALL)
# "none" is left out: it can be a treatment.
_NO_CATEGORY = re.compile(
    r"n/a|n\.a\.|nan|null|unknown|unk|unspecified|undetermined|missing|no data|-+|[–—?]"
    r"|not[ _](known|reported|available|recorded|specified|applicable|collected|provided)",
    re.IGNORECASE,
)
_CODES = (99, 99.9, 888, 999, 999.9, 8888, 9999, 99999, -9, -88, -99, -888, -999, -9999, -99999)
# Whole numbers with no more values than this, each in a few samples, may be labels.
_MOST_CODED_LEVELS = 12
_LEAST_PER_LEVEL = 3
_SHORT_WORDS = ("no", "y", "n", "m", "f")


def _say(column: Any, message: str) -> None:
    warn(f"{str(column.name)!r} {message}", DataWarning)


def interpret(column: Any, is_target: bool, settled: str | None = None) -> Any:
    """The Series as floats or as categories, with NaN for what is missing. Doubts are warned of.

    `settled` is "categorical" or "numeric", if the user has said which.
    """
    if settled == "categorical":
        return _tidy(column).astype("category")
    is_category = str(column.dtype) == "category" and settled is None
    if not is_numeric(column) and (
        is_category or (column := _as_numbers(column, is_target, settled)).dtype.kind != "f"
    ):
        return as_categories(column)
    if column.dtype.kind == "b":
        return column
    column = column.astype(float)
    if settled:
        return column
    column = without_codes(column)
    if not is_target and may_be_labels(column):
        name = str(column.name)
        _say(
            column,
            f"has only the whole values {listing(map(as_name, np.unique(column.dropna())))}, so it is taken "
            f"as categories. To fit one slope, pass numeric=[{name!r}]; to confirm, categorical=[{name!r}].",
        )
        return _tidy(column).astype("category")
    return column


def retyped(kept: Any, whole: Any) -> Any:
    """The Series `kept` as numbers, if `whole` is text only because of samples that were left out."""
    if is_numeric(whole) or whole.dtype.kind != "O" or str(whole.dtype) == "category":
        return kept

    def is_plain(cell: str) -> bool:
        # Codes such as 007 are names.
        return bool(NO_NUMBER.fullmatch(cell) or (is_number(cell, ".") and not re.fullmatch(r"0\d+", cell)))

    cells = _tidy(kept)
    if all(map(is_plain, _tidy(whole).dropna())) or not all(map(is_plain, cells.dropna())):
        return kept
    numbers = {cell: to_number(cell, ".") for cell in cells.dropna() if is_number(cell, ".")}
    return cells.map(numbers).astype(float) if numbers else kept


def may_be_labels(column: Any) -> bool:
    sizes = column.value_counts()
    is_whole = (sizes.index == np.round(sizes.index)).all()
    is_few = 2 < len(sizes) <= min(_MOST_CODED_LEVELS, sizes.sum() // 5)
    return bool(is_whole and is_few and sizes.median() >= _LEAST_PER_LEVEL)


def _tidy(column: Any) -> Any:
    """As text, without the spaces that nobody can see."""

    def tidied(value: Any) -> str:
        return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", as_name(value))).split())

    return column.astype(object).map(tidied, na_action="ignore").astype(object)


def _as_numbers(column: Any, is_target: bool, settled: str | None) -> Any:
    """Text that holds measurements as floats, and any other as it is."""
    cells = _tidy(column)
    distinct = [cell for cell in cells.dropna().unique() if not NO_NUMBER.fullmatch(cell)]
    found = {cell: match for cell in distinct if (match := _DECORATED.fullmatch(cell))}
    marks = proven_marks(match["number"] for match in found.values())
    others = [cell for cell in distinct if not is_number(found[cell]["number"])]
    if others or len(marks) > 1 or (not marks and any("," in cell for cell in distinct)):
        if settled:
            raise ValueError(
                f"numeric names {str(column.name)!r}, which holds {listing(others or distinct)}. Write plain "
                "numbers there, or leave the cells empty."
            )
        return column
    limits = [cell for cell in distinct if found[cell]["less"] or found[cell]["more"]]
    is_padded = any(re.fullmatch(r"0\d+", cell) for cell in distinct)
    is_measured = any("%" in cell or "." in cell for cell in distinct) or len(distinct) < cells.nunique()
    # Two ranges such as <50 and >=50 are classes.
    is_measured = (is_measured or limits) and len(distinct) > max(2, 2 * len(limits))
    if not (settled or is_measured or (is_target and is_padded and len(distinct) > 2)):
        return column
    if limits:
        _say(
            column,
            f"has {listing(limits)}. A value under a limit is taken as {SHARE_OF_LIMIT} of it, and one "
            "over a limit as that limit.",
        )
    if is_padded and not settled:
        remedy = f"For classes, pass categorical=[{str(column.name)!r}]."
        _say(column, f"has codes such as {min(distinct)!r}, which are taken as numbers. {remedy}")
    numbers = {cell: to_number(match["number"], next(iter(marks), ".")) for cell, match in found.items()}
    numbers |= {cell: numbers[cell] * SHARE_OF_LIMIT for cell in limits if found[cell]["less"]}
    return cells.map(numbers).astype(float)


def as_labels(column: Any) -> Any:
    """Text with NaN for words such as "unknown"."""
    cells = _tidy(column)
    distinct = cells.dropna().unique()
    words = [cell for cell in distinct if _NO_CATEGORY.fullmatch(cell)]
    if any(set(cell) == {"+"} for cell in distinct):
        # Beside a plus, a dash is a negative result.
        words = [cell for cell in words if cell.strip("-–—")]
    if words:
        count = int(cells.isin(words).sum())
        _say(
            column,
            f"is {listing(words)} in {count} of the samples, which is taken as missing. If it is a class, "
            f"pass categorical=[{str(column.name)!r}].",
        )
    return cells.where(~cells.isin(words))


def as_categories(column: Any) -> Any:
    """`as_labels`, with one spelling for each category."""
    cells = as_labels(column)
    remedy = f"categorical=[{str(column.name)!r}]"
    spellings: dict[str, list[str]] = {}
    for cell, _ in sorted(Counter(cells.dropna()).items(), key=lambda item: (-item[1], item[0])):
        spellings.setdefault(cell.casefold(), []).append(cell)
    # The genotypes AA, Aa and aa differ in nothing but case.
    alike = [
        names for word, names in spellings.items() if names[1:] and (len(word) > 2 or word in _SHORT_WORDS)
    ]
    if alike:
        merged = "; ".join(map(listing, alike))
        _say(
            column,
            f"has spellings that are taken as one class each: {merged}. To keep them apart, pass {remedy}.",
        )
        usual = {name: names[0] for names in alike for name in names}
        cells = cells.map(lambda cell: usual.get(cell, cell)).astype(object)
    sizes = cells.value_counts()
    if (sizes == 1).any() and sizes.median() >= _LEAST_PER_LEVEL:
        _say(column, f"is {listing(sizes.index[sizes == 1])} in one sample only. Check its spelling.")
    return cells.astype("category") if str(column.dtype) == "category" else cells


def without_codes(column: Any) -> Any:
    """Numbers with NaN for a code such as 999, where that lies far from all the rest."""
    rest = column[~column.isin(_CODES)].dropna()
    if rest.nunique() < 2 or len(rest) < column.count() / 2:
        return column
    low, high = rest.min(), rest.max()
    gap = np.maximum(low - column, column - high)
    is_code = column.isin(_CODES) & ((gap > 1.5 * (high - low)) | ((column < 0) & (low >= 0)))
    if is_code.any():
        _say(
            column,
            f"is {listing(map(as_name, column[is_code].unique()))} for {listing(column.index[is_code])}, "
            f"and otherwise {low:g} to {high:g}. That is taken as a code for a missing value. If it was "
            f"measured, pass numeric=[{str(column.name)!r}].",
        )
    column = column.where(~is_code)
    low, high = column.quantile([0.05, 0.95])
    is_far = np.maximum(low - column, column - high) > 20 * (high - low)
    if is_far.any() and column.nunique() > 10:
        values = listing(f"{value:g}" for value in column[is_far])
        _say(
            column,
            f"is {values} for {listing(column.index[is_far])}, far from all others. Check that, since so "
            "few samples can decide the result.",
        )
    return column


def described(column: Any) -> str:
    """How a column is taken, in a few words."""
    if is_numeric(column) and column.dtype.kind != "b":
        return f"numbers from {column.min():.4g} to {column.max():.4g}"
    if column.dtype.kind in "mM":
        return f"times from {column.min()} to {column.max()}"
    sizes = column.astype(object).map(as_name).value_counts().sort_index()
    shown = ", ".join(f"{name} ({size})" for name, size in sizes.head(6).items())
    return f"{len(sizes)} categories: {shown}" + ", …" * (len(sizes) > 6)


def encode_new(metadata: Any, levels: dict[str, list[str] | None]) -> Any:
    """`encode` for new samples, whose columns may be typed in other ways than those of training.

    A sample with a gap gets a row of NaN.
    """
    columns = {}
    for name, known in levels.items():
        if name not in metadata.columns:
            continue
        if known is None:
            columns[name] = interpret(metadata[name], False, "numeric")
            continue
        columns[name] = spelt_as(known, metadata[name])
    sheet = type(metadata)(columns, metadata.index).reset_index(drop=True)
    encoded = encode(sheet.dropna(), levels)
    return None if encoded is None else encoded.reindex(sheet.index).set_axis(metadata.index)


def spelt_as(known: list[str], column: Any) -> Any:
    """The Series as text, with the `known` spelling of each category that has one."""
    cells = _tidy(column)
    alike = {_spelling(level): level for level in known}
    matched = cells.map(lambda cell: alike.get(_spelling(cell), cell), na_action="ignore")
    return cells.where(cells.isin(known), matched)


def _spelling(name: str) -> str:
    return as_name(float(name)) if re.fullmatch(r"\d+(\.0*)?", name) else name.casefold()


def warn_of_doubts(column: Any, is_target: bool) -> None:
    """For a caller that takes a column as it is typed: what `interpret` would have changed."""
    with held_back():
        taken = interpret(column, is_target)
    if is_numeric(column) and not is_numeric(taken):
        _say(
            column,
            "has a few whole values, and is fitted as one slope. For batches, convert it with "
            "astype('category').",
        )
    elif (changed := column[taken.isna() & column.notna()]).size:
        _say(
            column,
            f"holds {listing(map(as_name, changed.unique()))}, which looks like a code for a missing value. "
            "If so, clear it.",
        )
    elif taken.nunique() < column.nunique():
        _say(column, f"spells a category in several ways, among {listing(column.unique())}. Make them equal.")
