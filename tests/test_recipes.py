"""The recipes of docs/extending.md, and the settings of one's own terms."""

import cvxpy as cp
import pytest
import torch

import torchlc

from .manual import run_page
from .problems import assert_gradients, normal, tensor

X = normal(60, 8)
TRUTH = tensor([2, -2, 0, 0, 0, 0, 0, 0])
Y = X @ TRUTH + 0.3 * normal(60, seed=1)


@pytest.fixture(scope="module")
def page():
    return run_page("docs/extending.md")


@pytest.mark.parametrize("name", ["adaptive_lasso", "mcp"])
def test_reweighting_shrinks_less_than_the_lasso_and_has_exact_gradients(page, name):
    # Three standard errors of a noise part's correlation with the residuals.
    lam = 3 / len(X) ** 0.5
    fit = page[name](X, Y, lam)
    assert (fit.coef - TRUTH).norm() < (torchlc.solve(X, Y, lam).coef - TRUTH).norm()
    assert fit.coef.count_nonzero() == 2
    # With smaller coefficients, MCP's weights are not 0 either.
    assert_gradients(lambda y, lam: page[name](X, y, lam).coef[0], {"y": Y / 4, "lam": lam})


def test_a_hard_constraint_has_a_finite_objective_which_is_clarabels(page):
    fit = torchlc.solve(X, Y, 0.1, penalty=torchlc.L1() + page["Ball"]())
    b = cp.Variable(8)
    misfit = cp.norm(X.numpy() @ b + cp.Variable() - Y.numpy()) / 60**0.5
    problem = cp.Problem(cp.Minimize(misfit + 0.1 * cp.norm1(b)), [cp.sum(b) == 0, cp.norm(b) <= 1])
    assert fit.objective.item() == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


class Expectile(torchlc.Loss):
    def __init__(self, tau):
        super().__init__()
        self.tau = tau

    def value(self, prediction, y):
        return torch.where(y > prediction, self.tau, 1 - self.tau) * (y - prediction).square()


def test_a_setting_for_each_member_is_refused():
    with pytest.raises(ValueError, match="member"):
        torchlc.solve(X, Y.expand(2, -1), 0.03, loss=Expectile(tensor([[0.02], [0.5]])))
