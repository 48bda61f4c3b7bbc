"""A ridge alone, on far more parts than samples. Its solution lies in the span of the rows and constraints.

With the ridge ``level * D`` for a diagonal D, and an orthonormal basis Q of that span in the units of D, the
coefficients are ``T a`` for ``T = D^(-1/2) Q``. The kernels find a, on a table with about as many columns as
rows.
"""

import numpy as np
import torch

from ..._support.threads import threads_for
from ...solver.kernels.calling import launch
from ...solver.kernels.memory.records import Adjoint, Array, Data, Request
from .sharing import with_grams

# Weights that lie farther apart would leave the smallest to rounding.
_WIDEST_RANGE = 1e6


def is_worthwhile(data: Data, request: Request) -> bool:
    if len(data.may_rise) or len(data.first_constraint):
        return False
    n_tables, n, p = data.X.shape
    ridge = data.ridge
    if p < 2 * (n + data.constraints.shape[2]) or data.group_level.size or data.l1.any() or request.is_ratio:
        return False
    is_shared = max(len(ridge), len(data.constraints)) <= n_tables
    return is_shared and request.lam.all() and 0 < ridge.max() < _WIDEST_RANGE * ridge.min()


def _times(left: Array, right: Array) -> Array:
    """(B, K, a) times (B or 1, a, b), in one thread, so that the order of the sums never changes."""
    with threads_for(0):
        rows = torch.from_numpy(left)
        matrix = torch.from_numpy(right)
        return (rows @ (matrix[0] if len(matrix) == 1 else matrix)).numpy()


class RowSpace:
    """Solves the request. `results` are in terms of the parts."""

    def __init__(self, data: Data, request: Request, memory: int | None) -> None:
        level = data.ridge.mean(1, keepdims=True)
        count = data.constraints.shape[2]
        self.diagonal = (data.ridge / level)[:, None]
        constraints = np.broadcast_to(data.constraints, (len(data.X), *data.constraints.shape[1:]))
        rows = np.concatenate([constraints.transpose(0, 2, 1), data.X], 1) / np.sqrt(self.diagonal)
        with threads_for(0):
            basis, factor = (part.numpy() for part in torch.linalg.qr(torch.from_numpy(rows).mT))
        self.basis = basis / np.sqrt(self.diagonal).transpose(0, 2, 1)
        p, size = basis.shape[1:]
        data = data._replace(
            X=np.ascontiguousarray(factor[..., count:].transpose(0, 2, 1)),
            constraints=np.ascontiguousarray(factor[..., :count]),
            l1=np.zeros((1, size)),
            ridge=level.repeat(size, 1),
        )
        if len(request.start):
            request = request._replace(start=self.narrowed(request.start, self.diagonal))
        self.strength = (request.lam * level[:, 0])[:, None, None]
        self.data, request = with_grams(data, request)
        self.narrow_results = found = launch.fit(self.data, request, memory)
        coef = self.widened(found.fitted.coef)
        self.results = found._replace(
            fitted=found.fitted._replace(coef=coef),
            force=coef[..., :p] * self.strength * self.diagonal,
            twin=np.zeros(coef.shape, np.int32),
        )

    def narrowed(self, values: Array, factor: Array | float = 1.0) -> Array:
        """(B, K, d), with its parts times `factor` and T."""
        p = self.basis.shape[1]
        return np.concatenate([_times(values[..., :p] * factor, self.basis), values[..., p:]], 2)

    def widened(self, values: Array) -> Array:
        size = self.basis.shape[2]
        return np.concatenate(
            [_times(values[..., :size], self.basis.transpose(0, 2, 1)), values[..., size:]], 2
        )

    def pull_back(self, adjoint: Adjoint, memory: int | None) -> None:
        """Outside the span, the ridge alone answers the cotangent."""
        on_coef = self.narrowed(adjoint.on_coef)
        p, size = self.basis.shape[1:]
        narrow = adjoint._replace(on_coef=on_coef, coef=np.zeros_like(on_coef))
        launch.pull_back(self.data, self.narrow_results, narrow, False, memory)
        narrow.coef[..., :size] += on_coef[..., :size] / self.strength
        adjoint.coef[:] = self.widened(narrow.coef)
        adjoint.coef[..., :p] -= adjoint.on_coef[..., :p] / (self.strength * self.diagonal)
