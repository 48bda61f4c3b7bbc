"""Modules whose state dict carries a format version."""

from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import check_version

FORMAT_VERSION = 1


class Versioned(nn.Module):
    """The version is a tensor, so that code which maps over a state dict can treat all entries alike."""

    def get_extra_state(self) -> Tensor:
        return torch.tensor(FORMAT_VERSION, device="cpu")

    def set_extra_state(self, state: Any) -> None:
        check_version(type(self).__name__, round(float(state)), FORMAT_VERSION)
