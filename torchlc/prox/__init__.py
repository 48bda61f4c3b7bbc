"""Proximity operators and projections as batched, differentiable torch ops.

``prox_{gamma f}(v)`` is the minimiser over z of ``gamma f(z) + ‖z - v‖²/2``.

Each formula of torchlc stands once, in this folder. The names below check their arguments, which reads them
on the host. The solver, the unrolled layer and the `prox` of each loss and penalty call the formulas behind
them, which have static shapes and read nothing.
"""

from .perspectives import huber_perspective, squared_perspective
from .projections import project_constraints, project_equal, project_subspace
from .thresholds import group_soft_threshold, soft_threshold

__all__ = [
    "group_soft_threshold",
    "huber_perspective",
    "project_constraints",
    "project_equal",
    "project_subspace",
    "soft_threshold",
    "squared_perspective",
]
