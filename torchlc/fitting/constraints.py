"""The constraints as the engines take them: orthonormal, and for disjoint sums without a matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.checks import plain
from .._support.internals import is_transformed
from .._support.triangular import triangular_factor
from ..prox._scalar import nonzero_or_one
from .problem import Problem


class DisjointSums(NamedTuple):
    """Constraints that share no part. `codes` (p,) has each part's sum, and `values` its entry there.

    A sum of one part only holds that at 0. It is left out, and the part `is_alone` (p,).
    """

    codes: Tensor
    values: Tensor
    n_sums: int
    is_alone: Tensor

    def matrix(self) -> Tensor:
        """C (1, p, K), with the sums of one part."""
        alone = self.is_alone.nonzero()[:, 0]
        codes = self.codes.index_put((alone,), self.n_sums + torch.arange(len(alone), device=alone.device))
        entries = (self.values + self.is_alone).unsqueeze(1)
        matrix = entries.new_zeros(len(codes), max(self.n_sums + len(alone), 1))
        return matrix.scatter(1, codes.unsqueeze(1), entries).unsqueeze(0)

    def of_parts(self, parts: Tensor) -> "DisjointSums":
        return DisjointSums(self.codes[parts], self.values[parts], self.n_sums, self.is_alone[parts])


def disjoint_sums(problem: Problem) -> DisjointSums | None:
    """If it has several such constraints, the same for all members and without a derivative."""
    matrix = problem.constraints
    if not isinstance(matrix, Tensor) or len(matrix) > 1 or matrix.shape[2] < 2:
        return None
    if matrix.requires_grad or is_transformed():
        return None
    count = matrix.shape[2]
    # NumPy finds the entries in a tenth of torch's time, and the kernels are for the CPU alone.
    is_entry = matrix[0].numpy() != 0
    codes = torch.from_numpy(is_entry.argmax(1))
    values = matrix[0].gather(1, codes.unsqueeze(1))[:, 0]
    if np.count_nonzero(is_entry) != values.count_nonzero():
        return None
    sizes = torch.bincount(codes[values != 0], minlength=count)
    norms = values.new_zeros(count).index_add(0, codes, values.square()).sqrt()
    is_kept = sizes > 1
    is_in_sum = is_kept[codes] & (values != 0)
    return DisjointSums(
        codes=(is_kept.cumsum(0) - 1)[codes] * is_in_sum,
        values=values / nonzero_or_one(norms)[codes] * is_in_sum,
        n_sums=int(is_kept.sum()),
        is_alone=~is_in_sum & (values != 0),
    )


def orthonormal_constraints(problem: Problem) -> Tensor | None:
    """C (B or 1, p, K) with orthonormal columns. Those that the others make redundant are 0.

    The symmetric whitening keeps the zeros of constraints on disjoint groups.
    """
    matrix = problem.constraints
    p = problem.X.shape[-1]
    if isinstance(matrix, str):
        return problem.X.new_full((1, p, 1), p**-0.5)
    if matrix is None or matrix.shape[-1] == 0:
        return None
    matrix = matrix / nonzero_or_one(matrix.detach().square().sum(-2, keepdim=True).sqrt())
    if matrix.shape[-1] == 1 or plain(matrix).count_nonzero(-1).max() <= 1:
        return matrix
    least = max(1e-11, 8 * problem.constraint_precision)
    inverse_values, right = _row_space(matrix.detach(), least)
    is_redundant = _redundant(matrix.detach(), right * (inverse_values > 0).unsqueeze(2))
    if plain(is_redundant).any():
        matrix = matrix * ~is_redundant.unsqueeze(1)
        inverse_values, right = _row_space(matrix.detach(), least)
    return matrix @ ((right.mT * inverse_values.unsqueeze(1)) @ right) * ~is_redundant.unsqueeze(1)


def _row_space(matrix: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The inverses of the singular values, or 0 below this share of the largest; and the right vectors."""
    _, values, right = torch.linalg.svd(triangular_factor(matrix), full_matrices=False)
    return (values > least * values[:, :1]) / nonzero_or_one(values), right


def _redundant(matrix: Tensor, row_space: Tensor) -> Tensor:
    """Columns (B, K) without which the others are independent. Those with many entries go first."""
    identity = torch.eye(matrix.shape[2], dtype=matrix.dtype, device=matrix.device)
    null_space = identity - row_space.mT @ row_space
    n_entries = 1 + (matrix != 0).sum(1)
    is_redundant = torch.zeros_like(n_entries, dtype=torch.bool)
    for _ in range(round(float(plain(null_space.diagonal(dim1=1, dim2=2).sum(1)).max()))):
        shares = null_space.diagonal(dim1=1, dim2=2)
        chosen = identity[(shares * n_entries).argmax(1)]
        pivot = (shares * chosen).sum(1, keepdim=True)
        # Another member may have more of them.
        is_real = pivot > 1e-9
        column = (null_space @ chosen.unsqueeze(2)) * (is_real / pivot.clamp_min(1e-9).sqrt()).unsqueeze(2)
        null_space = null_space - column * column.mT
        is_redundant = is_redundant | (chosen.bool() & is_real)
    return is_redundant
