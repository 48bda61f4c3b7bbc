"""`Bounds`, against Clarabel and central differences, and through every procedure."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, Bounds, DataWarning, GroupL2, Ridge, solve
from torchlc.sklearn import LogContrastClassifier, LogContrastRegressor

from ..drawn import draw_outcome
from ..oracle import assert_optimal
from ..problems import assert_gradients, normal, small, summary, tensor

pytestmark = pytest.mark.usefixtures("either_engine")
P = 12
X, Y = small(40, P)
INF = math.inf
SIGNS = (tensor([0, 0, 0, -INF, -INF, -INF] * 2), tensor([INF, INF, 0, 0, 0, INF] * 2))
BOXES = {
    "signs": SIGNS,
    "box": (tensor(-0.15), tensor(0.25)),
    "off zero": (tensor([0.2, -INF, -1.0] + [-0.3] * 9), tensor([INF, -0.1, 1.0] + [0.4] * 9)),
}
PENALTIES = {
    "l1": L1,
    "net": lambda: L1(np.r_[0, np.ones(P - 1)]) + 0.5 * Ridge(),
    "groups": lambda: GroupL2(np.arange(P) // 3),
    "fused": lambda: L1(operator=torch.eye(P).diff(dim=0)),
    "ridge": Ridge,
}


def assert_within(coef, lower, upper):
    assert ((lower <= coef) & (coef <= upper)).all()


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [("ls", name) for name in PENALTIES] + [("huber", "l1"), ("logistic", "groups"), ("squared-hinge", "l1")],
)
def test_fits_are_optimal_and_within_their_bounds_exactly(box, loss, penalty):
    y = Y if loss in ("ls", "huber") else (Y.median() < Y).double()
    model = {"loss": loss, "penalty": PENALTIES[penalty]() + Bounds(*BOXES[box])}
    fit = solve(X, y, 0.03, **model)
    assert_optimal(fit, X, y, 0.03, **model)
    assert_within(fit.coef, *BOXES[box])
    assert ((fit.coef == BOXES[box][0]) | (fit.coef == BOXES[box][1])).any()


@pytest.mark.parametrize("loss", ["cox", "multinomial", "poisson"])
@pytest.mark.parametrize("box", ["signs", "box"])
def test_other_outcomes_meet_the_conditions_of_the_bounded_problem(loss, box):
    """Without a constraint, a solution is a fixed point of the bounded soft threshold."""
    model = draw_outcome(loss, Y, np.random.default_rng(0))
    lower, upper = BOXES[box]
    fit = solve(X, lam=0.02, penalty=L1() + Bounds(lower, upper), constraints=None, **model)
    gradient = (X.T @ fit.score).movedim(0, -1) / len(X)
    expected = torchlc.prox.soft_threshold(fit.coef - gradient, 0.02).clamp(lower, upper)
    assert fit.converged and fit.objective.isfinite()
    assert_close(fit.coef, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_bounds_are_in_the_units_of_coef_under_standardize_and_in_float32(penalty):
    model = {"penalty": PENALTIES[penalty]() + 3 * Bounds(-0.1, 0.1), "standardize": True}
    fit = solve((X * torch.arange(1, P + 1) / 4).float(), Y.float(), 0.02, **model)
    assert fit.converged and fit.coef.max() == 0.1 and fit.coef.min() == -0.1


@pytest.mark.parametrize("loss", ["ls", "logistic"])
@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_gradients_reach_the_bounds(loss, penalty):
    y = Y if loss == "ls" else (Y.median() < Y).double()

    def result(X, lam, lower, upper):
        return summary(solve(X, y, lam, loss=loss, penalty=PENALTIES[penalty]() + Bounds(lower, upper)))

    assert_gradients(result, {"X": X, "lam": 0.03, "lower": -0.2 + 0.02 * normal(P), "upper": 0.2})


def test_the_gradient_of_a_bound_of_0_that_holds_its_part():
    part = solve(X, Y, 0.03).coef.argmin()

    bound = tensor(0.0).requires_grad_()
    lower = torch.full((P,), -INF, dtype=torch.float64).index_put((part,), bound)
    (slope,) = torch.autograd.grad(solve(X, Y, 0.03, penalty=L1() + Bounds(lower)).coef[part], bound)
    assert slope == pytest.approx(1)


@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_gradients_under_signs_and_lam_ratio(penalty):
    def result(X, y, ratio):
        return summary(solve(X, y, lam_ratio=ratio, penalty=PENALTIES[penalty]() + Bounds(*SIGNS)))

    assert_gradients(result, {"X": X, "y": Y, "ratio": 0.3}, rtol=1e-5)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("weights", [None, np.r_[0, 0, np.ones(P - 2)]])
def test_lambda_max_is_where_the_fit_stops_changing(box, weights):
    penalty = L1(weights) + Bounds(*BOXES[box])
    top = torchlc.lambda_max(X, Y, penalty=penalty)
    far, above, below = solve(X, Y, top * tensor([10, 1.0001, 0.99]), penalty=penalty).coef
    assert_close(above, far, rtol=0, atol=1e-7)
    assert (below - far).abs().max() > 1e-5


def test_lambda_max_ignores_a_part_that_may_not_enter():
    first = solve(X, Y, lam_ratio=0.99).coef
    penalty = L1() + Bounds(upper=torch.where(first > 0, 0.0, INF))
    assert torchlc.lambda_max(X, Y, penalty=penalty) < 0.99 * torchlc.lambda_max(X, Y)
    assert torchlc.lambda_max(X, Y, penalty=Ridge() + Bounds(*SIGNS)).isinf()


def test_each_member_has_its_own_bounds_and_several_bounds_meet():
    upper = tensor([[0.05], [0.3], [INF]])
    fits = solve(X, Y, 0.03, penalty=L1() + Bounds(upper=upper) + Bounds(SIGNS[0]))
    for fit, own in zip(fits, upper, strict=True):
        assert_close(fit.coef, solve(X, Y, 0.03, penalty=L1() + Bounds(SIGNS[0], own)).coef)


def test_signs_run_on_the_kernels_and_so_do_bounds_that_do_not_act():
    kernels = torchlc.DouglasRachford(engine="compiled")
    for bounds in (Bounds(*SIGNS), Bounds(-50, 50)):
        assert torchlc.path(X, Y, penalty=L1() + bounds, solver=kernels).fits.route == "kernels"


def test_bounds_alone_give_non_negative_least_squares():
    from scipy.optimize import nnls

    fit = solve(X[:, 1:], Y, 0.0, penalty=Bounds(0), constraints=None, intercept=False)
    assert_close(fit.coef, tensor(nnls(X[:, 1:], Y)[0]))


def test_procedures_keep_to_them():
    lower, upper = SIGNS
    model = {"penalty": L1() + Bounds(lower, upper)}
    selection = torchlc.stability_selection(X, Y, 10, rule="calibrated", prune=True, **model)
    fits = [
        torchlc.path(X, Y, n_lams=5, **model).fits,
        torchlc.cross_validate(X, Y, n_lams=5, **model).fit,
        torchlc.learn_lambda(X, Y, steps=2, n_starts=2, **model).fit,
        selection.refit(rest=False).fit,
        torchlc.refit(X, Y, range(P), **model).fit,
        torchlc.LogContrastLayer(0.03, **model)(X, Y),
    ]
    coefs = [fit.coef for fit in fits]
    coefs += [tensor(LogContrastRegressor(0.03, **model).fit(X.numpy(), Y.numpy()).coef_)]
    coefs += [tensor(LogContrastClassifier(0.01, **model).fit(X.numpy(), Y.numpy() > 0).coef_)]
    for coef in coefs:
        assert_within(coef, lower, upper)
    assert coefs[0].any() and not selection.frequency[lower == upper].any()
    with pytest.raises(ValueError, match="does not hold under Bounds"):
        torchlc.debias(X, Y, **model)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_the_unrolled_layer_is_within_them_and_converges(box, penalty):
    lower, upper = BOXES[box]
    lower = lower.clone().requires_grad_()
    model = {"penalty": PENALTIES[penalty]() + Bounds(lower, upper)}
    rough, _ = torchlc.UnrolledLogContrast(10, 0.1, **model)(X, Y)
    assert_within(rough, lower, upper)
    assert torch.autograd.grad(rough.square().sum(), lower)[0].isfinite().all()
    with torch.no_grad():
        coef, _ = torchlc.UnrolledLogContrast(400, 0.1, **model)(X, Y)
        assert_close(coef, solve(X, Y, 0.1, **model).coef, rtol=0, atol=1e-5)


PAIRS = np.eye(P // 2).repeat(2, 0)


@pytest.mark.parametrize(
    ("penalty", "constraints", "message"),
    [
        (lambda: Bounds(1, 0), None, "lower is above upper"),
        (lambda: Bounds([0, math.nan]), None, r"at index \[1\].*NaN"),
        (lambda: Bounds(0.5) + Bounds(upper=0.2), None, "lower is above upper"),
        (lambda: Bounds(np.zeros(5)), None, "lower must have shape"),
        (lambda: Bounds(0.01), "zero-sum", "cannot be met"),
        (lambda: Bounds([0.2, 0] + [None] * 10), PAIRS, "cannot be met"),
        (lambda: L1(np.r_[INF, np.ones(P - 1)]) + Bounds([1] + [None] * 11), "zero-sum", "infinite weight"),
    ],
)
def test_what_cannot_be_met_is_refused(penalty, constraints, message):
    with pytest.raises(ValueError, match=message):
        solve(X, Y, 0.1, penalty=L1() + penalty(), constraints=constraints)


@pytest.mark.parametrize(
    ("bounds", "constraints"),
    [(Bounds(0), "zero-sum"), (Bounds([0, 0, None, None] * 3, [None, None, 0, 0] * 3), PAIRS)],
)
def test_bounds_that_leave_only_the_empty_model_are_told_of(bounds, constraints):
    with pytest.warns(DataWarning, match="only the empty model.*only if another falls"):
        fit = solve(X, Y, 0.01, penalty=L1() + bounds, constraints=constraints)
    assert fit.converged and not fit.coef.any()


def test_bounds_that_the_sums_of_pairs_can_meet():
    model = {"penalty": L1() + Bounds([0.2, None] + [0, None] * 5, [None, 0] * 6), "constraints": PAIRS}
    assert_optimal(solve(X, Y, 0.03, **model), X, Y, 0.03, **model)


def test_named_bounds_must_be_in_the_order_of_x():
    frame = pd.DataFrame(X.numpy()).add_prefix("t")
    lower = pd.Series(SIGNS[0].numpy(), frame.columns)
    upper = pd.Series(SIGNS[1].numpy(), frame.columns)[::-1]
    assert_within(solve(frame, Y, 0.03, penalty=L1() + Bounds(lower, upper)).coef, *SIGNS)
    with pytest.raises(ValueError, match="another order"):
        solve(frame, Y, 0.03, penalty=L1() + Bounds(upper=upper))
