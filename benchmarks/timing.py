"""Timing, and the description of the machine that goes with every table."""

import os
import platform
import signal
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

GIVE_UP_SECONDS = 300


def race(jobs: Sequence[Callable[[], Any]], seconds: float = 2.0) -> list[tuple[float, Any]]:
    """Each job's median time in ms, and its result.

    The jobs take turns, so that a drift in the machine's speed hits all alike, and each turn of a
    short job begins with an untimed call. A job that outlasts the whole budget is timed by its one call,
    and has the result None if it had to be stopped.
    """
    results, times = [], []
    for job in jobs:
        spent, result = _timed(partial(_with_time_limit, job))
        results.append(result)
        times.append([spent] if spent > 2 * seconds else [])
    quick = [index for index, found in enumerate(times) if not found]
    for _ in range(5):
        for index in quick:
            warm_up, _ = _timed(jobs[index])
            repeats = max(1, min(30, int(seconds / 10 / warm_up))) * (warm_up < seconds / 4)
            times[index] += [_timed(jobs[index])[0] for _ in range(repeats)] or [warm_up]
    return [(1e3 * statistics.median(found), result) for found, result in zip(times, results, strict=True)]


def _with_time_limit(job: Callable[[], Any]) -> Any:
    def stop(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(GIVE_UP_SECONDS)
    try:
        return job()
    except TimeoutError:
        return None
    finally:
        signal.alarm(0)


def _timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = job()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def default_device() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


def hardware(device: str = "cpu") -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    gpu = f", {torch.cuda.get_device_name(device)}" if device.startswith("cuda") else ""
    return f"{name}, {os.cpu_count()} cores{gpu}, torch {torch.__version__}"


def print_row(*cells: Any, header: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + " --- |" * len(cells))
