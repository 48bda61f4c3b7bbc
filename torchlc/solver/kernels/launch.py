"""Calling the kernels: loading them, and sharing a batch among threads."""

import importlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch

from ..._support.memory import chunks
from .records import Adjoint, ByPart, Data, Request, Results, Solution, largest_factor, workspace

# Work is counted in entries of the members' tables. Less than this is not worth a thread's start.
_WORTH_A_THREAD = 100_000
# More than this might outlast a user's patience, so the caller only waits, and can be interrupted.
_LONG = 3_000_000
_MOST_TASKS = 32
# A factor of this size takes half a gigabyte. Larger supports go to the torch engine.
_LARGEST_FACTOR = 8192

_loaded: dict[tuple[str, type], Callable[..., None]] = {}
_announced: set[type] = set()
_loading = threading.Lock()


def _unlock() -> None:
    global _loading
    _loading = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)


class KernelError(RuntimeError):
    """numba failed to load or to compile a kernel."""


def _entry_point(path: str, kind: type, arguments: tuple[Any, ...]) -> Callable[..., None]:
    def announce(is_kept: bool) -> None:
        if kind not in _announced:
            _announced.add(kind)
            later = "once" if is_kept else "in every process, since no cache folder can be written"
            loss = 'the "group" penalty' if kind is ByPart else kind.__name__.lower()
            print(f"torchlc: compiling the kernels for {loss}, {later}.", file=sys.stderr, flush=True)

    if (path, kind) not in _loaded:
        module, name = ("by_part." * (kind is ByPart) + path).rsplit(".", 1)
        with _loading:
            try:
                from .cache import load_or_compile

                function = getattr(importlib.import_module(f".{module}", __package__), name)
                found = _loaded.get((path, kind)) or load_or_compile(
                    function, kind.__name__, arguments, announce
                )
            except Exception as error:
                cause = str(error).strip().partition("\n")[0]
                raise KernelError(f"{type(error).__name__}: {cause}") from error
            _loaded[path, kind] = found
    return _loaded[path, kind]


def _run(
    path: str,
    kind: type,
    data: Data,
    n_classes: int,
    arguments: tuple[Any, ...],
    count: int,
    length: int,
    memory: int | None,
) -> None:
    """Call a kernel on `count` chains of `length` members. No result depends on how they are shared out."""
    (n, p), (room, may_be_wide) = data.X.shape[1:], largest_factor(data, kind, n_classes)
    room, stop = min(room, _LARGEST_FACTOR), np.zeros(1, np.bool_)
    first_work = workspace(data, kind, n_classes, room, may_be_wide, stop)
    function = _entry_point(path, kind, (first_work, *arguments, 0, 0))
    cost = count * length * n * p * n_classes
    n_tasks = min(count, _MOST_TASKS, cost // _WORTH_A_THREAD + 1)
    bytes_each = 8 * (room * room + n * min(p, 3 * room) + 30 * n_classes * (n + p))
    n_threads = min(n_tasks, torch.get_num_threads())
    if n_threads > 1:
        n_threads = chunks(n_threads, bytes_each, memory, torch.device("cpu"))[0].stop
    if n_threads == 1 and cost < _LONG:
        function(first_work, *arguments, 0, count)
        return
    tasks = [(count * task // n_tasks, count * (task + 1) // n_tasks) for task in reversed(range(n_tasks))]

    def take_tasks(work: Any) -> None:
        while not stop[0]:
            try:
                first, last = tasks.pop()
            except IndexError:
                return
            function(work, *arguments, first, last)

    others = [workspace(data, kind, n_classes, room, may_be_wide, stop) for _ in range(n_threads - 1)]
    # A pool of its own leaves nothing behind that a fork could break, or that callers would have to share.
    with ThreadPoolExecutor(n_threads) as pool:
        try:
            jobs = [pool.submit(take_tasks, work) for work in others]
            if cost < _LONG:
                take_tasks(first_work)
            else:
                jobs.append(pool.submit(take_tasks, first_work))
            # Not every platform interrupts a wait without a timeout.
            while wait(jobs, timeout=0.1).not_done:
                pass
        finally:
            stop[0] = True
    for job in jobs:
        job.result()


def fit(kind: type, data: Data, n_classes: int, request: Request, memory: int | None) -> Results:
    """Solve all members. Those that the kernel gives up keep the status `FAILED`."""
    count = len(request.lam)
    fitted = Solution.blank(0 if request.stops_at_top else count, n_classes, data)
    empty = Solution.blank(count if request.is_ratio else 0, n_classes, data)
    force = np.zeros((len(fitted.coef), n_classes, data.X.shape[2]))
    objective, residual = np.zeros((2, count))
    n_iter, status = np.zeros((2, count), np.int64)
    results = Results(fitted, empty, np.zeros_like(empty.coef), force, objective, residual, n_iter, status)
    n_chains, length = request.chains.shape
    _run("forward.fit_chains", kind, data, n_classes, (request, results), n_chains, length, memory)
    return results


def pull_back(
    kind: type, data: Data, solution: Solution, adjoint: Adjoint, is_top: bool, memory: int | None
) -> None:
    """Fill in the adjoint of every member."""
    count, n_classes = solution.coef.shape[:2]
    _run("backward.pull_back", kind, data, n_classes, (solution, adjoint, is_top), count, 1, memory)
