"""The two-class tasks that Quinn et al. (2020) gathered, and that later methods are compared on."""

import torch

from ..data.compositions import clr
from .files import BENCHMARK_FOLDER, SHA256
from .real import Dataset, Root, _numbers, _rows

BENCHMARK_TASKS = tuple(
    name.removeprefix(BENCHMARK_FOLDER).removesuffix("-x.csv") for name in SHA256 if name.endswith("-x.csv")
)


def load_benchmark(task: str, root: Root = None) -> Dataset:
    """One of `BENCHMARK_TASKS`, by its name or its first two characters, such as "1a". y is 0 or 1.

    Tasks whose names start with the same digit come from one source. So do 1a, 5a and 5b.
    The authors replaced the zeros.

    Args:
        root: A folder that holds ``DeepCoDA/``; see `load_combo`.
    """
    names = [name for name in BENCHMARK_TASKS if task in (name, name[:2])]
    if not names:
        raise ValueError(
            f"task must be one of {', '.join(name[:2] for name in BENCHMARK_TASKS)}, not {task!r}."
        )
    (header, *table), labels = (_rows(f"{BENCHMARK_FOLDER}{names[0]}-{part}.csv", root) for part in "xy")
    counts, y = (_numbers([row[1:] for row in rows]) for rows in (table, labels[1:]))
    return Dataset(counts, clr(counts), y[:, 0], torch.empty_like(counts[:, :0]), header[1:], [], [])
