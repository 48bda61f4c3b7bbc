"""Chunking to a workspace budget, and refusal of what cannot fit."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

# Below these nothing is looked up, so small fits pay nothing.
_ALWAYS_FITS = 2**29
_LEAST_BUDGET = 2**26
# The rest of the free memory is for the data, the results and the caller's network.
_WORKSPACE_SHARE = 0.25
# Larger chunks are no faster on a CPU.
_LARGEST_CPU_BUDGET = 2**29
_CACHED_ENTRIES = 2**18


def chunks(count: int, bytes_each: int, budget: int | None, device: torch.device) -> list[slice]:
    """Split `count` members into nearly equal slices within the budget, by default a share of free memory."""
    if budget is None:
        budget = _LEAST_BUDGET if count * bytes_each <= _LEAST_BUDGET else _workspace(device)
    pieces = -(-count // max(1, budget // max(1, bytes_each)))
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]


def column_blocks(X: Tensor, least: int = 16) -> list[slice]:
    """Slices of its last axis. On a CPU, fresh memory of a large table's size costs more than arithmetic."""
    if X.device.type != "cpu" or torch.compiler.is_compiling() or X.numel() <= _CACHED_ENTRIES:
        return [slice(None)]
    width = max(least, _CACHED_ENTRIES * X.shape[-1] // X.numel())
    return [slice(first, first + width) for first in range(0, X.shape[-1], width)]


def _workspace(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
        return max(_LEAST_BUDGET, int(_WORKSPACE_SHARE * free))
    free_on_host = min(_capacity(device) - _read_bytes("self/status", "VmRSS", 0), _available_on_host())
    return int(max(_LEAST_BUDGET, min(_WORKSPACE_SHARE * free_on_host, _LARGEST_CPU_BUDGET)))


def _available_on_host() -> float:
    return _read_bytes("meminfo", "MemAvailable", float("inf"))


def _read_bytes(file: str, field: str, default: float) -> float:
    with suppress(OSError):
        if found := re.search(rf"{field}:\s*(\d+) kB", Path("/proc", file).read_text()):
            return 1024 * int(found[1])
    return default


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


def always_fits(n_floats: int) -> bool:
    return 8 * n_floats <= _ALWAYS_FITS


def require_memory(n_floats: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise MemoryError, before allocating, if `n_floats` doubles cannot fit on the device."""
    needed = 8 * n_floats
    if not always_fits(n_floats) and needed > (capacity := _capacity(device)):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {capacity / 1e9:,.1f} GB is all there is. "
            + remedy
        )
