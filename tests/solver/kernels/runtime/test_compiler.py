"""Each use of numba's private parts, so that a new numba that ignores one of them fails here."""

import os
import re
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from tests.manual import ROOT
from torchlc.solver.kernels.runtime import compiler


class Inner(NamedTuple):
    values: np.ndarray
    count: int = 0


class Outer(NamedTuple):
    inner: Inner


@compiler.kernel
def count_up(record):
    record.inner.count += 1
    record.inner.values[record.inner.count] = 1.0


def twice(given):
    record = compiler.by_reference(given)
    count_up(record)
    count_up(record)
    return record.inner.count


def test_a_record_is_changed_through_its_reference_and_only_the_entry_point_becomes_machine_code(monkeypatch):
    finished = []
    for method in ("_optimize_final_module", "_finalize_final_module"):
        real = getattr(compiler.codegen.JITCodeLibrary, method)
        spy = lambda self, real=real: finished.append(self.name) or real(self)  # noqa: E731
        monkeypatch.setattr(compiler.codegen.JITCodeLibrary, method, spy)
    record = Outer(Inner(np.zeros(3)))
    function = compiler.compiled(twice, (record,))
    assert finished.count("twice") == 2 and not any("count_up" in name for name in finished)
    assert function(record) == twice(record) == 2 and record.inner.values.tolist() == [0, 1, 1]
    assert "NRT_" not in function.inspect_llvm(function.signatures[0]).partition("cpython")[0]
    assert compiler.from_bytes(twice, compiler.to_bytes(function))(record) == 2


def test_no_other_module_reaches_into_numba():
    users = [
        file
        for file in ROOT.glob("torchlc/**/*.py")
        if re.search(r"(?m)^ *(from|import) numba", file.read_text())
    ]
    assert [file.name for file in users] == ["compiler.py"]


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="This is for `make test-bounds`.")
def test_bounds_checks_reach_the_kernels():
    record = Outer(Inner(np.zeros(2)))
    with pytest.raises(IndexError):
        compiler.compiled(twice, (record,))(record)


STEPPED = """
import sys, torch, torchlc
called = set()
sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_name))
X = torch.arange(60.0).square().sin().view(12, 5).double().requires_grad_()
for penalty in ("l1", torchlc.GroupL2([0, 0, 1, 1, 2])):
    fits = [
        torchlc.solve(X, X[:, 0] ** 2, lam_ratio=0.3, penalty=penalty,
        solver=torchlc.DouglasRachford(engine=engine)) for engine in ("compiled", "torch")
    ]
    torch.testing.assert_close(*(torch.autograd.grad(fit.coef.square().sum(), X) for fit in fits))
    assert fits[0].route == "kernels"
assert {"minimise_model", "find_prox", "pull_back"} <= called
"""


@pytest.mark.slow
def test_without_the_compiler_the_kernels_run_as_python():
    subprocess.run(
        [sys.executable, "-c", STEPPED], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True, cwd=ROOT
    )
