"""Compiling the kernels ahead of their first use."""

import torch

from .._support.checks import check_choice
from ..losses import Survival
from ..solver.options import DouglasRachford
from .solve import solve

_LOSSES = ("ls", "huber", "logistic", "multinomial", "poisson", "cox")


def compile_kernels(*losses: str) -> None:
    """Compile the CPU kernels now, forward and backward, and keep them for all later processes.

    Call it once when building an image or setting up a cluster. It raises if numba is missing or fails.

    Args:
        losses: Names such as "logistic"; by default all that have kernels. "ls" and "huber" share theirs.
    """
    for loss in losses:
        check_choice("losses", loss, _LOSSES)
    with torch.inference_mode(False), torch.enable_grad():
        samples = torch.arange(12, dtype=torch.float64, device="cpu")
        X = (samples[:, None] * samples[1:5]).sin().requires_grad_()
        responses = {"logistic": samples % 2, "cox": Survival(samples + 1, samples % 3 > 0)}
        for loss in losses or _LOSSES:
            y = responses.get(loss, samples % 3)
            fit = solve(X, y, lam_ratio=0.5, loss=loss, solver=DouglasRachford(engine="compiled"))
            fit.coef.square().sum().backward()
