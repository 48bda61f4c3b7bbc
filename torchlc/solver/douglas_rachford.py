"""Douglas-Rachford for ``minimise sum_k f_k(A_k x)``: one step, and the projection that it needs.

The exact solver's general method and `UnrolledLogContrast` both iterate `step`. Everything here is
differentiable, has static shapes, and reads nothing on the host.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.batched import Batched
from .dense import solve_definite

Prox = Callable[[Tensor], Tensor]
# From a target for each term to the x whose images A_k x are nearest to them, and those images.
Projection = Callable[[list[Tensor]], tuple[Tensor, list[Tensor]]]

# A penalty's step is this over the size of its dual, which makes its kink equally wide at any lam.
PENALTY_STEP = 0.13


@dataclass
class State(Batched):
    """For each term, the point v_k and its prox z_k. At a solution z_k is A_k x."""

    v: tuple[Tensor, ...]
    z: tuple[Tensor, ...]


def step(
    state: State, proxes: Sequence[Prox], project: Projection, mu: Tensor | float
) -> tuple[Tensor, State]:
    """One iteration with the relaxation mu. Returns its x and the next state."""
    x, images = project([2 * z - v for v, z in zip(state.v, state.z, strict=True)])
    moved = [v + mu * (image - z) for v, z, image in zip(state.v, state.z, images, strict=True)]
    return x, State(tuple(moved), tuple([prox(v) for prox, v in zip(proxes, moved, strict=True)]))


def graph_correction(operator: Tensor, metric: Tensor, inertia: Tensor) -> Tensor:
    """The Q (..., m, d) for which ``x + (target - x @ operator) @ Q`` is the u that minimises

        sum_j inertia_j (u - x)_j² + sum_i metric_i (u @ operator - target)_i²

    `operator` is (..., d, m), `metric` (..., 1, m) and `inertia` (d, 1). The smaller side is factorised.
    """
    size, n_rows = operator.shape[-2:]
    if size <= n_rows:
        weighted = operator * metric
        return solve_definite(weighted @ operator.mT + torch.diag(inertia[:, 0]), weighted).mT
    # The root of a weight of 0 would have no gradient.
    root = torch.where(metric > 0, metric, 1).sqrt() * (metric > 0)
    scaled = (operator * root / inertia).mT
    identity = torch.eye(n_rows, dtype=operator.dtype, device=operator.device)
    return root.mT * solve_definite(scaled @ (operator * root) + identity, scaled)
