"""An infinite weight in a penalty holds its rows at 0."""

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, GroupL2, Ridge, solve
from torchlc.fitting import simplify

from ..problems import assert_gradients, normal, small, summary, tensor

pytestmark = pytest.mark.usefixtures("either_engine")
X, Y = small(40)
KEPT = torch.arange(12) >= 3
WEIGHTS, GROUPS = torch.where(KEPT, normal(12).div(3).exp(), torch.inf), torch.arange(12) // 3


@pytest.mark.parametrize("level", [{"lam": 0.1}, {"lam": 0.0}, {"lam_ratio": 0.3, "standardize": True}])
@pytest.mark.parametrize("loss", ["huber", "multinomial"])
def test_the_fit_is_that_without_those_parts(loss, level):
    y = Y if loss == "huber" else normal(40, 3).softmax(-1)
    pairs = [
        (L1(WEIGHTS), L1(WEIGHTS[KEPT])),
        (L1() + 0.5 * Ridge(WEIGHTS), L1() + 0.5 * Ridge(WEIGHTS[KEPT])),
        (GroupL2(GROUPS, [torch.inf, 1, 2, 1]), GroupL2(GROUPS[KEPT], [1, 2, 1])),
    ]
    for penalty, without in pairs:
        fit, expected = (
            solve(X, y, loss=loss, penalty=penalty, **level),
            solve(X[:, KEPT], y, loss=loss, penalty=without, **level),
        )
        assert fit.converged and not fit.coef[..., ~KEPT].any()
        assert_close(
            (fit.coef[..., KEPT], fit.objective, fit.lam), (expected.coef, expected.objective, expected.lam)
        )


def test_beside_an_operator_and_on_its_rows():
    differences = torch.eye(12).diff(dim=0)
    fused = torch.where(torch.arange(11) == 5, torch.inf, 1.0)
    for operator in (differences, differences.to_sparse()):
        fit = solve(X, Y, 0.02, penalty=L1(WEIGHTS) + L1(fused, operator))
        large = solve(X, Y, 0.02, penalty=L1(WEIGHTS.clamp_max(1e3)) + L1(fused.clamp_max(1e3), operator))
        assert_close((fit.coef, fit.objective), (large.coef, large.objective))
        assert not fit.coef[:3].any() and abs(fit.coef[5] - fit.coef[6]) < 1e-12


def test_members_may_hold_different_parts_and_gradients_stay_finite():
    weights = torch.stack([WEIGHTS, WEIGHTS.flip(0)])
    assert_close(solve(X, Y, 0.1, penalty=L1(weights)).coef[1], solve(X, Y, 0.1, penalty=L1(weights[1])).coef)
    assert_gradients(
        lambda X, factor, own: summary(solve(X, Y, 0.1, penalty=factor * L1(own.where(KEPT, torch.inf)))),
        {"X": X, "factor": tensor(0.8), "own": normal(12).div(3).exp()},
    )
    assert not torchlc.cross_validate(X, Y, n_lams=4, penalty=L1(WEIGHTS)).fit.coef[:3].any()
    with pytest.raises(ValueError, match="weights holds NaN"):
        solve(X, Y, 0.1, penalty=L1(WEIGHTS * 0))


@pytest.mark.parametrize(
    "model",
    [
        {"penalty": L1(torch.where(normal(30, 12) > 1, torch.inf, 1.0))},
        {"penalty": GroupL2(GROUPS), "sample_weight": normal(30, 40).exp(), "standardize": True},
    ],
    ids=["infinite weights", "standardised groups"],
)
def test_members_that_need_their_own_tables_stay_within_the_memory(model, monkeypatch):
    expected, copies = solve(X, Y, 0.1, **model), []
    scaled = simplify._with_parts_times
    monkeypatch.setattr(
        simplify, "_with_parts_times", lambda *given: copies.append(len(given[1])) or scaled(*given)
    )
    found = solve(X, Y, 0.1, **model, solver=torchlc.DouglasRachford(memory=2**17))
    assert sum(copies) == 30 and max(copies) * X.nbytes <= 2**17 / 3
    assert_close(found.coef, expected.coef)
