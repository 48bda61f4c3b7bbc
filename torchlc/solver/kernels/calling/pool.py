"""Workspaces, which are kept between calls. Allocating one takes longer than a small fit.

A call takes its workspaces out of the pool, and returns them only once its kernels have ended. Both are
single operations on a dictionary. So threads need no lock, and neither a fork nor an interrupt can leave a
workspace both in the pool and in use.
"""

from collections import OrderedDict
from contextlib import suppress

import numpy as np

from ..memory.allocation import Arena
from ..memory.sizes import Sizes
from ..memory.workspace import Work
from .loading import Kernels

_MOST_KEPT = 8
_MOST_BYTES = 2**26


class Workspace:
    """`packed` is `work` as compiled code holds it. From Python, each call would convert 150 arrays."""

    def __init__(self, sizes: Sizes, kernels: Kernels) -> None:
        self.arena = Arena(Work(), sizes)
        work = self.arena.record
        work = work._replace(factor=work.factor._replace(hand_over=sizes.hand_over))
        work.design.class_of[:], work.design.column_of[:] = np.divmod(
            np.arange(sizes.variables), sizes.columns
        )
        self.work = work
        self.packed = kernels.packed(work)

    def reset(self) -> None:
        self.arena.zeroed.fill(0)
        self.work.penalty.group_of.fill(-1)


_idle: OrderedDict[tuple[Sizes, int], Workspace] = OrderedDict()


def take(sizes: Sizes, thread: int, kernels: Kernels) -> Workspace:
    """One for this thread of a call, in the state of a new one."""
    workspace = _idle.pop((sizes, thread), None) or Workspace(sizes, kernels)
    workspace.reset()
    return workspace


def give_back(sizes: Sizes, thread: int, workspace: Workspace) -> None:
    if workspace.arena.memory.size > _MOST_BYTES:
        return
    _idle[sizes, thread] = workspace
    # Another thread may empty the pool meanwhile.
    with suppress(KeyError):
        while len(_idle) > _MOST_KEPT or _idle_bytes() > _MOST_BYTES:
            _idle.popitem(last=False)


def _idle_bytes() -> int:
    return sum([workspace.arena.memory.size for workspace in list(_idle.values())])
