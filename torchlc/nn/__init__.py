"""Modules for networks."""

from .compositional import CLR, ConstrainedLinear
from .head import LogContrastHead
from .layer import LogContrastLayer
from .prior import PenaltyPrior
from .unrolled import UnrolledLogContrast

__all__ = [
    "CLR",
    "ConstrainedLinear",
    "LogContrastHead",
    "LogContrastLayer",
    "PenaltyPrior",
    "UnrolledLogContrast",
]
