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


def with_inherited(kind):
    """pdoc leaves out what a class inherits from one that is not public."""
    return [member for member in kind.members.values() if member.taken_from[0].startswith("torchlc")]


pdoc.doc.Class.own_members = property(with_inherited)
pdoc.render.configure(docformat="google", show_source=False, search=False)
pdoc.pdoc(
    "torchlc",
    "torchlc.io",
    "torchlc.lightning",
    "torchlc.sklearn",
    "!torchlc.nn",
    output_directory=(folder := Path("build/reference")),
)
page = (folder / "torchlc.html").read_text(encoding="utf-8")
inherited = ("Inference.p_value", "CrossValidation.predict", "Fit.coef", "Analysis.to_frame")
if lacking := [name for name in inherited if f'id="{name}"' not in page]:
    sys.exit(f"The reference lacks inherited members: {', '.join(lacking)}")
print(f"The reference is {folder / 'index.html'}")
