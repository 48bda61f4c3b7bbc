import itertools

import mpmath
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchlc import prox

from ..problems import normal, tensor

mpmath.mp.dps = 120


def positive_root(a, b, c):
    """Of a t³ + b t - c, by bisection in high precision."""
    low, high = mpmath.mpf(0), mpmath.mpf(10) ** 30
    for _ in range(330):
        t = (low + high) / 2
        low, high = (t, high) if a * t**3 + b * t < c else (low, t)
    return low


def example1(sigma, u, gamma):
    """The paper's formula, as printed."""
    sigma, u, gamma = map(mpmath.mpf, (sigma, u, gamma))
    if 4 * gamma * sigma + u**2 <= 2 * gamma**2:
        return 0, 0
    t = positive_root(gamma, 2 * (2 * sigma + 3 * gamma), 8 * abs(u))
    return sigma + gamma / 2 * (t**2 / 2 - 1), u - gamma * t * mpmath.sign(u)


def example2(sigma, u, gamma, rho):
    sigma, u, gamma, rho = map(mpmath.mpf, (sigma, u, gamma, rho))
    if abs(u) <= gamma * rho and u**2 <= gamma * (gamma - 2 * sigma):
        return "i", 0, 0
    if sigma <= gamma * (1 - rho**2) / 2 and abs(u) > gamma * rho:
        return "ii", 0, u - gamma * rho * mpmath.sign(u)
    if sigma > gamma * (1 - rho**2) / 2 and abs(u) >= rho * sigma + gamma * rho * (1 + rho**2) / 2:
        return "iii", sigma + gamma * (rho**2 - 1) / 2, u - gamma * rho * mpmath.sign(u)
    t = positive_root(gamma, 2 * sigma + gamma, 2 * abs(u))
    return "iv", sigma + gamma * (t**2 - 1) / 2, u - gamma * t * mpmath.sign(u)


def wide_range_points():
    rng = np.random.default_rng(0)
    gamma = 10 ** rng.uniform(-8, 8, 240)
    spread = np.repeat([1, 8], 120)
    sigma, u = (gamma * rng.choice([-1, 1], 240) * 10 ** (spread * rng.uniform(-1, 1, 240)) for _ in range(2))
    return sigma, u, gamma


def test_example_1_over_sixteen_orders_of_magnitude():
    sigma, u, gamma = wide_range_points()
    scale, shrunk = prox.squared_perspective(tensor(sigma), tensor(u)[:, None], tensor(gamma))
    expected = tensor(
        [[float(value) for value in example1(*point)] for point in zip(sigma, u, gamma, strict=True)]
    )
    assert_close(torch.stack([scale, shrunk[:, 0]], -1), expected, rtol=1e-11, atol=0)


def test_example_1_shrinks_a_vector_along_itself():
    u = normal(5, 3)
    scale, shrunk = prox.squared_perspective(tensor(0.7).expand(5), u)
    same, length = prox.squared_perspective(tensor(0.7).expand(5), u.norm(dim=-1, keepdim=True))
    assert_close(scale, same)
    assert_close(shrunk, u * length / u.norm(dim=-1, keepdim=True))


@pytest.mark.parametrize("rho", [0.5, 1.345, 4.0])
def test_example_2_in_every_branch(rho):
    sigma, u, gamma = wide_range_points()
    cases = [example2(*point, rho) for point in zip(sigma, u, gamma, strict=True)]
    assert {case[0] for case in cases} == {"i", "ii", "iii", "iv"}
    found = torch.stack(prox.huber_perspective(tensor(sigma), tensor(u), tensor(gamma), rho), -1)
    assert_close(found, tensor([[float(value) for value in case[1:]] for case in cases]), rtol=1e-11, atol=0)


OPERATORS = {
    "example 1": lambda s, u, g: prox.squared_perspective(s, u[..., None], g),
    "example 2": lambda s, u, g: prox.huber_perspective(s, u, g, 2.0),
    "soft": lambda s, u, g: (prox.soft_threshold(u + s, g),),
    "group": lambda s, u, g: (prox.group_soft_threshold(torch.stack([s, u], -1), g[:, None]),),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_branch_points_have_finite_values_and_gradients(name, dtype):
    grid = [-5, -2, -1.5, -1, -0.5, 0, 0.25, 0.5, 1, 2**0.5, 2, 5, 1e-30, 1e15]
    points = torch.tensor(list(itertools.product(grid, grid, [1.0])), dtype=dtype, requires_grad=True)
    outputs = OPERATORS[name](*points.unbind(-1))
    (gradient,) = torch.autograd.grad(sum(output.sum() for output in outputs), points)
    assert all(output.dtype == dtype and output.isfinite().all() for output in outputs)
    assert gradient.isfinite().all()


@pytest.mark.parametrize("name", OPERATORS)
def test_gradients(name):
    inputs = [t.requires_grad_() for t in (2 * normal(20), 3 * normal(20, seed=1), normal(20, seed=2).exp())]
    assert torch.autograd.gradcheck(OPERATORS[name], inputs)


def test_thresholds():
    assert prox.soft_threshold(tensor([-3, 0.5, 2]), 1.0).tolist() == [-2, 0, 1]
    found = prox.group_soft_threshold(tensor([3, 1, 4]), tensor([2.5, 2]), groups=[0, 1, 0])
    assert found.tolist() == [1.5, 0, 2]
    with pytest.raises(ValueError, match="threshold is negative"):
        prox.soft_threshold(found, -1.0)


def test_projections():
    b, C = normal(4, 6), normal(6, 2, seed=1)
    expected = b - tensor(np.linalg.lstsq(C, b.T, rcond=None)[0]).T @ C.T
    redundant = torch.cat([C * 1e8, C.sum(-1, keepdim=True), 0 * C], -1)
    assert_close(prox.project_constraints(b, redundant), expected)
    assert_close(prox.project_constraints(b), prox.project_constraints(b, torch.ones(6, 1)))
    assert prox.project_equal(tensor([1, 5, 3]), [7, 2, 7]).tolist() == [2, 5, 2]
    assert prox.project_equal(tensor([1, 5])).tolist() == [3, 3]
    assert torch.autograd.gradcheck(prox.project_constraints, [b.requires_grad_(), C.requires_grad_()])
