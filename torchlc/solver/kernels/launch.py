"""Calling the kernels, and sharing a batch among threads."""

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import torch

from ..._support.memory import chunks
from .loading import entry_point
from .records import FIT, PULL_BACK, PULL_BACK_TOP, Adjoint, Data, Job, Request, Results, Solution
from .workspace import Work, bytes_of, workspace

# Work is counted in entries of the members' tables. Less than this is not worth a second thread.
_WORTH_A_THREAD = 100_000
# A hard fit of more than this can take a second, so the caller only waits, and can be interrupted.
_LONG = 60_000
_WARM_FITS_PER_COLD = 40
_MOST_TASKS = 32


def _run(data: Data, job: Job, count: int, length: int, memory: int | None) -> None:
    """Do the job on `count` chains of `length` members. No result depends on how they are shared out."""
    stop, cost = np.zeros(1, np.bool_), count * length * data.X[0].size * data.n_classes
    first_work = workspace(data, stop)
    function = entry_point((first_work, job, 0, 0))
    if cost < _LONG * min(length, _WARM_FITS_PER_COLD):
        function(first_work, job, 0, count)
        return
    n_tasks = min(count, _MOST_TASKS, cost // _WORTH_A_THREAD + 1)
    n_threads = min(n_tasks, torch.get_num_threads())
    if n_threads > 1:
        n_threads = chunks(n_threads, bytes_of(first_work), memory, torch.device("cpu"))[0].stop
    tasks = [(count * task // n_tasks, count * (task + 1) // n_tasks) for task in reversed(range(n_tasks))]

    def take_tasks(work: Work) -> None:
        while not stop[0]:
            try:
                first, last = tasks.pop()
            except IndexError:
                return
            function(work, job, first, last)

    workspaces = [first_work, *(workspace(data, stop) for _ in range(n_threads - 1))]
    # A pool of its own leaves nothing behind that a fork could break, or that callers would have to share.
    with ThreadPoolExecutor(n_threads) as pool:
        try:
            running = [pool.submit(take_tasks, work) for work in workspaces]
            # Not every platform interrupts a wait without a timeout.
            while wait(running, timeout=0.1).not_done:
                pass
        finally:
            stop[0] = True
    for finished in running:
        finished.result()


def fit(data: Data, request: Request, memory: int | None) -> Results:
    """Solve all members. Those that the kernel gives up keep the status `FAILED`."""
    count = len(request.lam)
    results = Results.blank(
        data, count, 0 if request.stops_at_top else count, count if request.is_ratio else 0
    )
    _run(data, Job(FIT, request, results, _NO_ADJOINT), len(request.chains), request.chains.shape[1], memory)
    return results


def pull_back(data: Data, results: Results, adjoint: Adjoint, is_top: bool, memory: int | None) -> None:
    """Fill in the adjoint of every member: of its fit, or with `is_top` of its empty model."""
    job = Job(PULL_BACK_TOP if is_top else PULL_BACK, _NO_REQUEST, results, adjoint)
    _run(data, job, len(adjoint.coef), 1, memory)


_NO_REQUEST = Request(chains=np.zeros((0, 0), np.int64), lam=np.zeros(0))
_NO_ADJOINT = Adjoint.blank(Solution.blank(0, 0, 0, 0, 0, 0))
