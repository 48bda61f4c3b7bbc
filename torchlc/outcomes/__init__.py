"""The kinds of outcome. Each is one object, which a loss names and every procedure asks."""

from .base import Count, Number, Outcome, outcome_of
from .classes import ManyClasses, ProbableClasses, TwoClasses
from .rates import Rate
from .survival import Time

__all__ = [
    "Count",
    "ManyClasses",
    "Number",
    "Outcome",
    "ProbableClasses",
    "Rate",
    "Time",
    "TwoClasses",
    "outcome_of",
]
