"""Compiling the kernels ahead of their first use."""

import torch

from .._support.checks import check_choice
from ..solver.options import DouglasRachford
from .solve import solve

_LOSSES = ("ls", "huber", "logistic", "multinomial", "poisson", "cox", "group")


def compile_kernels(*losses: str) -> None:
    """Compile the CPU kernels now, and keep them for all later processes. That takes about a minute.

    Call it once when building an image or setting up a cluster. It raises if numba is missing or fails.

    Args:
        losses: Names such as "logistic". They change nothing, since one compilation serves every model.
    """
    for loss in losses:
        check_choice("losses", loss, _LOSSES)
    X = torch.arange(12.0, dtype=torch.float64, device="cpu").sin().view(4, 3)
    solve(X, X[:, 0], 0.1, solver=DouglasRachford(engine="compiled"))
