"""A simulator with a known truth, the two studies of Combettes and Müller, and the field's benchmark."""

from .benchmark import BENCHMARK_TASKS, load_benchmark
from .real import Dataset, load_combo, load_soil
from .simulation import Simulation, simulate

__all__ = [
    "BENCHMARK_TASKS",
    "Dataset",
    "Simulation",
    "load_benchmark",
    "load_combo",
    "load_soil",
    "simulate",
]
