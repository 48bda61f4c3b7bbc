"""How a built-in penalty keeps a sparse operator: as the dense tensors of its entries.

Those move, average and save like any buffer, which torch's sparse tensors do not.
"""

from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import as_float
from ..terms.sparse import SparseMatrix


def sparse_matrix(entries: Tensor, values: Tensor, shape: Any) -> Tensor:
    """From valid `entries` (2, nnz). Some versions of torch warn unless the context says not to check."""
    with torch.sparse.check_sparse_tensor_invariants(False):
        return torch.sparse_coo_tensor(entries, values, shape, device=entries.device)


def indicator(entries: Tensor, shape: tuple[int, int]) -> Tensor:
    """A sparse matrix with ones at `entries` (2, nnz)."""
    ones = torch.ones(entries.shape[1], dtype=torch.float64, device=entries.device)
    return sparse_matrix(entries, ones, shape)


def as_sparse(operator: Any) -> Tensor | None:
    """The coalesced matrix, if it is one sparse matrix of torch or SciPy that needs no gradient."""
    if hasattr(operator, "tocoo"):
        coo = operator.tocoo()
        entries = torch.stack([torch.as_tensor(index, device="cpu") for index in (coo.row, coo.col)]).long()
        values = as_float("operator", coo.data)
        operator = sparse_matrix(entries, values, coo.shape)
    if not isinstance(operator, Tensor) or operator.layout == torch.strided:
        return None
    if operator.ndim != 2 or operator.dense_dim() or operator.requires_grad:
        return None
    return operator.to_sparse().coalesce()


class SparseStorage(nn.Module):
    """`operator` is made dense for whoever asks for it. The solver does not."""

    _sparse_shape: tuple[int, int] | None = None
    operator_entries: Tensor
    operator_values: Tensor

    def _store_sparse(self, sparse: Tensor) -> None:
        vars(self).pop("operator", None)
        self._buffers.pop("operator", None)
        self._sparse_shape = (sparse.shape[0], sparse.shape[1])
        self.register_buffer("operator_entries", sparse.indices().clone())
        self.register_buffer("operator_values", as_float("operator", sparse.values()).clone())

    def __getattr__(self, name: str) -> Any:
        if name == "operator" and self._sparse_shape is not None:
            return self._sparse_matrix().dense()[0]
        return super().__getattr__(name)

    def _sparse_matrix(self) -> SparseMatrix:
        assert self._sparse_shape is not None
        rows, columns = self.operator_entries.long().split(1)
        return SparseMatrix(rows, columns, self.operator_values[None], (1, *self._sparse_shape))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Format 1 held every operator dense. Either kind opens in a penalty built with the other."""
        dense, entries, values = (
            prefix + name for name in ("operator", "operator_entries", "operator_values")
        )
        if self._sparse_shape is not None and dense in state and state[dense].shape == self._sparse_shape:
            sparse = state.pop(dense).to_sparse()
            state[entries] = sparse.indices()
            state[values] = sparse.values()
        if entries in state and values in state:
            if self._sparse_shape is not None:
                self.operator_entries = self.operator_entries.new_empty(state[entries].shape)
                self.operator_values = self.operator_values.new_empty(state[values].shape)
            elif (own := getattr(self, "operator", None)) is not None:
                places = tuple(state.pop(entries).long())
                given = state.pop(values)
                state[dense] = given.new_zeros(own.shape).index_put(places, given)
        super()._load_from_state_dict(state, prefix, *arguments)
