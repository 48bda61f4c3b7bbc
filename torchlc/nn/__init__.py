"""Modules for networks."""

from .compositional import CLR, ConstrainedLinear, LogShares
from .head import LogContrastHead
from .layer import LogContrastLayer
from .prior import PenaltyPrior
from .unrolled import UnrolledLogContrast

__all__ = [
    "CLR",
    "ConstrainedLinear",
    "LogContrastHead",
    "LogContrastLayer",
    "LogShares",
    "PenaltyPrior",
    "UnrolledLogContrast",
]
