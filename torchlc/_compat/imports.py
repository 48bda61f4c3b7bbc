"""What ``import torchlc`` did in earlier releases, now that it loads nothing by itself.

It let `torch.load` open a pickled `Fit`, and made every submodule an attribute. Programs rely on both, also
without using any of our names first. So the package loads as soon as that is cheap: right after torch, or any
of our own folders, has been imported. This finder also serves the modules that have moved.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .paths import LEFT, MOVED

_PACKAGE = "torchlc"
_WITHOUT_TORCH = ("command", "_compat", "_public", "__main__")


def watch() -> None:
    sys.meta_path.insert(0, _FINDER)
    if "torch" in sys.modules:
        load_package()


def load_package() -> None:
    """Give `torchlc` its public names, and the moved modules their old places."""
    _FINDER.is_waiting = False
    public = importlib.import_module(f"{_PACKAGE}._public")
    package = sys.modules[_PACKAGE]
    vars(package).update({name: getattr(public, name) for name in ("__all__", *public.__all__)})
    for name, module in LEFT.items():
        setattr(sys.modules[f"{_PACKAGE}.{module}"], name, getattr(public, name))
    for released, current in MOVED.items():
        parent, _, name = f"{_PACKAGE}.{released}".rpartition(".")
        if f"{_PACKAGE}.{current}" in sys.modules:
            setattr(sys.modules[parent], name, sys.modules[f"{_PACKAGE}.{current}"])


class _Finder:
    is_waiting = True

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package == _PACKAGE and inner in MOVED:
            return ModuleSpec(name, _Alias(f"{_PACKAGE}.{MOVED[inner]}"))  # type: ignore[arg-type]
        is_ours = package == _PACKAGE and inner and "." not in inner and inner not in _WITHOUT_TORCH
        if not (self.is_waiting and (is_ours or name == "torch")):
            return None
        for finder in sys.meta_path:
            if finder is not self and (spec := finder.find_spec(name, path, target)):
                spec.loader = _ThenLoadPackage(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _Alias:
    def __init__(self, current: str) -> None:
        self.current = current

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self.current)


class _ThenLoadPackage:
    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        _FINDER.is_waiting = False
        self.loader.exec_module(module)
        load_package()


_FINDER = _Finder()
