"""Modules for networks."""

from .compositional import CLR, ConstrainedLinear
from .head import LogContrastHead
from .layer import LogContrastLayer

__all__ = ["CLR", "ConstrainedLinear", "LogContrastHead", "LogContrastLayer"]
