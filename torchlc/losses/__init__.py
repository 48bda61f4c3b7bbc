"""Losses. Subclass `Loss` for your own."""

from functools import cache
from typing import Any

from .._support.checks import check_choice
from ..outcomes.times import Survival
from .base import Loss
from .blocks import Blocks
from .classification import HuberizedHinge, Logistic, SquaredHinge
from .multinomial import Multinomial
from .multitask import MultiTask
from .poisson import Poisson
from .regression import Huber, LeastSquares
from .survival import Cox

__all__ = [
    "Blocks",
    "Cox",
    "Huber",
    "HuberizedHinge",
    "LeastSquares",
    "Logistic",
    "Loss",
    "MultiTask",
    "Multinomial",
    "Poisson",
    "SquaredHinge",
    "Survival",
]

_BY_NAME: dict[str, type[Loss]] = {
    "ls": LeastSquares,
    "huber": Huber,
    "logistic": Logistic,
    "squared-hinge": SquaredHinge,
    "huberized-hinge": HuberizedHinge,
    "multinomial": Multinomial,
    "poisson": Poisson,
    "cox": Cox,
}


def _as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if not isinstance(loss, str):
        raise TypeError(f"loss must be a name or an instance of torchlc.Loss, such as Huber(), not {loss!r}.")
    check_choice("loss", loss, _BY_NAME)
    return _BY_NAME[loss]()


@cache
def _shared(name: str) -> Loss:
    """One that never reaches a caller. Building a module takes as long as a tenth of a small fit."""
    return _as_loss(name)
