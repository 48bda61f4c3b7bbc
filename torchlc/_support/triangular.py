"""A small stand-in for each of a batch of tall matrices."""

import torch
from torch import Tensor

# On CUDA, `svd` takes a batch in one call up to this size, and beyond it loops over the members.
LARGEST_BATCHED_SVD = 32


def triangular_factor(matrices: Tensor) -> Tensor:
    """R (..., k, k) with the singular values and right vectors of (..., m, k), by modified Gram-Schmidt.

    Where `svd` would not loop, or would on R too, the matrices themselves are returned.
    """
    if (
        matrices.shape[:-2].numel() == 1
        or not 0 < matrices.shape[-1] <= LARGEST_BATCHED_SVD < matrices.shape[-2]
    ):
        return matrices
    rows = []
    left = matrices
    for done in range(matrices.shape[-1]):
        direction = torch.nn.functional.normalize(left[..., :1], dim=-2, eps=1e-300)
        row = direction.mT @ left
        rows.append(torch.constant_pad_nd(row, (done, 0)))
        left = (left - direction * row)[..., 1:]
    return torch.cat(rows, -2)
