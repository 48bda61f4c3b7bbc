"""Orthogonal projections onto the subspaces of the model."""

import torch
from torch import Tensor

from .._support.checks import as_labels, check_shape
from ._scalar import nonzero_or_one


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
        return sigma.mean(-1, keepdim=True).expand_as(sigma)
    codes, levels = as_labels("groups", groups, sigma.shape[-1])
    codes = codes.to(sigma.device)
    totals = sigma.new_zeros(*sigma.shape[:-1], len(levels)).index_add(-1, codes, sigma)
    return (totals / codes.bincount())[..., codes]
