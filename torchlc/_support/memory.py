"""Chunking to a workspace budget, and refusal of what cannot fit."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

# Below this nothing is looked up, so small fits pay nothing.
_ALWAYS_FITS = 2**29


def chunks(count: int, bytes_each: int, budget: int) -> list[slice]:
    """Split `count` members into nearly equal slices that each stay within the budget."""
    pieces = -(-count // max(1, budget // max(1, bytes_each)))
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap > 0]
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(n_floats: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise MemoryError, before allocating, if `n_floats` doubles cannot fit on the device."""
    needed = 8 * n_floats
    if needed > _ALWAYS_FITS and needed > (capacity := _capacity(device)):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {capacity / 1e9:,.1f} GB is all there is. "
            + remedy
        )
