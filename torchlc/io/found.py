"""A table on its way from a file: as the file lays it out, and with each cell's kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from .._support.frames import listing
from ..exceptions import DataWarning, warn

_WORTH_FILTERING = 5_000_000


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

    `is_plain` says that the file has no lineages beyond `lineages`. `values` may be a sparse array until
    `make_dense`. That leaves out the `rare` parts, and keeps each sample's sum of them in `unlisted`.
    `limits` are the detection limits that were used, by part. `labels` are the rows' and the columns' names
    before those of text were left out. `has_settled_scale` says that no more is to be said of logarithms.
    """

    name: str
    values: Any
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
    is_plain: bool = False
    rare: list[str] = field(default_factory=list)
    unlisted: dict[str, float] | None = None
    limits: dict[str, float] = field(default_factory=dict)
    labels: tuple[Sequence[str], Sequence[str]] = ((), ())
    has_settled_scale: bool = False

    def make_dense(self, is_rare: Callable[[list[str], np.ndarray], np.ndarray] | None = None) -> None:
        """`is_rare` tells, from the samples in the rows and the count that have each part, which to leave
        out."""
        if isinstance(self.values, np.ndarray):
            return
        values = self.values.tocsc()
        if (
            is_rare is not None
            and values.shape[0] * values.shape[1] > _WORTH_FILTERING
            and values.data.min(initial=0) >= 0
        ):
            flags = is_rare(self.rows, np.diff(values.indptr))
            self.rare = [name for name, flag in zip(self.columns, flags, strict=True) if flag]
            self.columns = [name for name, flag in zip(self.columns, flags, strict=True) if not flag]
            self.unlisted = dict(zip(self.rows, values @ flags.astype(float), strict=True))
            values = values[:, np.flatnonzero(~flags)]
        self.values = values.toarray(order="C")

    def transposed(self) -> "Found":
        locate = self.locate
        kinds = None if self.kinds is None else self.kinds.T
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
        self.values = self.values.take(index, axis)
        self.kinds = None if self.kinds is None else self.kinds.take(index, axis)
        self.rows, self.columns = (self.rows, list(names)) if axis else (list(names), self.columns)

    def leave_out(self, axis: int, names: Sequence[str], why: str | None, remedy: str = "") -> None:
        """`why` follows "is" or "are". None is for what needs no word."""
        if names:
            unwanted = set(names)
            verb = "are" if len(names) > 1 else "is"
            self.keep(axis, [name for name in (self.rows, self.columns)[axis] if name not in unwanted])
            if why is not None:
                self.say(f"{listing(names)} {verb} {why}, and {verb} left out. {remedy}".strip())

    def say(self, message: str) -> None:
        warn(f"{self.name}: {message}", DataWarning)
