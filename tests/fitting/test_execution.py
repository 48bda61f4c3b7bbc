"""A fit and its gradient do not depend on how they are asked for."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import solve
from torchlc.fitting.fit import TENSOR_FIELDS

from ..problems import tensor

pytestmark = pytest.mark.usefixtures("either_engine")
SMOOTH = ("coef", "covariate_coef", "intercept", "scale", "objective")


def draw(seed, batch=()):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([25, 60]), rng.choice([10, 70])
    data = torchlc.datasets.simulate(int(n), int(p), depth=20_000, seed=seed)

    def lead():
        return batch if rng.random() < 0.5 else ()

    inputs = {
        "X": data.X + tensor(rng.normal(size=(*lead(), n, p))),
        "y": 10.0 ** rng.integers(-3, 4) * (data.y + tensor(rng.normal(size=(*lead(), n)))),
        "lam": tensor(rng.uniform(0.35, 0.5, batch)),
        "covariates": tensor(5 + 100 * rng.normal(size=(*lead(), n, 2))),
        "sample_weight": tensor(rng.poisson(3, (*lead(), n))),
    }
    model = {
        "loss": ["ls", "huber"][seed % 2],
        "intercept": bool(rng.random() < 0.7),
        "constraints": ["zero-sum", None, rng.uniform(1, 2, (p, 1))][rng.integers(3)],
        "penalty": torchlc.L1(rng.uniform(0.5, 1.5, p) * (np.arange(p) > 0)),
    }
    return inputs, model


def test_a_single_fit_equals_its_place_in_a_batch():
    for seed in range(40):
        inputs, model = draw(seed)
        alone, among = (
            solve(**inputs, **model),
            solve(**inputs | {"lam": inputs["lam"].expand(2)}, **model)[0],
        )
        for name in (*SMOOTH, "outliers", "mean_shift"):
            assert_close(getattr(alone, name), getattr(among, name), rtol=1e-8, atol=1e-10)
        assert_close(alone.score, among.score, rtol=1e-7, atol=1e-9)
        assert torch.equal(alone.coef == 0, among.coef == 0)
        assert all(getattr(alone, name).shape == getattr(among, name).shape for name in TENSOR_FIELDS)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.sweep
def test_plain_gradients_equal_those_that_keep_a_graph(batch):
    for seed in range(30):
        inputs, model = draw(seed, batch)
        leaves = [value.requires_grad_() for value in inputs.values()]
        fit, generator = solve(**inputs, **model), torch.Generator().manual_seed(seed)
        total = sum(
            (getattr(fit, name) * torch.randn(getattr(fit, name).shape, generator=generator)).sum()
            for name in SMOOTH
        )
        written = torch.autograd.grad(total, leaves, retain_graph=True)
        for found, expected in zip(
            written, torch.autograd.grad(total, leaves, create_graph=True), strict=True
        ):
            assert_close(found, expected, rtol=1e-6, atol=1e-8 * expected.abs().max().item())


def test_inputs_that_depend_on_each_other_are_counted_once():
    inputs, _ = draw(0)
    X, y = inputs["X"].requires_grad_(), inputs["y"]

    def size(X):
        return solve(X, y / y.std() + X[:, 0], 0.2).coef.square().sum()

    for keeps_graph in (False, True):
        assert_close(torch.autograd.grad(size(X), X, create_graph=keeps_graph)[0], torch.func.grad(size)(X))


def test_a_change_in_place_before_backward_does_not_reach_the_gradient():
    inputs, model = draw(0)
    y = inputs["y"].requires_grad_()
    first, second = (solve(inputs["X"], y, 0.2, penalty=model["penalty"]) for _ in range(2))
    expected = torch.autograd.grad(first.coef.square().sum(), y)
    model["penalty"].weights.mul_(2)
    assert_close(torch.autograd.grad(second.coef.square().sum(), y), expected, rtol=0, atol=0)
