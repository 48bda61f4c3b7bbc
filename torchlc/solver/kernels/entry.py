"""The one function that Python calls."""

from .backward import pull_back
from .forward import fit_chain
from .records import FIT, PULL_BACK_TOP, Job
from .runtime.compiler import by_reference
from .workspace import Work


def run(workspace: Work, given: Job, first: int, stop: int) -> None:
    """Do the job's task for the chains, or in a backward pass the members, from `first` to `stop`."""
    work, job = by_reference(workspace), by_reference(given)
    for index in range(first, stop):
        if work.status.stop[0]:
            return
        if job.task == FIT:
            fit_chain(work, job.request, job.results, job.request.chains[index])
        else:
            is_top = job.task == PULL_BACK_TOP
            pull_back(work, job.results.empty if is_top else job.results.fitted, job.adjoint, index, is_top)
