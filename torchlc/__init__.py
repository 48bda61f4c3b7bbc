"""Sparse log-contrast regression for compositional data, as a differentiable PyTorch layer."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from ._compat import imports

__version__ = "0.4.0"

if TYPE_CHECKING:
    from . import io as io
    from . import lightning as lightning
    from . import sklearn as sklearn
    from ._public import *  # noqa: F403
else:
    # The names load on first use, so that the command's --help does not wait for torch.

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("__"):
            if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
                return importlib.import_module(f".{name}", __name__)
            imports.load_package()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        imports.load_package()
        return sorted(globals())

    imports.watch()
