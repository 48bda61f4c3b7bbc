"""Every loss with every penalty."""

import pytest
import torch

import torchlc
from torchlc import solve

from ..oracle import assert_optimal
from ..problems import (
    CLASSIFICATION,
    PENALTIES,
    REGRESSION,
    assert_gradients,
    make_penalty,
    normal,
    response_for,
    summary,
    tensor,
)

pytestmark = [
    pytest.mark.parametrize("loss", REGRESSION + CLASSIFICATION),
    pytest.mark.parametrize("name", PENALTIES),
]


def check(data, loss, name, lams, **options):
    y = response_for(loss, data.y)
    options |= {"loss": loss, "penalty": make_penalty(name, data.taxonomy)}
    for fit, lam in zip(solve(data.X, y, tensor(lams), **options), lams, strict=True):
        assert_optimal(fit, data.X, y, lam, **options)

    def function(X, lam, y=y):
        fit = solve(X, y, lam, **options)
        assert fit.coef.any()
        return summary(fit)

    assert_gradients(function, {"X": data.X, "lam": lams[1]} | ({"y": y} if loss in REGRESSION else {}))


@pytest.mark.parametrize(("n", "p"), [(50, 16), (24, 36)])
@pytest.mark.sweep
def test_seeded(loss, name, n, p):
    data = torchlc.datasets.simulate(n, p, noise=2.0, seed=n)
    check(data, loss, name, [0.3, 0.06, 0.005], covariates=normal(n, 1), sample_weight=torch.arange(n) % 5)


@pytest.mark.slow
def test_combo(loss, name, combo):
    check(combo, loss, name, [0.2, 0.06 if loss in REGRESSION else 0.03, 0.01], covariates=combo.covariates)
