"""Bad input gets an error that names the argument and the cause."""

import numpy as np
import pytest
import torch

import torchlc
from torchlc import L1, DouglasRachford, Huber, solve

from ...problems import normal, small

pytestmark = pytest.mark.usefixtures("either_engine")
X, y = small()
COUNTS = torchlc.datasets.simulate(30, 12, depth=200).counts


def spoiled(values, index, value):
    copy = values.double().clone()
    copy[index] = value
    return copy


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X[0]}, r"X must have shape \(..., n, p\), but has shape \(12,\)"),
        ({"X": X[:0], "y": y[:0]}, "X must have at least one sample"),
        ({"y": y[:, None]}, r"y must have shape \(..., n=30\), but has shape \(30, 1\)"),
        ({"y": y.expand(2, 30), "lam": [0.1] * 3}, r"do not broadcast: y \(2,\), lam \(3,\)"),
        ({"X": spoiled(X, (3, 4), np.nan)}, r"X holds NaN or infinity: nan at index \[3, 4\]"),
        ({"y": spoiled(y, 7, np.inf)}, r"y holds NaN or infinity: inf at index \[7\]"),
        ({"y": ["a"] * 30}, "y must be numeric"),
        ({"y": y.to(torch.complex128)}, "y is complex"),
        ({"y": y.to("meta")}, "y is on meta and X is on cpu"),
        ({"lam": -0.1}, "lam is negative"),
        ({"lam": np.nan}, "lam holds NaN"),
        ({"lam": "auto"}, "lam must be numeric"),
        ({"sample_weight": spoiled(torch.ones(30), 2, -1)}, r"sample_weight is negative: -1 at index \[2\]"),
        ({"sample_weight": torch.zeros(30)}, "sample_weight is 0 for every sample"),
        ({"covariates": y}, r"covariates must have shape \(..., n=30, q\)"),
        ({"constraints": torch.ones(1, 12)}, r"constraints must have shape \(..., p=12, K\)"),
        ({"constraints": "sum"}, "constraints must be one of 'zero-sum'"),
        ({"scale_groups": [0, 1]}, r"scale_groups must have shape \(30,\)"),
        ({"scale_groups": y}, "labels must be integers or text"),
        ({"loss": "l2"}, "loss must be one of 'ls', 'huber'"),
        ({"loss": Huber}, "loss must be a name or an instance"),
        ({"loss": Huber(np.nan)}, "rho holds NaN"),
        ({"penalty": L1(torch.ones(5))}, r"weights must have shape \(..., terms=12\)"),
        ({"penalty": L1(operator=torch.ones(3, 5)), "lam": 1}, r"operator must have shape \(..., m, p=12\)"),
        ({"penalty": torchlc.GroupL2([0, 1]), "lam": 1}, "groups must have shape"),
        ({"penalty": torchlc.Ridge()}, "lam=None means the theoretical lambda_0"),
        ({"loss": Huber(scale=1)}, "lam=None means the theoretical lambda_0"),
        ({"loss": "logistic", "y": y > 0}, "lam=None means the theoretical lambda_0"),
        ({"loss": "logistic", "y": y.sign(), "lam": 0.1}, "y has a label other than 0 and 1: -1"),
        ({"loss": "squared-hinge", "y": 0 * y, "lam": 0.1}, "y has a single class"),
        ({"loss": "logistic", "y": y > 0, "lam": 0.1, "sample_weight": y > 0}, "y has a single class"),
        ({"loss": "logistic", "y": y > 0, "lam": 0.1, "scale_groups": y > 1}, "scale_groups has no meaning"),
        ({"backward": "auto"}, "backward must be one of"),
        ({"on_failure": "ignore"}, "on_failure must be one of"),
        ({"intercept": "no"}, "intercept must be True or False"),
        ({"solver": "dr"}, "solver must be a torchlc.DouglasRachford"),
        ({"warm_start": y}, "warm_start must be a torchlc.Fit"),
        ({"warm_start": solve(X[:, :5], y)}, "warm_start must have"),
    ],
)
def test_solve_names_the_argument_and_the_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"X": X, "y": y, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torchlc.clr(spoiled(COUNTS, (1, 2), -3)), r"counts is negative: -3 at index \[1, 2\]"),
        (lambda: torchlc.clr(spoiled(COUNTS, (1, 2), np.nan)), "counts holds NaN"),
        (lambda: torchlc.clr(spoiled(COUNTS, 4, 0)), r"all-zero sample at index \[4\]"),
        (lambda: torchlc.clr(COUNTS, 0), "pseudocount is not positive"),
        (lambda: torchlc.clr([[1, 2], [3]]), "counts has rows of unequal length"),
        (lambda: Huber(1.0), "rho is at most 1"),
        (lambda: torchlc.LeastSquares(0.0), "scale is not positive"),
        (lambda: L1([-1.0, 1.0]), "weights is negative"),
        (lambda: -1 * L1(), "multiplier is negative"),
        (lambda: DouglasRachford(mu=2.0), "mu is too large"),
        (lambda: DouglasRachford(gamma=0), "gamma is not positive"),
        (lambda: DouglasRachford(max_iter=0), "max_iter must be at least 1"),
        (lambda: torchlc.LogContrastLayer(0.0, learn_lam=True), "lam is not positive"),
        (lambda: torchlc.theoretical_lambda(0, 5), "n must be a positive number"),
        (lambda: solve(X, y).predict(X[:, :5]), r"X_new must have shape \(..., columns=12\)"),
        (lambda: solve(X, y).predict(spoiled(X, 0, np.nan)), "X_new holds NaN"),
        (lambda: solve(X, y, 9.0).predict(spoiled(X, 0, np.nan)), "X_new holds NaN"),
        (lambda: solve(X, y, covariates=X[:, :2]).predict(X), "covariates is missing"),
        (lambda: solve(X, y).predict(X, X[:, :2]), "covariates must have shape"),
        (lambda: solve(X, y).predict_proba(X), "Only a fit with loss="),
    ],
)
def test_other_entries_do_too(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_warnings_about_unlogged_data():
    proportions = COUNTS / COUNTS.sum(-1, keepdim=True)
    for table, kind in (
        (COUNTS, "raw counts"),
        (proportions, "proportions"),
        (100 * proportions, "proportions"),
    ):
        with pytest.warns(torchlc.DataWarning, match=f"X looks like {kind}") as caught:
            solve(table, y)
        assert caught[0].filename == __file__
    with pytest.warns(torchlc.DataWarning, match="swamps"):
        torchlc.clr(proportions)
    assert solve((COUNTS + 1.0).log(), y).converged and solve(torchlc.clr(proportions, 1e-3), y).converged


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"10,000,000,000 problems of 30 by 12 needs about [\d,.]+ GB"):
        solve(X, y + normal(100_000, 1, 30), normal(100_000).exp())


@pytest.mark.parametrize("name", ["offset", "sample_weight"])
def test_a_batch_is_refused_whichever_argument_makes_it_too_large(name):
    with pytest.raises(MemoryError, match="10,000,000,000 problems"):
        solve(X, y + normal(100_000, 1, 30), **{name: normal(100_000, 30).exp()})
