"""Orthogonal projections onto the subspaces of the model."""

import torch
from torch import Tensor

from .._support.checks import as_labels, check_shape
from .._support.groups import Groups
from ._scalar import nonzero_or_one

# A column depends on those before it if they leave less of it than this many roundings.
_DEPENDENT = 100


def orthonormalise(columns: Tensor, weight: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """A basis ``Q = columns @ T`` (..., m, k) with ``Q' diag(weight) Q = I``, and T (..., k, k).

    A dependent column gives zeros in both. This is Gram-Schmidt, which has static shapes and reads nothing on
    the host. `weight` is (..., 1, m).
    """
    dtype = torch.promote_types(columns.dtype, torch.float32)
    m, k = columns.shape[-2:]
    identity = torch.eye(k, dtype=dtype, device=columns.device).expand(*columns.shape[:-2], k, k)
    # Each row is a column and then its place in T, which the inner product leaves out.
    metric = torch.constant_pad_nd(identity.new_ones(1, m) if weight is None else weight.to(dtype), (0, k))
    rows = torch.cat([columns.mT.to(dtype), identity], -1) + 0 * metric
    least = (_DEPENDENT * torch.finfo(dtype).eps) ** 2 * (metric * rows.square()).sum(-1, keepdim=True)
    basis = rows[..., :0, :]
    for index in range(k):
        row = rows[..., index : index + 1, :]
        # The second pass takes out what rounding left of the first.
        for _ in range(2):
            row = row - ((row * metric) @ basis.mT) @ basis
        square = (metric * row.square()).sum(-1, keepdim=True)
        is_new = square > least[..., index : index + 1, :]
        basis = torch.cat([basis, row * is_new * torch.where(is_new, square, 1.0).rsqrt()], -2)
    return basis[..., :m].mT.to(columns.dtype), basis[..., m:].mT.to(columns.dtype)


def project_out(rows: Tensor, basis: Tensor) -> Tensor:
    """Rows (..., r, m) less their parts along an orthonormal basis (..., m, k)."""
    return rows - (rows @ basis) @ basis.mT


def group_means(values: Tensor, groups: Groups) -> Tensor:
    """Each entry replaced by its group's mean."""
    return groups.spread(groups.total(values) / groups.total(torch.ones_like(values))).expand_as(values)


def project_subspace(v: Tensor, basis: Tensor) -> Tensor:
    """``D D⁺ v``, the projection onto the span of the columns of D, which may be dependent.

    Shapes: v (..., m), basis D (..., m, J). Returns (..., m).
    """
    check_shape("basis", basis, m=v.shape[-1], J=None)
    columns = basis.double()
    columns = columns / nonzero_or_one(columns.detach().norm(dim=-2, keepdim=True))
    # Half precision would set a bound near 1, at which every column counts as dependent.
    precision = min(torch.finfo(v.dtype).eps, torch.finfo(torch.float32).eps)
    inverse = torch.linalg.pinv(columns, rtol=min(precision * max(basis.shape[-2:]), 1e-5))
    return (columns @ (inverse @ v.double()[..., None]))[..., 0].to(v.dtype)


def project_constraints(b: Tensor, constraints: Tensor | None = None) -> Tensor:
    """``b - C C⁺ b``, the projection onto ``C'b = 0``. Without C, onto ``sum(b) = 0``.

    Shapes: b (..., p), constraints C (..., p, K), redundant or not. Returns (..., p).
    """
    if constraints is None:
        return b - b.mean(-1, keepdim=True)
    check_shape("constraints", constraints, p=b.shape[-1], K=None)
    return b - project_subspace(b, constraints)


def project_equal(sigma: Tensor, groups: Tensor | None = None) -> Tensor:
    """Replace each entry by its group's mean: the projection onto vectors constant within groups.

    Shapes: sigma (..., n); groups (n,) labels, or None for one group. Returns (..., n).
    """
    if groups is None:
        return group_means(sigma, Groups())
    codes, levels = as_labels("groups", groups, sigma.shape[-1])
    return group_means(sigma, Groups(codes.to(sigma.device), len(levels)))
