"""The import paths of released modules that now live elsewhere. Programs and pickles name them."""

import importlib
import sys

MOVED = {
    "compositions": "data.compositions",
    "preparation": "data.preparation",
    "taxonomy": "data.taxonomy",
    "constraints": "designs.constraints",
    "splines": "designs.splines",
    "tree": "designs.tree",
    "theory": "penalties.theory",
}


def keep_released_paths() -> None:
    for released, current in MOVED.items():
        module = importlib.import_module(f".{current}", __package__)
        sys.modules[f"{__package__}.{released}"] = module
        setattr(sys.modules[str(__package__)], released, module)
