"""Imports of the extras, with the install command when one is missing."""

import importlib
from typing import Any

_DISTRIBUTIONS = {
    "Bio": "biopython",
    "biom": "biom-format",
    "sklearn": "scikit-learn",
    "pytorch_lightning": "pytorch-lightning",
}


def require(module: str, purpose: str) -> Any:
    """Import `module`, or say that `purpose` needs it and how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        name = _DISTRIBUTIONS.get(package, package)
        if not isinstance(error, ModuleNotFoundError):
            raise ImportError(
                f"{purpose} needs {name}, which is installed but fails to load: {error}. "
                "Install versions that suit each other."
            ) from error
        raise ImportError(
            f"{purpose} needs {name}. Install it with: pip install {name}", name=name
        ) from error
