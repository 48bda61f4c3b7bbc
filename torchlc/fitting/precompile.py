"""Compiling the kernels ahead of their first use."""

from typing import Any

import torch

from .._support.checks import check_choice
from ..losses import Survival
from ..solver.options import DouglasRachford
from .solve import solve

_LOSSES = ("ls", "huber", "logistic", "multinomial", "poisson", "cox", "group")


def compile_kernels(*losses: str) -> None:
    """Compile the CPU kernels now, forward and backward, and keep them for all later processes.

    Call it once when building an image or setting up a cluster. It raises if numba is missing or fails.

    Args:
        losses: Names such as "logistic"; by default all that have kernels. "ls" and "huber" share theirs.
            "group" is the multinomial loss with that penalty.
    """
    for loss in losses:
        check_choice("losses", loss, _LOSSES)
    with torch.inference_mode(False), torch.enable_grad():
        samples = torch.arange(12, dtype=torch.float64, device="cpu")
        X = (samples[:, None] * samples[1:5]).sin().requires_grad_()
        responses = {"logistic": samples % 2, "cox": Survival(samples + 1, samples % 3 > 0)}
        for loss in losses or _LOSSES:
            y = responses.get(loss, samples % 3)
            model: dict[str, Any] = (
                {"loss": "multinomial", "penalty": loss} if loss == "group" else {"loss": loss}
            )
            fit = solve(X, y, lam_ratio=0.5, solver=DouglasRachford(engine="compiled"), **model)
            fit.coef.square().sum().backward()
