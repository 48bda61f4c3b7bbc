"""The two functions that Python calls."""

from ..memory.allocation import Arena
from ..memory.records import FIT, NO_DATA, NO_MEMBER, PULL_BACK_TOP, Array, Data, Job
from ..memory.sizes import sizes_of
from ..memory.workspace import Work
from ..runtime.compiler import by_reference, unpacker, write_record
from .backward import pull_back
from .forward import fit_chain

NO_WORK = Arena(Work(), sizes_of(NO_DATA)).record
_unpack = unpacker(NO_WORK)


def pack(work: Work, packed: Array) -> None:
    write_record(work, packed)


def run(packed: Array, data: Data, given: Job, first: int, stop: int) -> None:
    """Do the job's task for the chains, or in a backward pass the members, from `first` to `stop`."""
    work = by_reference(_unpack(packed, data))
    job = by_reference(given)
    for index in range(first, stop):
        if work.status.stop[0]:
            return
        if job.task == FIT:
            chain = job.request.chains[index]
            fit_chain(work, job.request, job.results, chain[: len(chain) - int(chain[-1] == NO_MEMBER)])
        else:
            is_top = job.task == PULL_BACK_TOP
            pull_back(work, job.results.empty if is_top else job.results.fitted, job.adjoint, index, is_top)
