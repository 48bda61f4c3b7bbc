"""Many outcomes from one table, such as every metabolite from the taxa."""

from .procedure import analyse_many
from .result import ManyAnalysis

__all__ = ["ManyAnalysis", "analyse_many"]
