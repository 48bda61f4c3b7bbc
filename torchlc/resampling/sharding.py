"""Sharding tasks over a `torch.distributed` process group."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")


def shard(count: int, run: Callable[[range], list[T]], process_group: Any) -> list[T]:
    """Run this process's share of `count` tasks, and return every process's results in order."""
    if not dist.is_available() or not dist.is_initialized():
        raise RuntimeError(
            "process_group needs torch.distributed. Call init_process_group first, under torchrun."
        )
    rank = dist.get_rank(process_group)
    size = dist.get_world_size(process_group)
    outcome: list[T] | Exception
    try:
        outcome = run(range(count * rank // size, count * (rank + 1) // size))
    except Exception as error:
        # Sent to all, or the others would wait for this process forever.
        outcome = error
    everyone: list[Any] = [None] * size
    dist.all_gather_object(everyone, outcome, group=process_group)
    for received in everyone:
        if isinstance(received, Exception):
            raise received
    return [result for results in everyone for result in results]
