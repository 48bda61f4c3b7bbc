"""A simulator with a known truth, and the two studies of Combettes and Müller."""

from .real import Dataset, load_combo, load_soil
from .simulation import Simulation, simulate

__all__ = ["Dataset", "Simulation", "load_combo", "load_soil", "simulate"]
