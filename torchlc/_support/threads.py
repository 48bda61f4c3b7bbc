"""Keeping small work out of the thread pool, where every operation waits for the busiest core."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Below this many entries in all designs of a batch, a second thread saves less than it costs to wake.
_SMALL = 100_000


@contextmanager
def threads_for(n_entries: int) -> Iterator[None]:
    """One thread for small work. Only the main thread does this: two could restore each other's setting."""
    count = torch.get_num_threads()
    if count == 1 or n_entries > _SMALL or threading.current_thread() is not threading.main_thread():
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(count)
