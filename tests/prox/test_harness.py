"""Every prox, against a slow reference and against its optimality condition.

A case is a function f, its prox, and f in CVXPY. z is the prox of v at a step t if and only if
``f(w) >= f(z) + (v - z)'(w - z) / t`` for all w.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, GroupL2, Huber, LeastSquares, Ridge, prox
from torchlc._support.groups import Groups
from torchlc.prox import likelihoods, margins, projections, residuals

from ..oracle import run_clarabel
from ..problems import normal, tensor

M = 6
Y, LABELS, COUNTS = normal(M, seed=1), tensor([0, 1, 1, 0, 1, 0]), tensor([0, 1, 7, 0, 2, 30])
SIGN, WEIGHTS, GROUPS = 2 * LABELS.numpy() - 1, tensor([1, 0, 2, 0.5, 1, 3]), torch.tensor([0, 1, 0, 2, 1, 0])
SHARES, C = normal(2, 3, seed=2).softmax(-1), normal(M, 2, seed=3)


class Case(NamedTuple):
    prox: Any
    expression: Any
    value: Any = None
    constraint: Any = None


def of_loss(loss, y, expression):
    return Case(
        lambda v, t: loss.prox(v, y, t), lambda z: cp.sum(expression(z)), lambda z: loss.value(z, y).sum()
    )


def of_penalty(penalty, expression):
    return Case(penalty.prox, expression, penalty.value)


def group_norms(z, weights=(1, 1, 1)):
    return sum(weight * cp.norm(z[np.flatnonzero(g == GROUPS)]) for g, weight in enumerate(weights))


def perspective(sigma, u, rho):
    """``sigma (h_rho(u / sigma) + 1/2)``, entry by entry, with the outliers' shift minimised out."""
    shift = cp.Variable(u.shape) if rho else 0 * u
    squares = sum(cp.quad_over_lin(u[i] - shift[i], sigma[i]) for i in range(u.shape[0]))
    return (squares + cp.sum(sigma)) / 2 + (rho or 0) * cp.norm1(shift)


def with_free_scales(rho):
    groups, weight = Groups(GROUPS[None], 3), torch.ones(1, M, dtype=torch.float64)

    def free(v, t):
        step, knee = tensor([[t]]), rho and tensor([[rho]])
        scale = residuals.free_scale(v[None], step, weight, groups, groups.total(weight), knee)
        return residuals.prox_residuals(v[None], step, groups.spread(scale), knee)[0]

    return Case(free, lambda z: perspective(cp.Variable(3)[GROUPS.numpy()], z, rho))


def anchored(v, t):
    """Five residuals and their scale, which has their weight: so the last entry is the scale times √5."""
    one, step, knee = torch.ones(1, 5, dtype=torch.float64), tensor([[t]]), tensor([[1.2]])
    scale = residuals.anchored_scale(
        v[None, :5], v[None, 5:] / 5**0.5, step, one, Groups(), tensor([[5]]), knee
    )
    return torch.cat([residuals.prox_residuals(v[None, :5], step, scale, knee)[0], scale[0] * 5**0.5])


def onto(project, constraint):
    return Case(lambda v, t: project(v), lambda z: 0, constraint=constraint)


def fixed_point(step, v):
    z = torch.zeros_like(v)
    for _ in range(3000):
        z = step(z)
    return z


def multinomial(z):
    logits = cp.reshape(z, (2, 3), order="C")
    return cp.sum(cp.log_sum_exp(logits, axis=1)) - cp.sum(cp.multiply(SHARES.numpy(), logits))


def logistic(z):
    return cp.logistic(-cp.multiply(SIGN, z))


CASES = {
    "least squares": of_loss(LeastSquares(0.7), Y, lambda z: (z - Y.numpy()) ** 2 / 1.4 + 0.35),
    "Huber": of_loss(Huber(0.8, 2.0), Y, lambda z: cp.huber((z - Y.numpy()) / 2, 0.8) + 1),
    "logistic": of_loss(torchlc.Logistic(), LABELS, logistic),
    "squared hinge": of_loss(torchlc.SquaredHinge(), LABELS, lambda z: cp.pos(1 - cp.multiply(SIGN, z)) ** 2),
    "huberized hinge": of_loss(
        torchlc.HuberizedHinge(-0.5), LABELS, lambda z: cp.huber(cp.pos(1 - cp.multiply(SIGN, z)), 1.5)
    ),
    "Poisson": of_loss(torchlc.Poisson(), COUNTS, lambda z: cp.exp(z) - cp.multiply(COUNTS.numpy(), z)),
    "multinomial": Case(
        lambda v, t: torchlc.Multinomial().prox(v.view(2, 3), SHARES, t).flatten(),
        multinomial,
        lambda z: torchlc.Multinomial().value(z.view(2, 3), SHARES).sum(),
    ),
    "L1": of_penalty(L1(), cp.norm1),
    "weighted L1": of_penalty(L1(WEIGHTS), lambda z: WEIGHTS.numpy() @ cp.abs(z)),
    "ridge": of_penalty(Ridge(WEIGHTS), lambda z: WEIGHTS.numpy() @ z**2 / 2),
    "groups": of_penalty(GroupL2(GROUPS, [1, 0, 2]), lambda z: group_norms(z, [1, 0, 2])),
    "multiple": of_penalty(0.3 * GroupL2(GROUPS), lambda z: 0.3 * group_norms(z)),
    "elastic net": of_penalty(
        Ridge(WEIGHTS) + L1() + Ridge(), lambda z: cp.norm1(z) + (WEIGHTS.numpy() + 1) @ z**2 / 2
    ),
    "sparse groups": of_penalty(
        2 * (GroupL2(GROUPS) + 0.2 * Ridge()) + L1(WEIGHTS),
        lambda z: 2 * group_norms(z) + 0.2 * cp.sum_squares(z) + WEIGHTS.numpy() @ cp.abs(z),
    ),
    "soft_threshold": Case(prox.soft_threshold, cp.norm1),
    "group_soft_threshold": Case(lambda v, t: prox.group_soft_threshold(v, t, GROUPS), group_norms),
    "squared_perspective": Case(
        lambda v, t: torch.hstack(prox.squared_perspective(v[0], v[1:], t)),
        lambda z: cp.quad_over_lin(z[1:], z[0]) + z[0] / 2,
    ),
    "huber_perspective": Case(
        lambda v, t: torch.cat(prox.huber_perspective(v[:3], v[3:], t, 1.2)),
        lambda z: perspective(z[:3], z[3:], 1.2),
    ),
    "free scales": with_free_scales(None),
    "Huber's free scales": with_free_scales(1.2),
    "anchored scale": Case(anchored, lambda z: perspective(z[5] * np.ones(5) / 5**0.5, z[:5], 1.2)),
    "nearer logistic": Case(
        lambda v, t: fixed_point(lambda z: margins.nearer_logistic_prox(v, LABELS, t, z), v),
        lambda z: cp.sum(logistic(z)),
    ),
    "nearer multinomial": Case(
        lambda v, t: fixed_point(
            lambda z: likelihoods.nearer_multinomial_prox(v.view(2, 3).T, SHARES.T, t, z), SHARES.T
        ).T.flatten(),
        multinomial,
    ),
    "project_constraints": onto(lambda v: prox.project_constraints(v, C), lambda z: C.numpy().T @ z == 0),
    "project_subspace": onto(
        lambda v: prox.project_subspace(v, C), lambda z: z == C.numpy() @ cp.Variable(2)
    ),
    "project_equal": onto(
        lambda v: prox.project_equal(v, GROUPS), lambda z: z == cp.Variable(3)[GROUPS.numpy()]
    ),
    "project_out": onto(
        lambda v: projections.project_out(v[None], projections.orthonormalise(C[:, [0, 1, 0]])[0])[0],
        lambda z: C.numpy().T @ z == 0,
    ),
}


def least(case, z, more=0, rules=()):
    rules = [*rules, *([case.constraint(z)] if case.constraint else [])]
    return run_clarabel(cp.Problem(cp.Minimize(case.expression(z) + more), rules))


@pytest.mark.parametrize("step", [0.05, 1.0, 8.0])
@pytest.mark.parametrize("name", CASES)
def test_a_prox_is_the_least_point_and_meets_its_optimality_condition(name, step):
    case, v, z = CASES[name], 2 * normal(M, seed=int(20 * step)), cp.Variable(M)
    found = case.prox(v, step)
    least(case, z, cp.sum_squares(z - v.numpy()) / (2 * step))
    assert_close(found, tensor(z.value), rtol=0, atol=1e-4)
    # Nothing near the prox lies below the plane through it whose slope is (v - prox) / step.
    slope, move = (v - found).numpy() / step, z - found.numpy()
    at_prox = least(case, z, rules=[cp.abs(move) <= 1e-11])
    assert least(case, z, -slope @ move, [cp.abs(move) <= 1]) >= at_prox - 1e-7 * (1 + abs(at_prox))
    if case.value:
        assert float(case.value(found)) == pytest.approx(at_prox, abs=1e-7)


@pytest.mark.parametrize("step", [1e-8, 1e-2, 30.0, 1e6])
@pytest.mark.parametrize("name", ["logistic", "Poisson", "multinomial"])
def test_the_proxes_that_iterate_are_exact_at_any_step_and_size(name, step):
    for size in (0.1, 10, 100):
        v = size * normal(M)
        z = CASES[name].prox(v, step).requires_grad_()
        (slope,) = torch.autograd.grad(CASES[name].value(z), z)
        assert_close(z + step * slope, v, rtol=0, atol=1e-12 * (size + 30 * step))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.value])
def test_built_in_proxes_have_gradients_and_keep_their_dtype(name):
    v, step = (2 * normal(M)).requires_grad_(), tensor([0.4]).requires_grad_()
    assert torch.autograd.gradcheck(CASES[name].prox, (v, step))
    assert CASES[name].prox(v.float(), 0.4).dtype == torch.float32


def test_settings_and_steps_may_be_batches():
    v, steps, levels = normal(3, M), tensor([[0.1], [1], [2]]), tensor([0.5, 1, 2])
    for build, data in ((lambda s: Huber(s, s), (Y,)), (lambda s: s * L1() + GroupL2(GROUPS), ())):
        each = [build(levels[k]).prox(v[k], *data, steps[k]) for k in range(3)]
        assert_close(build(levels).prox(v, *data, steps), torch.stack(each))


def test_a_sum_has_a_value_through_its_operators():
    z, differences = normal(4, M), torch.eye(M).diff(dim=0)
    for operator in (differences, differences.to_sparse()):
        assert_close((L1() + 2 * L1(operator=operator)).value(z), z.abs().sum(1) + 2 * z.diff().abs().sum(1))


@pytest.mark.parametrize(
    "term",
    [
        L1(0.5),
        0.5 * Ridge(),
        L1(0.5) + GroupL2([0, 0, 1]),
        Huber(scale=0.5),
        torchlc.HuberizedHinge(-0.5),
        torchlc.Poisson(),
    ],
)
def test_integers_round_neither_the_settings_nor_the_step(term):
    whole = torch.tensor([3, -2, 1])
    data = (tensor([0.0, 1, 1]),) if isinstance(term, torchlc.Loss) else ()
    assert_close(term.prox(whole, *data, 0.5), term.prox(whole.double(), *data, 0.5))
    assert_close(term.value(whole, *data), term.value(whole.double(), *data))


class Flatter(torchlc.Logistic):
    def value(self, prediction, y):
        return super().value(prediction / 2, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Huber().prox(Y, Y, 1.0), r"free scale.*huber_perspective.*Huber\(scale=1.0\)"),
        (lambda: LeastSquares().value(Y, Y), "free scale.*squared_perspective"),
        (lambda: torchlc.Cox().prox(Y, Y, 1.0), "no prox.*total"),
        (lambda: torchlc.Cox().value(Y, Y), "Use total"),
        (lambda: torchlc.Blocks([Huber()]).prox(Y, Y, 1.0), r"losses\[g\].prox"),
        (
            lambda: (Ridge(WEIGHTS) + GroupL2(GROUPS)).prox(Y, 1.0),
            "no prox in closed form.*each of its terms",
        ),
        (lambda: (L1() + L1(operator=C.T)).prox(Y, 1.0), "no prox in closed form"),
        (lambda: L1(operator=C.T).value(Y), "rows of its operator. Pass operator @ coef"),
        (lambda: Flatter().prox(Y, LABELS, 1.0), "has its own value"),
        (lambda: L1().prox(Y, -1.0), "step must be a positive number"),
    ],
)
def test_where_there_is_no_prox_the_error_names_what_to_use(call, message):
    with pytest.raises((NotImplementedError, ValueError), match=message):
        call()
