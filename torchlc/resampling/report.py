"""What every result shares: one table, from which come its text and its DataFrame."""

from collections.abc import Sequence
from html import escape
from typing import Any

from torch import Tensor

from .._support.notebook import frame_as_html
from .._support.optional import require
from ..data.taxonomy import short_names


class Report:
    def _table(self) -> tuple[str, Sequence[Any], dict[str, Tensor]]:
        """The name of the index, the index, and the columns."""
        raise NotImplementedError

    def summary(self) -> str:
        raise NotImplementedError

    def to_frame(self) -> Any:
        """The result's table as a pandas DataFrame."""
        pandas = require("pandas", "to_frame")
        name, index, columns = self._table()
        values = {key: column.detach().cpu().numpy() for key, column in columns.items()}
        return pandas.DataFrame(values, index=pandas.Index(index, name=name))

    def _lines(self, rows: Sequence[int], *keys: str) -> list[str]:
        """The chosen rows and columns of the table as aligned text, with the index last."""
        name, index, columns = self._table()
        cells = [[key, *(_cell(columns[key][row].item()) for row in rows)] for key in keys]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        index = short_names(index) if isinstance(index[0], str) else index
        labels = [name, *(_cell(index[row]) for row in rows)]
        return ["  " + "  ".join(line) for line in zip(*padded, labels, strict=True)]

    def _repr_html_(self) -> str:
        head, _, rest = (text := self.summary()).partition("\n")
        table = frame_as_html(head, self._shown_frame, text)
        return f"{table}<details><summary>Summary</summary><pre>{escape(rest)}</pre></details>"

    def _shown_frame(self) -> Any:
        return self.to_frame()

    def __repr__(self) -> str:
        return self.summary()


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
