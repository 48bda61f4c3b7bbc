"""Lightning comes as two packages, and the `Trainer` of each refuses the modules of the other.

Where both are installed, torchlc's modules derive from those of both. A `Trainer` takes any hook that is not
its own package's for one that the user wrote, so inherited methods come from the package of the trainer in
hand.
"""

import importlib.util
import inspect
from typing import TYPE_CHECKING, Any

from .._support.optional import require

_PACKAGES = [require("pytorch_lightning", "torchlc.lightning")]
if importlib.util.find_spec("lightning") is not None:
    _PACKAGES.append(require("lightning.pytorch", "torchlc.lightning"))


class _Inherited:
    def __init__(self, base: str, method: str) -> None:
        self.base = base
        self.method = method

    def __get__(self, module: Any, owner: type) -> Any:
        state = {} if module is None else vars(module)
        trainer = state.get("_trainer") or state.get("trainer")
        package = next((own for own in _PACKAGES if isinstance(trainer, own.Trainer)), _PACKAGES[0])
        return getattr(getattr(package, self.base), self.method).__get__(module, owner)


def _of_both(name: str) -> type:
    first, *others = bases = tuple(getattr(package, name) for package in _PACKAGES)
    if not others:
        return first
    methods = [
        method
        for method, function in inspect.getmembers_static(first, inspect.isfunction)
        if "lightning" in function.__module__ and not method.startswith("_") and hasattr(others[0], method)
    ]
    return type(name, bases, {method: _Inherited(name, method) for method in methods})


if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule, LightningModule, Trainer
else:
    LightningModule = _of_both("LightningModule")
    LightningDataModule = _of_both("LightningDataModule")
    Trainer = _PACKAGES[0].Trainer

__all__ = ["LightningDataModule", "LightningModule", "Trainer"]
