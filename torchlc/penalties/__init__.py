"""Penalties. They add and scale; subclass `Penalty` for your own."""

from functools import cache
from typing import Any

from .._support.checks import check_choice
from .base import Penalty
from .bounds import Bounds
from .norms import L1, ByPart, GroupL2, Ridge

__all__ = ["L1", "Bounds", "GroupL2", "Penalty", "Ridge"]

_BY_NAME: dict[str, type[Penalty]] = {"l1": L1, "ridge": Ridge, "group": ByPart}


def _as_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if not isinstance(penalty, str):
        raise TypeError(
            f"penalty must be a name or an instance of torchlc.Penalty, such as L1(), not {penalty!r}."
        )
    check_choice("penalty", penalty, _BY_NAME)
    return _BY_NAME[penalty]()


@cache
def _shared(name: str) -> Penalty:
    """One that never reaches a caller. Building a module takes as long as a tenth of a small fit."""
    return _as_penalty(name)
