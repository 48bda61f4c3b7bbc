"""A zero sum in each of many clades."""

import numpy as np
import pytest
import torch

import torchlc

from ..oracle import assert_optimal
from ..problems import assert_gradients, normal, summary, tensor

pytestmark = pytest.mark.usefixtures("either_engine")
X = normal(40, 120)
Y = X[:, :4] @ tensor([2, -2, 1, -1]) + normal(40, seed=1)
# Pairs, larger clades, parts that are alone, and five parts in no sum.
CLADES = np.r_[np.arange(40) // 2, 20 + np.arange(60) // 6, 30 + np.arange(15)]
SUMS = np.r_[np.eye(45)[CLADES], np.zeros((5, 45))]


@pytest.mark.parametrize(
    "penalty", [torchlc.L1(), torchlc.GroupL2(np.arange(120) // 3)], ids=["l1", "groups"]
)
@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_disjoint_sums_are_optimal(is_weighted, loss, penalty):
    C = SUMS * normal(120, 1, seed=2).div(3).exp().numpy() ** is_weighted
    y = (Y > 0).double() if loss == "logistic" else Y
    model = {"loss": loss, "penalty": penalty, "constraints": C}
    fit = torchlc.solve(X, y, lam_ratio=0.3, **model)
    assert_optimal(fit, X, y, fit.lam, **model)
    assert fit.coef.any() and not fit.coef[100:115].any()


def test_lambda_max_is_where_the_first_pair_enters():
    fits = torchlc.solve(X, Y, lam_ratio=tensor([1.0, 0.999]), constraints=SUMS)
    assert fits.coef.count_nonzero(1).tolist() == [0, 2]


def test_gradients_under_disjoint_sums():
    assert_gradients(
        lambda X, y, ratio: summary(torchlc.solve(X, y, lam_ratio=ratio, constraints=torch.from_numpy(SUMS))),
        {"X": X, "y": Y, "ratio": 0.3},
    )
