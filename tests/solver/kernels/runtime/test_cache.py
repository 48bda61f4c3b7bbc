import os
import shutil
import subprocess
import sys

import pytest

from tests.manual import ROOT

# The smallest kernel stands in for the entry point. The package's `__init__`, and so torch, is left out.
CACHED = """
import sys, types
sys.modules["torchlc"] = package = types.ModuleType("torchlc")
package.__path__ = ["torchlc"]
import numpy as np
from torchlc.solver.kernels.runtime import cache
from torchlc.solver.kernels.linalg.vectors import dot

def square(values):
    return dot(values, values, 0, len(values))

def announce(is_kept):
    print("compiling", is_kept)

print((cache.load(square) or cache.compile_and_save(square, (np.ones(3),), announce))(np.ones(3)))
"""


@pytest.mark.slow
def test_the_cache_is_shared_survives_damage_and_a_read_only_install_and_sees_an_edit(tmp_path):
    shutil.copytree(ROOT / "torchlc", tmp_path / "torchlc", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "script.py").write_text(CACHED)
    kernels, home = tmp_path / "torchlc/solver/kernels", tmp_path / "home"
    variables = os.environ | {
        "XDG_CACHE_HOME": str(home),
        "NUMBA_CACHE_DIR": "",
        "PYTHONDONTWRITEBYTECODE": "1",
    }

    def start():
        return subprocess.Popen(
            [sys.executable, "script.py"], cwd=tmp_path, env=variables, stdout=subprocess.PIPE
        )

    def run():
        return start().communicate()[0].decode().split()

    assert all(process.communicate()[0].endswith(b"3.0\n") for process in [start(), start()])
    assert run() == ["3.0"] and not home.exists()
    variables["NUMBA_CACHE_DIR"] = str(tmp_path / "elsewhere")
    assert run() == ["3.0"]
    variables["NUMBA_CACHE_DIR"] = ""
    (file,) = kernels.glob("__pycache__/*/*.code")
    content = file.read_bytes()
    for damaged in (content[:100], content[:512] + bytes(512) + content[1024:]):
        file.write_bytes(damaged)
        assert run() == ["compiling", "True", "3.0"]
    # An edit to a function that the cached one calls. Then a file in a folder's place makes it unwritable.
    vectors_file = kernels / "linalg/vectors.py"
    vectors_file.write_text(
        vectors_file.read_text().replace("total += a[i] * b[i]", "total += 2 * a[i] * b[i]")
    )
    assert run() == ["compiling", "True", "6.0"]
    shutil.rmtree(kernels / "__pycache__")
    (kernels / "__pycache__").touch()
    assert run() == ["compiling", "True", "6.0"] and run() == ["6.0"] and home.exists()
    shutil.rmtree(home)
    home.touch()
    assert run() == ["compiling", "False", "6.0"]
