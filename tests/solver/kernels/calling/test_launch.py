"""The kernels among threads, forks and signals."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchlc
from tests.problems import normal
from torchlc.solver.kernels.calling import launch, loading, pool

KERNELS = torchlc.DouglasRachford(engine="compiled")


def batch_with_gradient(seed=0):
    X = normal(80, 60, seed=seed).requires_grad_()
    fit = torchlc.solve(X, normal(300, 80, seed=1) > 0, lam_ratio=0.3, loss="logistic", solver=KERNELS)
    return fit.coef.detach(), fit.n_iter, torch.autograd.grad(fit.coef.square().sum(), X)[0]


def assert_identical(found, expected):
    assert all(torch.equal(one, other) for one, other in zip(found, expected, strict=True))


def test_results_do_not_depend_on_the_threads_and_no_more_are_used(monkeypatch):
    expected, take, made = batch_with_gradient(), pool.take, []
    monkeypatch.setattr(pool, "take", lambda *arguments: made.append(1) or take(*arguments))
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


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_child_that_is_forked_while_the_kernels_load_can_fit(monkeypatch):
    from numba.core.compiler_lock import global_compiler_lock

    load, is_loading = loading.cache.load, threading.Event()

    def slow_load(function):
        with global_compiler_lock:
            is_loading.set()
            time.sleep(0.2)
            return load(function)

    torchlc.compile_kernels()
    monkeypatch.setattr(loading.cache, "load", slow_load)
    monkeypatch.setattr(loading, "_loaded", [])
    (loader := threading.Thread(target=torchlc.compile_kernels)).start()
    is_loading.wait()
    (child := multiprocessing.get_context("fork").Process(target=torchlc.compile_kernels)).start()
    child.join(60)
    child.kill()
    loader.join()
    assert child.exitcode == 0


SLOW_JOBS = {
    "a path": (600, 1500, {"lam": torch.logspace(-0.5, -3, 400), "loss": torchlc.LeastSquares(1.0)}),
    "one middling fit": (400, 800, {"lam_ratio": 0.01, "loss": "huber"}),
    "groups": (400, 800, {"lam_ratio": 0.01, "penalty": torchlc.GroupL2(torch.arange(800) // 4)}),
    "many constraints": (400, 1500, {"lam_ratio": 0.01, "constraints": normal(1500, 500, seed=2)}),
}


@pytest.mark.parametrize("name", SLOW_JOBS)
def test_ctrl_c_stops_a_fit_in_the_middle(name, monkeypatch):
    n, p, model = SLOW_JOBS[name]
    kernels, outcomes = loading.loaded_kernels(), []

    def run(packed, data, job, first, last):
        threading.Timer(0.02, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
        kernels.run(packed, data, job, first, last)
        outcomes.append(job.results.status.copy())

    monkeypatch.setattr(launch, "loaded_kernels", lambda: kernels._replace(run=run))
    # A shell gives its background jobs a SIGINT that is ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            torchlc.solve(normal(n, p), normal(n, seed=1), **model, solver=KERNELS)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(outcomes) == 1 and not outcomes[0].all()
