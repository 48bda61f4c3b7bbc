"""The design of K classes that share one table. Written out, it would be K² times as large as the table."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.batched import Batched, gather
from .._support.memory import require_memory


@dataclass
class ClassDesign(Batched):
    """Maps x to the n logits of each class in turn. Like a dense operator it has a `shape` (B or 1, d, K n).

    `table` (B or 1, p + f, n) has the columns of the p parts, and then f free ones. x has the parts'
    coefficients for each class, and then the free ones for each of the `contrasts` (1, K, K - 1). The logits
    are centred over the classes, and so are the same in every solution. For K outcomes the contrasts are the
    identity, and nothing is centred.
    """

    table: Tensor
    contrasts: Tensor
    n_parts: int

    @property
    def n_classes(self) -> int:
        return self.contrasts.shape[1]

    @property
    def n_free(self) -> int:
        return self.table.shape[1] - self.n_parts

    @property
    def n_contrasts(self) -> int:
        return self.contrasts.shape[2]

    def _centred(self, parts: Tensor) -> Tensor:
        return parts - parts.mean(1, keepdim=True) if self.n_contrasts < self.n_classes else parts

    @property
    def shape(self) -> tuple[int, int, int]:
        size = self.n_classes * self.n_parts + self.n_contrasts * self.n_free
        return len(self.table), size, self.n_classes * self.table.shape[2]

    def repeated(self, values: Tensor) -> Tensor:
        """`values` (B, p + f) of the table's columns, for each entry of x."""
        parts, free = values.tensor_split([self.n_parts], 1)
        return torch.cat([parts.repeat(1, self.n_classes), free.repeat(1, self.n_contrasts)], 1)

    def left_times(self, x: Tensor) -> Tensor:
        """(B, d) times the matrix."""
        parts, free = x.tensor_split([self.n_classes * self.n_parts], 1)
        parts = parts.unflatten(1, (self.n_classes, self.n_parts))
        free = self.contrasts @ free.unflatten(1, (self.n_contrasts, self.n_free))
        by_class = torch.cat([self._centred(parts), free], 2)
        return (by_class @ self.table.squeeze(0)).flatten(1)

    def right_times(self, rows: Tensor) -> Tensor:
        """(B, K n) times the transposed matrix."""
        by_class = rows.unflatten(1, (self.n_classes, -1)) @ self.table.squeeze(0).mT
        parts, free = by_class.tensor_split([self.n_parts], 2)
        parts = self._centred(parts)
        free = self.contrasts.mT @ free
        return torch.cat([parts.flatten(1), free.flatten(1)], 1)

    def dense_rows(self, index: Tensor) -> Tensor:
        """The rows `index` (B, k), as (B, k, K n). Each is a column of the table times K shares."""
        count = self.n_classes
        size = index.shape[1]
        device = index.device
        n = self.table.shape[2]
        what = f"A fit of {count} classes or outcomes in {size:,} coefficients, with {n:,} samples,"
        require_memory(4 * size * self.shape[2], device, what, "Raise lam or filter the parts.")
        # A part's coefficient is centred over the classes, and a free one follows its contrast.
        shares = torch.cat([self.contrasts @ self.contrasts.mT, self.contrasts.mT], 1)
        beyond = index - count * self.n_parts
        width = max(self.n_free, 1)
        share = torch.where(beyond < 0, index // self.n_parts, count + beyond // width)
        column = torch.where(beyond < 0, index % self.n_parts, self.n_parts + beyond % width)
        return (gather(shares, share).unsqueeze(3) * gather(self.table, column).unsqueeze(2)).flatten(2)

    def dense(self) -> Tensor:
        return self.dense_rows(torch.arange(self.shape[1], device=self.table.device).unsqueeze(0))


def helmert(count: int, like: Tensor) -> Tensor:
    """An orthonormal basis (1, K, K - 1) of the vectors that sum to 0."""
    upper = like.new_ones(count, count).triu(1)
    return torch.nn.functional.normalize((upper - upper.sum(0).diag())[:, 1:], dim=0).unsqueeze(0)
