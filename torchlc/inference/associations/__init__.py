"""Which parts change with an outcome, each on its own."""

from .procedure import associations
from .result import Associations

__all__ = ["Associations", "associations"]
