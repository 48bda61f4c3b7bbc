"""The kernels as compiled code: their pieces, their threads and their cache."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch

import torchlc
from torchlc.solver.kernels import cholesky, launch, vectors

from .manual import ROOT
from .problems import normal

KERNELS = torchlc.DouglasRachford(engine="compiled")


def test_the_exponential_is_exact_to_rounding():
    exponents = np.concatenate([np.linspace(-700, 700, 1001), np.linspace(-1, 1, 1001)])
    found = exponents.copy()
    numba.njit(lambda values: vectors.exponentiate(values))(found)
    assert (np.abs(found / np.exp(exponents) - 1) < 3e-16 * (2 + np.abs(exponents))).all()


def test_the_factor_follows_its_matrix():
    rows, constraints, extra = normal(20, 9).numpy(), normal(2, 9, seed=1).numpy(), np.zeros(2)
    matrix, root, border = rows.T @ rows, np.zeros((9, 9)), constraints.copy()
    for size in range(9):
        column = matrix[size].copy()
        cholesky.forward_solve(root, size, column)
        cholesky.append(root, border, size, column, matrix[size, size] - column[:size] @ column[:size])
    cholesky.update(root, border, 0, 9, np.ones(9), extra.copy())
    assert cholesky.downdate(root, border, 9, rows[0].copy(), extra.copy())
    cholesky.remove(root, border, 9, 3, extra)
    kept = np.arange(9) != 3
    expected = np.linalg.cholesky((rows[1:].T @ rows[1:] + 1)[kept][:, kept])
    assert np.allclose(np.triu(root[:8, :8]), expected.T)
    assert np.allclose(border[:, :8].T, np.linalg.solve(expected, constraints[:, kept].T))
    cholesky.back_solve(root, 8, vector := np.ones(8))
    assert np.allclose(expected.T @ vector, 1)


def batch_with_gradient(seed=0):
    X = normal(80, 60, seed=seed).requires_grad_()
    fit = torchlc.solve(X, normal(300, 80, seed=1) > 0, lam_ratio=0.3, loss="logistic", solver=KERNELS)
    return fit.coef.detach(), fit.n_iter, torch.autograd.grad(fit.coef.square().sum(), X)[0]


def assert_identical(found, expected):
    assert all(torch.equal(one, other) for one, other in zip(found, expected, strict=True))


def test_results_do_not_depend_on_the_threads_and_no_more_are_used(monkeypatch):
    expected, workspace, made = batch_with_gradient(), launch.workspace, []
    monkeypatch.setattr(launch, "workspace", lambda *arguments: made.append(1) or workspace(*arguments))
    for count in (2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        monkeypatch.setattr("torchlc._support.threads.thread_setter", lambda _: lambda _: 0)
        made.clear()
        assert_identical(batch_with_gradient(), expected)
        # The forward pass, and the backward passes of the fit and of lambda_max.
        assert len(made) == 3 * count


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        for seed, found in enumerate(pool.map(batch_with_gradient, range(4))):
            assert_identical(found, batch_with_gradient(seed))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="There is no fork here.")
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_forked_workers_fit_after_their_parent_has():
    class Fits(torch.utils.data.Dataset):
        def __len__(self):
            return 2

        def __getitem__(self, seed):
            return torchlc.solve(normal(80, 60, seed=seed), normal(300, 80, seed=1), solver=KERNELS).coef

    expected = [Fits()[seed] for seed in range(2)]
    loader = torch.utils.data.DataLoader(
        Fits(), None, num_workers=2, multiprocessing_context="fork", timeout=60
    )
    assert_identical(list(loader), expected)


def test_ctrl_c_stops_a_fit_in_the_middle(monkeypatch):
    X, y = normal(600, 1500), normal(600, seed=1)
    torchlc.compile_kernels("ls")
    entry_point, outcomes = launch._entry_point, []

    def interrupted(*arguments):
        function = entry_point(*arguments)

        def run(work, request, results, first, last):
            threading.Timer(0.02, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
            function(work, request, results, first, last)
            outcomes.append(results.status.copy())

        return run

    monkeypatch.setattr(launch, "_entry_point", interrupted)
    # A shell gives its background jobs a SIGINT that is ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            torchlc.solve(X, y, torch.logspace(-0.5, -3, 400), loss=torchlc.LeastSquares(1.0), solver=KERNELS)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(outcomes) == 1 and not outcomes[0].all()


# The smallest kernel stands in for the entry points. The package's `__init__`, and so torch, is left out.
CACHED = """
import sys, types
sys.modules["torchlc"] = package = types.ModuleType("torchlc")
package.__path__ = ["torchlc"]
import numpy as np
from torchlc.solver.kernels.cache import load_or_compile
from torchlc.solver.kernels.vectors import dot

def square(values):
    return dot(values, values, 0, len(values))

print(load_or_compile(square, "test", (np.ones(3),), lambda is_kept: print("compiling", is_kept))(np.ones(3)))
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
    next(kernels.glob("__pycache__/*/*.nbc")).write_bytes(b"damaged")
    assert run() == ["compiling", "True", "3.0"]
    # An edit to a function that the cached one calls. Then a file in a folder's place makes it unwritable.
    vectors_file = kernels / "vectors.py"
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


def test_compiling_is_said_in_one_line_for_a_loss(monkeypatch, capsys):
    from torchlc.solver.kernels import cache

    load = cache.load_or_compile
    monkeypatch.setattr(cache, "load_or_compile", lambda *given: given[-1](True) or load(*given))
    monkeypatch.setattr(launch, "_loaded", {})
    monkeypatch.setattr(launch, "_announced", set())
    torchlc.compile_kernels("poisson")
    assert capsys.readouterr().err == "torchlc: compiling the kernels for poisson, once.\n"
    assert {kind.__name__ for _, kind in launch._loaded} == {"Poisson"}
