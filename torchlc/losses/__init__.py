"""Losses. Subclass `Loss` for your own."""

from typing import Any

from .._support.checks import check_choice
from .base import Loss
from .blocks import Blocks
from .classification import HuberizedHinge, Logistic, SquaredHinge
from .multinomial import Multinomial
from .poisson import Poisson
from .regression import Huber, LeastSquares
from .survival import Cox, Survival

__all__ = [
    "Blocks",
    "Cox",
    "Huber",
    "HuberizedHinge",
    "LeastSquares",
    "Logistic",
    "Loss",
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
