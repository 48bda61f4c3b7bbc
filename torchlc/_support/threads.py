"""Keeping small work out of the thread pool, where every operation waits for the busiest core."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .internals import thread_setter

# Below this many entries in all designs of a batch, a second thread saves less than it costs to wake.
_SMALL = 100_000


@contextmanager
def threads_for(n_entries: int) -> Iterator[None]:
    """One thread for small work, in the calling thread alone.

    Not `torch.set_num_threads`: once that has been called, MKL's batched LU fails for the rest of the
    process, in the user's own code too (PyTorch issue 142815).
    """
    count = torch.get_num_threads()
    if count == 1 or n_entries > _SMALL:
        yield
        return
    set_openmp = thread_setter("omp_set_num_threads")
    set_mkl = thread_setter("MKL_Set_Num_Threads_Local")
    set_openmp(1)
    before = set_mkl(1)
    try:
        yield
    finally:
        set_mkl(before)
        set_openmp(count)
