"""Compositions over time."""

import numpy as np
import torch
from scipy.integrate import quad
from torch.testing import assert_close

import torchlc
from torchlc import solve

from ..oracle import assert_optimal
from ..problems import normal, tensor


def test_spline_design_is_the_integral():
    basis, times = torchlc.SplineBasis(0, 2, n_basis=6), torch.linspace(0, 2, 401).double()
    expected = [
        quad(lambda t, k=k: np.sin(t) * basis.evaluate(t)[k].item(), 0, 2, points=[2 / 3, 4 / 3])[0]
        for k in range(6)
    ]
    assert_close(basis.expand(times.sin()[None, :, None], times)[0], tensor(expected), rtol=0, atol=1e-4)


def test_missed_visits_are_left_out():
    basis, times, values = torchlc.SplineBasis(0, 1), torch.linspace(0, 1, 8).double(), normal(1, 8, 3)
    seen = tensor([[0, 1, 1, 0, 1, 1, 1, 0]]).bool()
    found = basis.expand(values.masked_fill(~seen[..., None], torch.nan), times, seen)
    assert_close(found, basis.expand(values[:, seen[0]], times[seen[0]]))


def test_coefficient_curves_are_recovered():
    basis, times, visits = torchlc.SplineBasis(0, 1), torch.linspace(0, 1, 30).double(), normal(150, 30, 6)
    truth = torch.outer(tensor([1, -1, 0, 0, 0, 0]), 1 + times**2)
    response = torch.trapezoid((visits * truth.T).sum(-1), times) + normal(150, seed=1) / 100
    design, model = (
        basis.expand(visits, times),
        {"penalty": basis.penalty(6), "constraints": basis.constraints(6)},
    )
    fit = solve(design, response, 0.02, **model)
    assert_optimal(fit, design, response, 0.02, **model)
    curves = basis.curves(fit.coef, times)
    assert curves.sum(0).abs().max() < 1e-12 and not curves[2:].any() and (curves - truth).abs().max() < 0.2
