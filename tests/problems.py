"""Seeded problems, and finite differences."""

import numpy as np
import torch

import torchlc

REGRESSION = ["ls", "huber"]
CLASSIFICATION = ["logistic", "squared-hinge", "huberized-hinge"]
PENALTIES = ["l1", "tree", "fused", "group", "overlapping", "ridge", "elastic-net", "sparse-group"]


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def normal(*shape, seed=0):
    return tensor(np.random.default_rng(seed).normal(size=shape))


def small(n=30, p=12, seed=0, loss="ls"):
    data = torchlc.datasets.simulate(n, p, 4, seed=seed, outlier_share=0.1, noise=1.0)
    return data.X, response_for(loss, data.y)


def response_for(loss, y):
    return (y > y.median()).double() if loss in CLASSIFICATION else y


def make_penalty(name, taxonomy):
    p = len(taxonomy)
    groups = torchlc.GroupL2([lineage[len(lineage) // 2] for lineage in taxonomy])
    return {
        "l1": torchlc.L1,
        "tree": lambda: torchlc.Tree.from_taxonomy(taxonomy).penalty(0.4),
        "fused": lambda: torchlc.L1() + torchlc.L1(operator=torch.eye(p).diff(dim=0).to_sparse()),
        "group": lambda: groups,
        "overlapping": lambda: torchlc.GroupL2.overlapping(
            [range(j, min(j + 5, p)) for j in range(0, p, 3)], p
        ),
        "ridge": torchlc.Ridge,
        "elastic-net": lambda: torchlc.L1() + 0.5 * torchlc.Ridge(),
        "sparse-group": lambda: 0.5 * torchlc.L1() + 0.5 * groups,
    }[name]()


def summary(fit):
    """One number that depends on every differentiable output."""
    outputs = (fit.coef, fit.intercept, fit.covariate_coef, fit.scale, fit.objective, fit.mean_shift)
    return sum((output * normal(*output.shape, seed=7).to(output)).sum() for output in outputs)


def assert_gradients(function, inputs, rtol=1e-6, step=1e-6):
    """Compare autograd with central differences, along a random direction in each named input."""
    leaves = {name: tensor(value).clone().requires_grad_() for name, value in inputs.items()}
    gradients = torch.autograd.grad(function(**leaves), list(leaves.values()))
    for seed, ((name, leaf), gradient) in enumerate(zip(leaves.items(), gradients, strict=True)):
        direction = normal(*leaf.shape, seed=seed) * leaf.detach().abs().mean()
        with torch.no_grad():
            above, below = (function(**{**leaves, name: leaf + sign * step * direction}) for sign in (1, -1))
        expected, found = (above - below) / (2 * step), (gradient * direction).sum()
        rounding = 2e-14 * max(1, abs(above)) / step
        assert abs(found - expected) <= rtol * abs(expected) + rounding, f"{name}: {found} against {expected}"
