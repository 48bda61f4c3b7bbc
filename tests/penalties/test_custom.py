"""Penalties that a user writes."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import solve

from ..losses.test_custom import PAGE, Norm, X, y
from ..oracle import assert_optimal
from ..problems import assert_gradients, normal, summary


class NegativePart(PAGE["NegativePart"]):
    def expression(self, z):
        return cp.sum(cp.neg(z))


def test_the_penalty_of_the_docs():
    penalty = torchlc.L1() + 2 * NegativePart()
    assert_optimal(solve(X, y, 0.05, penalty=penalty), X, y, 0.05, penalty=penalty)
    assert_gradients(lambda **data: summary(solve(**data, penalty=penalty)), {"X": X, "y": y, "lam": 0.05})


@pytest.mark.parametrize("operator", [None, normal(5, 12)])
@pytest.mark.parametrize("lam", [0.1, 5.0])
def test_a_penalty_that_couples_its_entries(operator, lam):
    builtin = torchlc.GroupL2([0] * (12 if operator is None else 5), operator=operator)
    results = []
    for penalty in (Norm(operator), builtin):
        data = X.clone().requires_grad_()
        fit = solve(data, y, lam, loss="huber", penalty=penalty)
        results.append((fit.coef, *torch.autograd.grad(summary(fit), data)))
    assert_close(*results)
