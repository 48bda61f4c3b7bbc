"""Calling the kernels, and sharing a batch among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import torch

from ...._support.memory import chunks
from ..memory.records import (
    FIT,
    NO_JOB,
    PULL_BACK,
    PULL_BACK_TOP,
    Adjoint,
    Data,
    Job,
    Request,
    Results,
)
from ..memory.sizes import sizes_of
from . import pool
from .loading import loaded_kernels

# Work is counted in entries of the members' tables. Less than this is not worth a second thread.
_WORTH_A_THREAD = 100_000
# A hard fit of more than this can take a second, so the caller only waits, and can be interrupted.
_LONG = 60_000
_WARM_FITS_PER_COLD = 40
_MOST_TASKS = 32


def _run(data: Data, job: Job, count: int, length: int, memory: int | None) -> None:
    """Do the job on `count` chains of `length` members. No result depends on how they are shared out."""
    kernels = loaded_kernels()
    sizes = sizes_of(data)
    cost = count * length * (sizes.n + sizes.constraints) * data.X.shape[2] * data.n_classes
    if cost < _LONG * min(length, _WARM_FITS_PER_COLD):
        workspace = pool.take(sizes, 0, kernels)
        kernels.run(workspace.packed, data, job, 0, count)
        pool.give_back(sizes, 0, workspace)
        return
    n_tasks = min(count, _MOST_TASKS, cost // _WORTH_A_THREAD + 1)
    n_threads = min(n_tasks, torch.get_num_threads())
    if n_threads > 1:
        n_threads = chunks(n_threads, sizes.bytes_touched, memory, torch.device("cpu"))[0].stop
    workspaces = [pool.take(sizes, thread, kernels) for thread in range(n_threads)]
    tasks = [(count * task // n_tasks, count * (task + 1) // n_tasks) for task in reversed(range(n_tasks))]

    def take_tasks(workspace: pool.Workspace) -> None:
        while not workspace.work.status.stop[0]:
            try:
                first, last = tasks.pop()
            except IndexError:
                return
            kernels.run(workspace.packed, data, job, first, last)

    _in_threads(take_tasks, workspaces)
    for thread, workspace in enumerate(workspaces):
        pool.give_back(sizes, thread, workspace)


def _in_threads(function: Callable[[pool.Workspace], None], workspaces: list[pool.Workspace]) -> None:
    """The caller only waits, so that it can be interrupted."""
    # Threads of its own leave nothing behind that a fork could break, or that callers would have to share.
    with ThreadPoolExecutor(len(workspaces)) as threads:
        try:
            running = [threads.submit(function, workspace) for workspace in workspaces]
            # Not every platform interrupts a wait without a timeout.
            while wait(running, timeout=0.1).not_done:
                pass
        finally:
            for workspace in workspaces:
                workspace.work.status.stop[0] = True
    for finished in running:
        finished.result()


def fit(data: Data, request: Request, memory: int | None) -> Results:
    """Solve all members. Those that the kernel gives up keep the status `FAILED`."""
    count = len(request.lam)
    results = Results.blank(
        data, count, 0 if request.stops_at_top else count, count if request.is_ratio else 0
    )
    _run(
        data, Job(FIT, request, results, NO_JOB.adjoint), len(request.chains), request.chains.shape[1], memory
    )
    return results


def pull_back(data: Data, results: Results, adjoint: Adjoint, is_top: bool, memory: int | None) -> None:
    """Fill in the adjoint of every member: of its fit, or with `is_top` of its empty model."""
    job = Job(PULL_BACK_TOP if is_top else PULL_BACK, NO_JOB.request, results, adjoint)
    _run(data, job, len(adjoint.coef), 1, memory)
