"""Text files and workbooks as rows of text cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from ..._support.frames import listing
from ..._support.optional import require
from ..source import Source, check_cells, fault
from .decoding import decode
from .numerals import is_number

_SAMPLE_LINES = 60
# What a spreadsheet would run. Our own files put an apostrophe before it, and before what already has one.
FORMULA = re.compile(r"'* *[=+\-@\t\r]")


class Row(NamedTuple):
    """`cells` has no empty cells at its end, and `width` counts them too."""

    line: int
    cells: list[str]
    width: int


@dataclass
class Grid:
    """The rows that hold anything. `delimiter` is None for a workbook."""

    name: str
    rows: list[Row]
    delimiter: str | None

    def place(self, row: Row) -> str:
        return f"{'line' if self.delimiter else 'row'} {row.line}"

    def fault(self, row: Row, message: str) -> ValueError:
        return fault(self.name, f"{self.place(row)} {message}")


def read_grid(
    source: Source, encoding: str | None, sheet: str | int | None, fills_merged: bool = False
) -> Grid:
    """With `fills_merged`, a cell that spans rows of a workbook stands in each of them."""
    if source.kind in ("hdf5", "json"):
        raise fault(
            source.name, "is BIOM or JSON, not a sheet of rows. Read a feature table with read_table."
        )
    if sheet is not None and source.kind == "text":
        raise fault(source.name, "is not a workbook, so sheet has no meaning. Leave it out.")
    if source.kind == "text":
        grid = _from_text(source, encoding)
    else:
        grid = (_from_workbook if source.kind == "xlsx" else _from_old_workbook)(source, sheet, fills_merged)
    if not grid.rows:
        raise fault(source.name, "is empty.")
    return grid


def _row(line: int, cells: list[str]) -> Row:
    width = len(cells)
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells, width)


def _reader(lines: Any, delimiter: str) -> Any:
    if delimiter == " ":
        # R escapes a quote with a backslash.
        lines = (line.replace('\\"', '""').strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _from_text(source: Source, encoding: str | None) -> Grid:
    text = decode(source, encoding).replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?.*', text):
        text = text[declared.end() :]
    delimiter = declared[1] if declared else _find_delimiter(text)
    check_cells(source.name, text.count(delimiter))
    reader = _reader(io.StringIO(text), delimiter)
    rows = []
    line = 1
    try:
        for cells in reader:
            rows.append(_row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise fault(source.name, f"line {line} is broken ({error}). Check its quotes.") from None
    if re.search(r"'[ =+\-@]", text):
        rows = [row._replace(cells=list(map(unguarded, row.cells))) for row in rows]
    return Grid(source.name, [row for row in rows if row.cells], delimiter)


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) and not cell.endswith("'") else cell


def _find_delimiter(text: str) -> str:
    """The one that splits the first lines most evenly. Lineages and decimal commas fail on the header."""
    found = (match[0] for match in re.finditer(r"^.*[^\s,;].*", text, re.MULTILINE))
    sample = list(islice((line for line in found if line[0] != "#"), _SAMPLE_LINES))
    if 2 * sum("\t" in line.strip() for line in sample) >= len(sample):
        return "\t"

    def merit(delimiter: str) -> tuple[float, bool, int]:
        rows = []
        for line in sample:
            try:
                rows.append(next(_reader([line], delimiter)))
            except csv.Error:
                rows.append([])
        widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
        numbers = sum(is_number(cell) for row in rows[-3:] for cell in row[:50])
        if not widths or (delimiter == " " and not numbers and '"' not in sample[-1]):
            return 0, False, 0
        width, count = widths.most_common(1)[0]
        return count + 0.5 * any(len(row) == width - 1 for row in rows), delimiter != " ", numbers

    return max("\t;, ", key=merit)


def _from_workbook(source: Source, sheet: str | int | None, fills_merged: bool) -> Grid:
    openpyxl = require("openpyxl", "Reading xlsx")
    sheets = {}
    cells = 0
    with warnings.catch_warnings():
        # It warns of styles and extensions that it skips.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            for position, page in enumerate(book.worksheets):
                if sheet in (page.title, position) or (sheet is None and page.sheet_state == "visible"):
                    merged = _survey(source, page._worksheet_path)
                    # The size that a sheet declares is often wrong.
                    page.reset_dimensions()
                    rows = []
                    for line, row in enumerate(page.iter_rows(), 1):
                        check_cells(source.name, cells := cells + len(row))
                        rows.append(_row(line, [_shown(cell) for cell in row]))
                    _fill_down(rows, merged * fills_merged)
                    sheets[page.title] = [row for row in rows if row.cells]
        except Exception as error:
            if str(error).startswith(source.name):
                raise
            raise fault(source.name, f"is a damaged workbook ({error}). Save it again.") from error
    return _only_sheet(source.name, sheets, titles)


def _survey(source: Source, path: str) -> list[tuple[int, int, int]]:
    """Refuse a sheet of too many cells before it is parsed. Returns its merged cells, as `_fill_down` takes
    them.

    openpyxl gives those only when it holds the whole sheet.
    """
    utils = require("openpyxl.utils", "Reading xlsx")
    count = 0
    merged = set()
    tail = b""
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive, archive.open(path) as stream:
        while block := stream.read(2**22):
            count += block.count(b"<c ") + block.count(b"<c>")
            check_cells(source.name, count)
            merged.update(re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', tail + block))
            tail = block[-64:]
    boxes = [utils.range_boundaries(span.decode()) for span in sorted(merged)]
    return [(top - 1, bottom, left - 1) for left, top, _, bottom in boxes]


def _fill_down(rows: list[Row], merged: list[tuple[int, int, int]]) -> None:
    """Each merged cell is its first row, the row after its last, and its column, all from 0."""
    for first, stop, column in merged:
        if first < len(rows) and column < len(rows[first].cells):
            for row in rows[first + 1 : stop]:
                if row.cells:
                    row.cells.extend([""] * (column + 1 - len(row.cells)))
                    row.cells[column] = rows[first].cells[column]


def _only_sheet(name: str, sheets: dict[str, list[Row]], titles: list[str]) -> Grid:
    filled = [rows for rows in sheets.values() if rows]
    # Sheets of bare numbers are a plug-in's scratch space.
    filled = [
        rows for rows in filled if not all(is_number(c or "0") for row in rows for c in row.cells)
    ] or filled
    if len(filled) > 1 or not sheets:
        raise fault(name, f"has the sheets {listing(titles)}. Choose one with sheet=.")
    return Grid(name, filled[0] if filled else [], None)


def _from_old_workbook(source: Source, sheet: str | int | None, fills_merged: bool) -> Grid:
    xlrd = require("xlrd", "Reading xls")
    sheets = {}
    try:
        book = xlrd.open_workbook(
            file_contents=source.data, logfile=io.StringIO(), formatting_info=fills_merged
        )
    except Exception as error:
        raise fault(
            source.name, f"is an old or encrypted Excel file that cannot be read ({error}). Save it as xlsx."
        ) from error
    for position, page in enumerate(book.sheets()):
        if sheet in (page.name, position) or (sheet is None and not page.visibility):
            rows = [_row(line + 1, list(map(as_text, page.row_values(line)))) for line in range(page.nrows)]
            _fill_down(rows, [(first, stop, column) for first, stop, column, _ in page.merged_cells])
            sheets[page.name] = [row for row in rows if row.cells]
    return _only_sheet(source.name, sheets, book.sheet_names())


def as_text(value: Any) -> str:
    if repr(value) in ("None", "nan", "<NA>", "NaT"):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def grid_of(name: str, frame: Any) -> Grid:
    """A DataFrame as a sheet. Its index is a column unless it only counts the rows."""
    if type(frame.index).__name__ != "RangeIndex":
        frame = frame.rename_axis(
            "" if frame.index.name in (None, *frame) else frame.index.name
        ).reset_index()
    lines = [list(frame.columns), *frame.to_numpy(dtype=object).tolist()]
    return Grid(name, [_row(line, list(map(as_text, cells))) for line, cells in enumerate(lines)], None)


def _shown(cell: Any) -> str:
    """The cell as text. A number keeps the zeros of its format, as in the ids 001 and 1.10."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) in (int, float) and (zeros := re.fullmatch(r"0+(?:\.(0+))?", cell.number_format or "")):
        padded = f"{value:0{len(zeros[0])}.{len(zeros[1] or '')}f}"
        if float(padded) == value:
            return padded
    return "" if value is None else str(value)
