"""A table on its way from a file: as the file lays it out, and with each cell's kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from .._support.frames import listing
from ..exceptions import DataWarning, warn


class Cell(IntEnum):
    NUMBER = 0
    BLANK = 1
    # Its value is the detection limit, or NaN if it names none.
    BELOW_LIMIT = 2
    NOT_DETECTED = 3
    TEXT = 4
    ABOVE_LIMIT = 5


@dataclass
class Found:
    """`samples` is where the file suggests that they lie, and `is_fixed` whether its format decides that.

    `locate` words a cell's place and content, from the row's and the column's names. `lineages` and `ranks`
    are those that the file gives its parts, by name. `corner` is the label above the ids.
    """

    name: str
    values: np.ndarray
    rows: list[str]
    columns: list[str]
    samples: str | None = None
    format: str = "table"
    is_fixed: bool = False
    kinds: np.ndarray | None = None
    locate: Callable[[str, str], str] | None = None
    lineages: dict[str, tuple[str | None, ...]] = field(default_factory=dict)
    ranks: dict[str, str] = field(default_factory=dict)
    corner: str = ""
    has_text_rows: bool = False
    units: list[str] = field(default_factory=list)

    def transposed(self) -> "Found":
        locate, kinds = self.locate, None if self.kinds is None else self.kinds.T
        swapped = None if locate is None else lambda row, column: locate(column, row)
        return replace(
            self, values=self.values.T, rows=self.columns, columns=self.rows, kinds=kinds, locate=swapped
        )

    def keep(self, axis: int, names: Sequence[str]) -> None:
        ids = (self.rows, self.columns)[axis]
        if list(names) == ids:
            return
        position = {name: index for index, name in enumerate(ids)}
        index = np.array([position[name] for name in names], dtype=np.int64)
        self.values, self.kinds = (
            self.values.take(index, axis),
            None if self.kinds is None else self.kinds.take(index, axis),
        )
        self.rows, self.columns = (self.rows, list(names)) if axis else (list(names), self.columns)

    def leave_out(self, axis: int, names: Sequence[str], why: str | None, remedy: str = "") -> None:
        """`why` follows "is" or "are". None is for what needs no word."""
        if names:
            unwanted, verb = set(names), "are" if len(names) > 1 else "is"
            self.keep(axis, [name for name in (self.rows, self.columns)[axis] if name not in unwanted])
            if why is not None:
                self.say(f"{listing(names)} {verb} {why}, and {verb} left out. {remedy}".strip())

    def say(self, message: str) -> None:
        warn(f"{self.name}: {message}", DataWarning)
