"""Keeping autocast out of code that needs the precision it was written for."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def is_under_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if is_under_autocast(device) else nullcontext()
