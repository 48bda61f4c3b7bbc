"""Keeping autocast out of code that needs the precision it was written for."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

_WITH_AUTOCAST = ("cpu", "cuda", "mps", "xpu")


def is_under_autocast(device: torch.device) -> bool:
    # Not `torch.amp.is_autocast_available`, which the compiler cannot trace before PyTorch 2.12.
    kind = device.type
    return kind in _WITH_AUTOCAST and torch.is_autocast_enabled(kind)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if is_under_autocast(device) else nullcontext()
