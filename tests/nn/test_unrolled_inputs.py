"""Autocast, classes and weights in the unrolled layer."""

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import UnrolledLogContrast, solve

from ..problems import normal, small

X, y = small(40)
LABELS = (y > y.median()).double()


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
def test_autocast_leaves_unrolled_iterations_in_float32(loss):
    layer, response = UnrolledLogContrast(20, 0.1, loss), (LABELS if loss == "logistic" else y).float()

    def run(is_cast):
        table = X.float().requires_grad_()
        with torch.autocast("cpu", torch.bfloat16, enabled=is_cast):
            coef, _ = layer(table, response)
        return coef, torch.autograd.grad(coef.square().sum(), table)

    assert_close(run(True), run(False), rtol=0, atol=0)


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic", torchlc.Multinomial(3)], ids=str)
@pytest.mark.sweep
def test_unrolled_iterations_take_classes_a_ratio_and_weights(loss):
    response = {"ls": y, "huber": y, "logistic": LABELS}.get(loss, y.argsort().argsort() % 3)
    weights = normal(12).div(2).exp()
    exact = solve(X, response, lam_ratio=0.3, loss=loss, penalty=torchlc.L1(weights))
    with torch.no_grad():
        found = UnrolledLogContrast(800, loss=loss, lam_ratio=0.3, weights=weights)(X, response)
    assert_close(found, (exact.coef, exact.intercept), rtol=0, atol=1e-6)
    learned = UnrolledLogContrast(
        2, loss=loss, lam_ratio=0.3, learn_lam=True, weights=torch.nn.Parameter(weights)
    )
    torch.compiler.reset()
    torch.compile(learned, fullgraph=True, backend="eager")(X, response)[0].square().sum().backward()
    assert learned.logit_ratio.grad != 0 and learned.weights.grad.any()
