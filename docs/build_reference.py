"""Builds the API reference from the docstrings into build/reference: `make docs`."""

import importlib
import inspect
import sys
from pathlib import Path

import pdoc

MODULES = [
    "torchlc",
    *(f"torchlc.{name}" for name in ("datasets", "io", "lightning", "plot", "prox", "sklearn")),
]

missing = [
    f"{name}.{key}"
    for name in MODULES
    for module in [importlib.import_module(name)]
    for key in module.__all__
    if (inspect.isclass(item := getattr(module, key)) or inspect.isfunction(item)) and not item.__doc__
]
if missing:
    sys.exit(f"These public names have no docstring: {', '.join(missing)}")
pdoc.render.configure(docformat="google", show_source=False, search=False)
pdoc.pdoc(
    "torchlc",
    "torchlc.io",
    "torchlc.lightning",
    "torchlc.sklearn",
    "!torchlc.nn",
    output_directory=(folder := Path("build/reference")),
)
print(f"The reference is {folder / 'index.html'}")
