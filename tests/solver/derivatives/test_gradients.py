import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, DouglasRachford, Huber, LeastSquares, solve
from torchlc.solver.general import linear

from ...problems import REGRESSION, assert_gradients, normal, small, summary, tensor

pytestmark = pytest.mark.usefixtures("either_engine")
only_torch = pytest.mark.parametrize("either_engine", ["torch"], indirect=True)


def everything(n, p, lam):
    X, y = small(n, p)
    return {
        "X": X,
        "y": y,
        "lam": lam,
        "Z": normal(n, 2),
        "w": normal(n, seed=1).div(3).exp(),
        "weights": normal(p, seed=2).div(3).exp(),
        "C": 1 + normal(p, 2, seed=3) / 2,
    }


def model(make_loss, **options):
    def function(X, y, lam, Z, w, weights, C, **settings):
        fit = solve(
            X,
            y,
            lam,
            loss=make_loss(**settings),
            penalty=L1(weights),
            constraints=C,
            covariates=Z,
            sample_weight=w,
            **options,
        )
        return summary(fit) + fit.predict(X[:5], Z[:5]).square().sum()

    return function


CASES = [
    (LeastSquares, {}),
    (LeastSquares, {"scale": 0.7}),
    (Huber, {"rho": 1.4}),
    (Huber, {"rho": 0.9, "scale": 0.7}),
]


@pytest.mark.parametrize(("make_loss", "settings"), CASES)
@pytest.mark.parametrize(("n", "p", "lam"), [(30, 12, 0.08), (20, 35, 0.3), (14, 35, 0.01)])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.sweep
def test_every_input_against_finite_differences(make_loss, settings, n, p, lam, intercept):
    assert_gradients(model(make_loss, intercept=intercept), everything(n, p, lam) | settings)


@pytest.mark.parametrize(("make_loss", "settings"), CASES)
@only_torch
def test_unrolled_agrees_with_implicit(make_loss, settings):
    inputs = {
        name: tensor(value).requires_grad_() for name, value in (everything(30, 12, 0.08) | settings).items()
    }
    implicit = torch.autograd.grad(model(make_loss)(**inputs), list(inputs.values()))
    unrolled = torch.autograd.grad(model(make_loss, backward="unroll")(**inputs), list(inputs.values()))
    for one, other in zip(implicit, unrolled, strict=True):
        assert (one - other).norm() <= 1e-6 * one.norm()


@pytest.mark.parametrize("loss", REGRESSION)
@pytest.mark.parametrize("scaled", [True, False])
def test_a_fixed_count_is_differentiable_in_data_gamma_and_mu(loss, scaled):
    def function(X, y, lam, w, gamma, mu):
        solver = DouglasRachford(tol=0, max_iter=7, gamma=gamma, mu=mu, scaled=scaled)
        fit = solve(X, y, lam, loss=loss, sample_weight=w, solver=solver, backward="unroll")
        assert (fit.n_iter == 7).all() and not fit.converged.any()
        return fit.coef.square().sum() + fit.intercept.sum() + fit.objective.sum()

    X, y = small()
    assert_gradients(
        function, {"X": X, "y": y, "lam": [0.05, 0.2], "w": normal(2, 30).exp(), "gamma": 0.8, "mu": 1.5}
    )


def test_a_fixed_count_ignores_the_batch():
    (X, y), w, lam = small(), normal(2, 30).exp(), tensor([0.01, 0.3])
    options = {"solver": DouglasRachford(tol=0, max_iter=5), "backward": "unroll"}
    alone = solve(X, y, lam[0], sample_weight=w[0], **options)
    assert_close(solve(X, y, lam, sample_weight=w, **options).coef[0], alone.coef)


def test_gamma_and_mu_can_be_learned():
    solver = DouglasRachford(0, 5, torch.nn.Parameter(tensor(8.0)), torch.nn.Parameter(tensor(0.5)))
    layer = torchlc.LogContrastLayer(0.1, solver=solver, backward="unroll")
    X, y = small()
    exact, optimiser, errors = solve(X, y, 0.1).coef, torch.optim.Adam(layer.parameters(), 0.05), []
    for _ in range(15):
        optimiser.zero_grad()
        errors.append((layer(X, y).coef - exact).square().sum())
        errors[-1].backward()
        optimiser.step()
    assert errors[-1] < errors[0] / 2


@pytest.mark.parametrize("loss", REGRESSION)
def test_batches_with_shared_and_own_inputs(loss):
    X, y = small()
    subsamples = normal(4, 30) > -0.5
    solver = DouglasRachford(memory=2**15)
    inputs = {"X": X, "y": y + normal(4, 30), "lam": 0.1}
    assert_gradients(
        lambda **data: summary(solve(**data, loss=loss, sample_weight=subsamples, solver=solver)), inputs
    )
    assert_gradients(
        lambda **data: summary(solve(**data, loss=loss)), inputs | {"X": X + normal(2, 1, 30, 12)}
    )


@pytest.mark.parametrize("loss", REGRESSION)
def test_one_sided_derivatives_at_zero_lam_and_zero_weight(loss):
    X, y = small()
    point = torch.cat([torch.zeros(2), torch.ones(29)]).double().requires_grad_()

    def outputs(point):
        fit = solve(X, y, point[0], loss=loss, sample_weight=point[1:])
        return fit.coef.square().sum() + fit.scale + fit.objective

    (gradient,) = torch.autograd.grad(outputs(point), point)
    for index in range(2):
        step = 1e-6 * torch.eye(31, dtype=torch.float64)[index]
        expected = (4 * outputs(point + step) - outputs(point + 2 * step) - 3 * outputs(point)) / 2e-6
        assert gradient[index].item() == pytest.approx(expected.item(), rel=1e-6)


def test_duplicate_taxa_get_the_minimum_norm_derivative():
    X, y = small()
    lam = tensor(0.1).requires_grad_()
    base = solve(X, y, lam).coef
    top = base.abs().argmax()
    (whole,) = torch.autograd.grad(base[top], lam)
    (half,) = torch.autograd.grad(solve(torch.cat([X, X[:, top, None]], -1), y, lam).coef[-1], lam)
    assert_close(half, whole / 2)


@pytest.mark.parametrize("penalty", [L1(), torchlc.Ridge(), L1() + 50 * torchlc.Ridge()])
def test_wide_problems(penalty):
    X, y = small(20, 700)
    assert_gradients(
        lambda **data: summary(solve(**data, loss=Huber(scale=1.0), penalty=penalty)),
        {"X": X, "y": y, "lam": 0.05},
    )


def test_clr_in_counts_and_pseudocount():
    counts = torchlc.datasets.simulate(6, 8, depth=40).counts.double()
    assert (counts == 0).any()
    inputs = (torch.ones_like(counts, requires_grad=True), tensor(0.4).requires_grad_())
    assert torch.autograd.gradcheck(lambda factor, fill: torchlc.clr(counts * factor, fill), inputs)


def test_saved_memory_is_independent_of_the_iteration_count():
    X, y = small()

    def saved(solver):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t.detach(), lambda t: t
        ):
            fit = solve(X.requires_grad_(), y, solver=solver)
        return fit.n_iter, sum(sizes)

    (few, small_graph), (many, large_graph) = (
        saved(DouglasRachford(finish=False, gamma=g)) for g in (1, 0.02)
    )
    assert many > 5 * few and small_graph == large_graph
    assert saved(None)[1] == saved(DouglasRachford(tol=1e-3))[1] < 6 * X.numel()


@only_torch
def test_a_failed_backward_solve_says_so(monkeypatch):
    X, y = small()
    penalty = torchlc.GroupL2(torch.arange(X.shape[1]) // 2)
    warned, raised = (
        solve(X, y.requires_grad_(), 0.1, penalty=penalty, on_failure=m) for m in ("warn", "raise")
    )
    exact = linear.solve_symmetric
    monkeypatch.setattr(linear, "solve_symmetric", lambda matrix, rhs: 1.001 * exact(matrix, rhs))
    with pytest.warns(torchlc.ConvergenceWarning, match="backward solve failed"):
        summary(warned).backward()
    with pytest.raises(torchlc.ConvergenceError, match="backward solve failed"):
        summary(raised).backward()


def test_through_whitened_covariates():
    (X, y), Z = small(), normal(30, 1) + normal(30, 2, seed=1) / 1e4
    assert_gradients(lambda y, Z: summary(solve(X, y, covariates=Z)), {"y": y, "Z": Z}, step=1e-8, rtol=1e-5)


@pytest.mark.parametrize("loss", REGRESSION)
def test_weights_without_a_derivative_get_zero(loss):
    (X, y), site = small(), torch.arange(30) < 5
    weights = (~site).double().requires_grad_()
    fit = solve(X, y, 0.1, loss=loss, scale_groups=site, sample_weight=weights)
    (gradient,) = torch.autograd.grad(fit.coef.square().sum(), weights)
    rest = solve(X[5:], y[5:], 0.1, loss=loss, sample_weight=weights[5:])
    assert_close(gradient, torch.autograd.grad(rest.coef.square().sum(), weights)[0])


def test_an_implicit_gradient_far_from_the_solution_warns():
    with pytest.warns(torchlc.ConvergenceWarning, match="unroll"):
        solve(*small(), tensor(0.1).requires_grad_(), solver=DouglasRachford(tol=0, max_iter=2))


@only_torch
def test_vmap_of_unrolled_iterations():
    X, y = small()
    lams, solver = tensor([0.1, 0.2]), DouglasRachford(tol=1e-7)
    found = torch.func.vmap(lambda lam: solve(X, y, lam, solver=solver, backward="unroll").coef)(lams)
    assert_close(found, solve(X, y, lams).coef, rtol=0, atol=1e-5)
