"""Runs the code of the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def blocks_of(name):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / name).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_page(name):
    """Run a page's Python blocks in order, and return the names that they define."""
    namespace = {"__name__": "page"}
    for block in blocks_of(name):
        exec(compile(block, name, "exec"), namespace)
    return namespace
