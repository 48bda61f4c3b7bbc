"""Batched dense linear algebra for small symmetric systems, which may be singular."""

from collections.abc import Callable

import torch
from torch import Tensor

_SINGULAR_PIVOT = 1e-11
_NULL_EIGENVALUE = 1e-13
_RESIDUAL = 1e-8
_ROUNDING = 1e-15
# Rows are dependent where their Gram matrix has an eigenvalue below this.
_DEPENDENT = 1e-11
_LARGEST_BATCHED_LU = 128
# Each doubles the range of eigenvalues that is inverted. Half precision resolves no more than these cover.
_NEWTON_SCHULZ_STEPS = 16


def lu(function: Callable[..., tuple[Tensor, ...]], matrix: Tensor, *rhs: Tensor) -> tuple[Tensor, ...]:
    """`lu_factor_ex` or `solve_ex` on (B, k, k).

    After `torch.set_num_threads`, MKL fails on a batch of large matrices (PyTorch issue 142815), so those
    go one by one.
    """
    if matrix.device.type != "cpu" or matrix.shape[-1] <= _LARGEST_BATCHED_LU or len(matrix) < 2:
        return function(matrix, *rhs)
    sides = (side.expand(len(matrix), *side.shape[1:]) for side in rhs)
    return tuple(map(torch.stack, zip(*map(function, matrix, *sides), strict=True)))


def first(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Positions (B, k) of the set entries of `mask` (B, d), padded to the longest, and which are real."""
    count = int(mask.sum(-1).max()) if mask.numel() else 0
    real, index = mask.to(torch.uint8).topk(count, sorted=False)
    return index, real.bool()


def with_zero_row(matrices: Tensor) -> Tensor:
    """Transposed, since PyTorch 2.7 refuses to pad by nothing where there are no columns."""
    return torch.constant_pad_nd(matrices.mT, (0, 1)).mT


def bordered(matrix: Tensor, border: Tensor, corner: Tensor) -> Tensor:
    """``[[matrix, border], [border', corner]]``."""
    return torch.cat([torch.cat([matrix, border], -1), torch.cat([border.mT, corner], -1)], -2)


def solve_symmetric(matrix: Tensor, rhs: Tensor, wanted: Tensor | None = None) -> Tensor:
    """Solve (B, k, k) for (B, k, r). Singular members get the minimum-norm least-squares solution.

    That costs an eigendecomposition, so members outside `wanted` (B,) are left to their LU solution.
    """
    if matrix.shape[-1] == 0:
        return rhs
    factors, pivots, _ = lu(torch.linalg.lu_factor_ex, matrix)
    solution = torch.linalg.lu_solve(factors, pivots, rhs)
    singular = factors.diagonal(dim1=-2, dim2=-1).abs().amin(-1) < _SINGULAR_PIVOT
    members = (singular if wanted is None else singular & wanted).nonzero()[:, 0]
    if len(members):
        values, vectors = torch.linalg.eigh(matrix[members].nan_to_num(0.0, 0.0, 0.0))
        kept = values.abs() > _NULL_EIGENVALUE * values.abs().amax(-1, keepdim=True)
        inverse = torch.where(kept, values.reciprocal(), 0.0)
        solution[members] = vectors @ (inverse[..., None] * (vectors.mT @ rhs[members]))
    return solution


def solve_damped(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve (B, k, k) for (B, k), where only a small damping keeps the matrix positive definite.

    A damping below the diagonal's rounding is lost, and duplicate columns then have no Cholesky factor. Only
    those members get LU and a larger one: it would hide the little curvature between nearly equal columns.
    """
    root, failure = torch.linalg.cholesky_ex(matrix)
    solution = _solve_by_root(root, rhs.unsqueeze(-1)).squeeze(-1)
    members = failure.nonzero()[:, 0]
    if len(members):
        raised = matrix[members]
        raised.diagonal(dim1=-2, dim2=-1).mul_(1 + _ROUNDING)
        solution[members] = lu(torch.linalg.solve_ex, raised, rhs[members])[0]
    return solution


def is_solved(matrix: Tensor, rhs: Tensor, solution: Tensor) -> Tensor:
    """Whether the normal equations hold, (B,). They do for the least-squares answer to a singular system."""
    error = (matrix @ (matrix @ solution - rhs)).norm(dim=(-2, -1))
    return error <= _RESIDUAL * matrix.norm(dim=(-2, -1)) * (
        rhs.norm(dim=(-2, -1)) + 1e-4 * solution.norm(dim=(-2, -1))
    )


def pseudo_inverse(rows: Tensor) -> Tensor:
    """That of (B, k, m), for entries of size 1, differentiably. On CUDA, `pinv` would loop over the members.

    It is ``rows' (G + N)⁻¹``, where N projects onto the null space of the Gram matrix G.
    """
    gram = rows @ rows.mT / rows.shape[-1]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device).expand_as(gram)
    # This has eigenvalues near 1 where G has none and near 0 elsewhere, and each pass squares their errors.
    null = _DEPENDENT * solve_definite(gram + _DEPENDENT * identity, identity)
    for _ in range(4):
        null = null @ null @ (3 * identity - 2 * null)
    return solve_definite(gram + null, rows).mT / rows.shape[-1]


def solve_definite(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve (..., k, k) for (..., k, r), by calls for which CUDA does not wait.

    Half precision has no factorisation, and takes Newton-Schulz steps.
    """
    if matrix.shape[-1] <= 1:
        return rhs / matrix if matrix.shape[-1] else rhs
    if matrix.dtype in (torch.float32, torch.float64):
        return _solve_by_root(torch.linalg.cholesky_ex(matrix)[0], rhs)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse = identity / matrix.abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        inverse = inverse + inverse @ (identity - matrix @ inverse)
    return inverse @ rhs


def _solve_by_root(root: Tensor, rhs: Tensor) -> Tensor:
    """Not `cholesky_solve`, which on CUDA hands a batch to MAGMA and waits."""
    half = torch.linalg.solve_triangular(root, rhs, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)
