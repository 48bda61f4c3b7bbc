"""Proximity operators and projections as batched, differentiable torch ops.

``prox_{gamma f}(v)`` is the minimiser over z of ``gamma f(z) + ‖z - v‖²/2``.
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
