"""A sparse operator that all members share, with the few operations that the solver needs of it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._support.batched import Batched


@dataclass
class SparseMatrix(Batched):
    """Entries (1, nnz) of a matrix. Like a dense operator it has the `shape` (1, height, width)."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int, int]

    @property
    def mT(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.values, (1, self.shape[2], self.shape[1]))

    def left_times(self, vectors: Tensor) -> Tensor:
        """(B, height) times the matrix."""
        products = vectors.index_select(-1, self.rows[0]) * self.values
        return products.new_zeros(len(products), self.shape[2]).index_add(-1, self.columns[0], products)

    def right_times(self, vectors: Tensor) -> Tensor:
        """(B, width) times the transposed matrix."""
        return self.mT.left_times(vectors)

    def with_values(self, values: Tensor) -> "SparseMatrix":
        return replace(self, values=values)

    def row_lengths(self) -> Tensor:
        """(1, height)."""
        return (
            self.with_values(self.values.square()).right_times(self.values.new_ones(1, self.shape[2])).sqrt()
        )

    def divide_rows(self, divisors: Tensor) -> "SparseMatrix":
        return self.with_values(self.values / divisors.expand(1, self.shape[1]).gather(-1, self.rows))

    def rows_from(self, first: int) -> "SparseMatrix":
        """Without the rows before `first`."""
        kept = self.rows[0] >= first
        shape = (1, self.shape[1] - first, self.shape[2])
        return SparseMatrix(self.rows[:, kept] - first, self.columns[:, kept], self.values[:, kept], shape)

    def repeated(self, count: int) -> "SparseMatrix":
        """The block-diagonal matrix of `count` copies."""
        _, height, width = self.shape
        copy = torch.arange(count, device=self.rows.device)[:, None]
        rows = (self.rows + copy * height).view(1, -1)
        columns = (self.columns + copy * width).view(1, -1)
        return SparseMatrix(rows, columns, self.values.repeat(1, count), (1, count * height, count * width))

    def dense_rows(self, index: Tensor) -> Tensor:
        """The rows `index` (B, k), each at most once in a member, as (B, k, width)."""
        count, k = index.shape
        _, height, width = self.shape
        # The entries of all other rows land in one spare row.
        slot = index.new_full((count, height), k).scatter(-1, index, torch.ones_like(index).cumsum(-1) - 1)
        places = slot.index_select(-1, self.rows[0]) * width + self.columns
        flat = self.values.new_zeros(count, (k + 1) * width)
        return flat.scatter_add(-1, places, self.values.expand_as(places)).view(count, k + 1, width)[:, :k]

    def dense(self) -> Tensor:
        return self.dense_rows(torch.arange(self.shape[1], device=self.rows.device)[None])


Operator = Tensor | SparseMatrix
