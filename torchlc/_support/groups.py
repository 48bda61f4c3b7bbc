"""Sums within groups of rows, such as the samples of one scale or the parts of one phylum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .batched import Batched


@dataclass
class Groups(Batched):
    """A partition of m rows. `codes` is (B or 1, m) or (m,), or None for a single group."""

    codes: Tensor | None = None
    count: int = 1

    def total(self, rows: Tensor) -> Tensor:
        """Sum (..., B, m) within groups, to (..., B, G)."""
        if self.codes is None:
            return rows.sum(-1, keepdim=True)
        return rows.new_zeros(*rows.shape[:-1], self.count).scatter_add(-1, self.codes.expand_as(rows), rows)

    def spread(self, values: Tensor) -> Tensor:
        """Hand each row its group's value; the result broadcasts against the rows."""
        if self.codes is None or values.shape[-1] == 1:
            return values
        if self.codes.ndim == 1:
            return values.index_select(-1, self.codes)
        lead = (*values.shape[:-2], max(values.shape[-2], self.codes.shape[0]), -1)
        return values.expand(lead).gather(-1, self.codes.expand(lead))


def codes_of(labels: Tensor) -> Tensor:
    """Each of the labels (n,) as its rank among the distinct ones. Unlike `unique`, it has a static shape."""
    ordered = labels.sort().values
    ranks = (ordered.diff(prepend=ordered[:1]) != 0).cumsum(0)
    return ranks[torch.searchsorted(ordered, labels.contiguous())]
