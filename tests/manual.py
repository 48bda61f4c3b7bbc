"""Runs the code of the README and the docs."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
# The files that the manual's code reads, and where the real data has them.
FILES = {
    "table.biom": "pHSoilData/pH_soil/238_otu_table.biom",
    "metadata.tsv": "pHSoilData/pH_soil/88soils_metadata.txt",
    "genera.counts.tsv": "metabolome/genera.counts.tsv",
    "mtb.tsv": "metabolome/mtb.tsv",
}


def blocks_of(name):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / name).read_text("utf-8"), re.DOTALL | re.MULTILINE)


def without_data(blocks):
    """Those that read no file, and use nothing from a block that does."""
    kept, from_files = [], set()
    for block in blocks:
        names = [node for node in ast.walk(ast.parse(block)) if isinstance(node, ast.Name)]
        made = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        if any(f'"{file}"' in block for file in FILES) or ({node.id for node in names} - made) & from_files:
            from_files |= made
        else:
            kept.append(block)
            from_files -= made
    return kept


def run_page(name, has_data=False):
    """Run a page's Python blocks in order, and return the names that they define."""
    namespace = {"__name__": "page"}
    for block in blocks_of(name) if has_data else without_data(blocks_of(name)):
        exec(compile(block, name, "exec"), namespace)
    return namespace
