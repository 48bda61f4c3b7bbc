"""Workspaces that are kept between calls."""

import gc
import itertools
import tracemalloc

import pytest
import torch

import torchlc
from tests.problems import normal
from torchlc.solver.kernels.calling import launch, loading, pool

KERNELS = torchlc.DouglasRachford(engine="compiled")
MODELS = [
    {"lam_ratio": 0.01},
    {"lam": 0.2, "loss": "huber"},
    {"lam": 0.1, "penalty": torchlc.L1() + torchlc.Ridge()},
    {"lam_ratio": 0.3, "loss": "poisson"},
    {"lam": 0.05, "sample_weight": torch.arange(30) % 3},
]


def fit_with_gradient(seed, model):
    X = normal(30, 40, seed=seed).requires_grad_()
    fit = torchlc.solve(X, normal(30, seed=seed + 1).abs(), solver=KERNELS, **model)
    return fit.coef.detach(), fit.n_iter, torch.autograd.grad(fit.coef.square().sum(), X)[0]


def test_a_used_workspace_gives_the_bits_of_a_new_one():
    fresh = []
    for seed, model in enumerate(MODELS):
        pool._idle.clear()
        fresh.append(fit_with_gradient(seed, model))
    for seed in (3, 0, 4, 1, 2, 0):
        assert all(map(torch.equal, fit_with_gradient(seed, MODELS[seed]), fresh[seed]))


def test_the_pool_keeps_to_its_cap():
    for p in (*range(20, 40), 20_000, 20_001, 20_002, 60_000):
        torchlc.solve(normal(100, p), normal(100, seed=1), solver=KERNELS)
        assert 0 < len(pool._idle) <= pool._MOST_KEPT and pool._idle_bytes() <= 64 * 2**20


def test_an_interrupted_call_leaves_nothing_in_the_pool(monkeypatch):
    expected = fit_with_gradient(0, MODELS[1])
    kernels = loading.loaded_kernels()

    def interrupted(*arguments):
        kernels.run(*arguments)
        raise KeyboardInterrupt

    pool._idle.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(launch, "loaded_kernels", lambda: kernels._replace(run=interrupted))
        fit_with_gradient(1, MODELS[1])
    assert not pool._idle
    assert all(map(torch.equal, fit_with_gradient(0, MODELS[1]), expected))


def test_steps_leave_nothing_behind():
    layer = torchlc.LogContrastLayer(0.2, learn_lam=True, solver=KERNELS)
    X, y = normal(20, 10).requires_grad_(), normal(20, seed=1)

    def steps(count):
        for _ in range(count):
            layer(X, y).coef.square().sum().backward()
        # This also empties Python's lists of free tuples, which fill over thousands of steps.
        gc.collect()

    steps(100)
    n_objects = len(gc.get_objects())
    tracemalloc.start()
    try:
        steps(100)
        sizes = []
        for _ in range(4):
            sizes.append(tracemalloc.get_traced_memory()[0])
            steps(100)
        # A leak shows in every stretch. One of Python's own tables may grow in any single one.
        growth = min(later - earlier for earlier, later in itertools.pairwise(sizes))
    finally:
        tracemalloc.stop()
    assert growth < 20_000 and len(gc.get_objects()) - n_objects < 50
