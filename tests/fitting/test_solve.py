"""Solutions of the l1 models, against Clarabel and against identities of the objective."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, DouglasRachford, Huber, LeastSquares, solve

from ..oracle import assert_optimal
from ..problems import REGRESSION, normal, small, summary, tensor

pytestmark = pytest.mark.usefixtures("either_engine")
only_torch = pytest.mark.parametrize("either_engine", ["torch"], indirect=True)
REFERENCE = json.loads((Path(__file__).parent / "reference_fits.json").read_text())
both_losses = pytest.mark.parametrize("loss", REGRESSION)


def assert_same(a, b, tolerance=1e-10):
    assert_close(a, b, rtol=tolerance, atol=tolerance)


def solved(X, y, lam, **options):
    """A fit that is optimal, and has finite gradients."""
    leaves = [tensor(value).clone().requires_grad_() for value in (X, y, lam)]
    fit = solve(*leaves, **options)
    gradients = torch.autograd.grad(summary(fit), leaves, materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert_optimal(fit, X, y, lam, **options)
    return fit.detach()


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_reference_fits(case, data_root):
    is_soil, expected = case["data"].startswith("soil"), case["expected"]
    data = (
        torchlc.datasets.load_soil()
        if is_soil
        else torchlc.datasets.load_combo(filtered="45" in case["data"])
    )
    by_phylum = torchlc.rank_constraints(data.taxonomy, "phylum")
    options = {
        "loss": {"ls": LeastSquares, "huber": Huber}[case["loss"]](scale=case["fixed_scale"]),
        "constraints": "zero-sum" if case["constraints"] == "zero-sum" else by_phylum,
        "intercept": case["intercept"],
        "covariates": data.covariates if case["covariates"] else None,
    }
    fit, scale = solve(data.X, data.y, case["lam"], **options), [*expected["scale"], case["fixed_scale"]][0]
    assert_optimal(fit, data.X, data.y, case["lam"], **options)
    # The reference is rounded to 8 decimals, and Clarabel stops up to 5e-7 short at the ends of the paths.
    assert -5e-9 <= expected["objective"] - fit.objective.item() <= 1e-6 * expected["objective"]
    assert fit.scale.item() == pytest.approx(scale, abs=1e-4)
    assert all(
        name in expected["coef"] for name, value in zip(data.names, fit.coef, strict=True) if value != 0
    )
    coef = [expected["coef"].get(name, 0) for name in data.names]
    if case["name"] == "combo-ls-path-end":
        # Here that shortfall moves the reference's coefficients by 3e-3, so check optimality by hand.
        r = fit.predict(data.X, data.covariates) - data.y
        slope, support = data.X.T @ r / (r.norm() * 96**0.5), fit.coef != 0
        multiplier = (slope + case["lam"] * fit.coef.sign())[support]
        assert multiplier.std() < 1e-13 and (slope - multiplier.mean())[~support].abs().max() < case["lam"]
        assert fit.coef.tolist() == pytest.approx(coef, abs=3e-3)
        return
    found = [*fit.coef.tolist(), fit.intercept.item(), *fit.covariate_coef.tolist()]
    assert found == pytest.approx(
        [*coef, expected["intercept"], *expected["covariate_coef"]], abs=1e-4 if scale else 1e-3
    )


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.sweep
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([12, 30, 70]), rng.choice([6, 25, 60])
    X, y = small(int(n), int(p), seed)
    scale = rng.choice([None, None, 0.5])
    options = {
        "loss": Huber(rng.uniform(1.1, 2), scale) if seed % 2 else LeastSquares(scale),
        "penalty": L1(rng.uniform(0.2, 2, p) * (rng.random(p) > 0.1) if rng.random() < 0.5 else None),
        "constraints": ["zero-sum", None, rng.normal(size=(p, 2)), np.eye(3)[rng.integers(0, 3, p)]][
            rng.integers(4)
        ],
        "covariates": rng.normal(size=(n, 2)) if rng.random() < 0.5 else None,
        "intercept": bool(rng.random() < 0.7),
        "sample_weight": rng.exponential(size=n) * (rng.random(n) > 0.2) if rng.random() < 0.5 else None,
    }
    assert solved(X, y, 10 ** rng.uniform(-2.5, 0), **options).residual < 1e-11


@both_losses
@pytest.mark.parametrize(("n", "p"), [(40, 8), (10, 25), (1, 4)])
def test_no_penalty(loss, n, p):
    fit = solved(*small(n, p), 0.0, loss=loss)
    assert (fit.scale == 0) == (n < p)


@both_losses
@pytest.mark.parametrize("lam", [5.0, 1e12])
def test_empty_model_has_no_gradient_in_lam(loss, lam):
    lam = tensor(lam).requires_grad_()
    fit = solve(*small(), lam, loss=loss)
    summary(fit).backward()
    assert fit.converged and not fit.coef.any() and lam.grad == 0


@both_losses
def test_zero_scale_is_exact(loss):
    X, y = small(15, 40)
    fit = solved(X, y, 0.01, loss=loss)
    assert fit.scale == 0 and fit.coef.count_nonzero() <= 15
    assert (fit.predict(X) - y)[~fit.outliers].abs().max() < 1e-11


@both_losses
@pytest.mark.parametrize("level", [0.0, 0.1, 1e8])
def test_constant_response(loss, level):
    fit = solved(small()[0], torch.full((30,), level, dtype=torch.float64), 0.1, loss=loss)
    assert fit.intercept == level and fit.scale == 0 and not fit.coef.any()


@both_losses
@pytest.mark.parametrize("lam", [0.02, 0.2, 2.0])
def test_heavily_tied_response(loss, lam):
    X, y = small(40)
    solved(X, (y > y.quantile(0.8)).double(), lam, loss=loss)


@both_losses
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_neither_the_fit_nor_the_work(loss, unit):
    (X, y), Z = small(), normal(30, 2)
    base = solve(X, y, 0.1, loss=loss, covariates=Z)
    fit = solve(X, y * unit, 0.1, loss=loss, covariates=Z * tensor([1 / unit, unit]))
    assert_same(fit.coef / unit, base.coef)
    assert_same(fit.covariate_coef * tensor([unit**-2, 1]), base.covariate_coef)
    assert fit.converged and fit.n_iter == base.n_iter


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_fixed_scale_in_extreme_units(unit, shape):
    X, y = small(*shape)
    base, fit = (
        solve(X, y, 0.1, loss=LeastSquares(1.0)),
        solve(X, y * unit, 0.1 * unit, loss=LeastSquares(1.0)),
    )
    assert_same(fit.coef / unit, base.coef)


def test_one_huge_outlier_leaves_huber_exact():
    X, y = small()
    fits = [solve(X, y.index_fill(0, torch.tensor(3), size), 0.1, loss="huber") for size in (1e3, 1e12)]
    assert_same(fits[0].coef, fits[1].coef)


@both_losses
def test_duplicate_taxa_share_equally(loss):
    X, y = small()
    base = solve(X, y, 0.1, loss=loss)
    top = int(base.coef.abs().argmax())
    fit = solved(torch.cat([X, X[:, top, None]], -1), y, 0.1, loss=loss)
    assert_same(fit.coef[[top, -1]], base.coef[top].expand(2) / 2)


@both_losses
@pytest.mark.parametrize("lam", [0.0, 0.02, 0.2])
def test_constant_and_absent_taxa_also_within_a_subsample(loss, lam):
    data = torchlc.datasets.simulate(40, 12, seed=1)
    counts = data.counts.clone()
    counts[:, 0], counts[:, 1], counts[:, 2], counts[:20, 3] = 0, 0, 7, 0
    X = torchlc.clr(counts)
    X[:, 4] = 3.0
    solved(X, data.y, lam, loss=loss)
    solved(X, data.y, lam, loss=loss, sample_weight=torch.arange(40) < 20)


@both_losses
def test_permuted_columns(loss):
    (X, y), order = small(), np.random.default_rng(0).permutation(12)
    assert_same(solve(X[:, order], y, loss=loss).coef, solve(X, y, loss=loss).coef[order])


@both_losses
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_redundant_constraints_and_a_group_of_one(loss, dtype):
    X, y = small()
    C = torchlc.group_constraints([0] + [1] * 5 + [2] * 6)
    base = solved(X, y, 0.05, loss=loss, constraints=C)
    redundant = torch.cat([C * 1e6, C @ tensor([[0.1], [0.7], [0.3]]), 0 * C], -1).to(dtype)
    assert base.coef[0] == 0
    assert_same(
        solve(X, y, 0.05, loss=loss, constraints=redundant).coef, base.coef, 100 * torch.finfo(dtype).eps
    )


@both_losses
def test_collinear_covariates(loss):
    (X, y), Z = small(), normal(30, 1)
    collinear = torch.cat([Z, 2 * Z + 1, torch.ones_like(Z) / 3, 0 * Z], -1)
    fit, base = solved(X, y, 0.1, loss=loss, covariates=collinear), solve(X, y, 0.1, loss=loss, covariates=Z)
    assert_same(fit.predict(X, collinear), base.predict(X, Z))


def test_one_part_and_a_constant_table():
    X, y = small()
    for table in (X[:, :1], torch.zeros_like(X), X[:1].expand(30, -1)):
        fit = solved(table, y, 0.1)
        assert not fit.coef.any() and fit.intercept.item() == pytest.approx(y.mean().item())


def test_empty_batch():
    X, y = small()
    X.requires_grad_()
    fit = solve(X, y.expand(3, 0, 30), covariates=normal(30, 2))
    assert (
        fit.coef.shape == (3, 0, 12) and fit.covariate_coef.shape == (3, 0, 2) and fit.scale.shape == (3, 0)
    )
    fit.predict(X, normal(30, 2)).sum().backward()
    assert not X.grad.any()


@both_losses
def test_float32(loss, device):
    X, y = (value.float().to(device) for value in small())
    fit = solve(X.requires_grad_(), y, loss=loss)
    fit.coef.square().sum().backward()
    assert (
        fit.coef.dtype == fit.objective.dtype == X.grad.dtype == torch.float32 and fit.coef.device == X.device
    )
    assert torch.equal(fit.coef, solve(X.double(), y.double(), loss=loss).coef.float())


def test_numpy_arrays_lists_and_integer_counts():
    data = torchlc.datasets.simulate(30, 12)
    X = torchlc.clr(data.counts.numpy().astype(np.uint16))
    logs = np.log(np.maximum(data.counts.numpy(), 0.5))
    assert_same(X, tensor(logs - logs.mean(1, keepdims=True)))
    expected = solve(X, data.y.round()).coef
    assert_same(solve(X.numpy()[::-1], data.y.round().long().numpy()[::-1]).coef, expected)
    assert_same(solve(X.tolist(), data.y.round().tolist()).coef, expected)


@both_losses
def test_integer_weights_are_repeated_rows(loss):
    X, y = small()
    weights = torch.from_numpy(np.random.default_rng(0).integers(0, 4, (3, 30)))
    fits = solve(X, y, 0.1, loss=loss, sample_weight=weights)
    for fit, repeats in zip(fits, weights, strict=True):
        expected = solve(X.repeat_interleave(repeats, 0), y.repeat_interleave(repeats), 0.1, loss=loss)
        assert_same(fit.coef, expected.coef)
        assert not fit.outliers[repeats == 0].any()


@both_losses
@pytest.mark.parametrize("memory", [2**28, 2**12])
def test_members_broadcast_and_ignore_their_batch(loss, memory, device):
    X = torch.stack([small(seed=seed)[0] for seed in range(2)])[:, None, None].to(device)
    y = (small()[1] + normal(3, 1, 30)).to(device)
    lam = tensor([0.01, 0.1, 0.3, 3.0]).to(device)
    fits = solve(X, y, lam, loss=loss, solver=DouglasRachford(memory=memory))
    assert fits.batch_shape == (2, 3, 4) and fits.converged.all()
    for i, j, k in np.ndindex(2, 3, 4):
        alone = solve(X[i, 0, 0], y[j, 0], lam[k], loss=loss)
        assert_same(fits.coef[i, j, k], alone.coef)
        assert torch.equal(fits.outliers[i, j, k], alone.outliers)


def test_settings_and_constraints_are_batched_too():
    X, y = small()
    rho, weights, C = tensor([1.2, 2.0]), normal(2, 12).exp(), normal(2, 12, 2)
    fits = solve(X, y, 0.1, loss=Huber(rho), penalty=L1(weights), constraints=C)
    for i in range(2):
        assert_optimal(fits[i], X, y, 0.1, loss=Huber(rho[i]), penalty=L1(weights[i]), constraints=C[i])


@pytest.mark.parametrize("penalty", [L1(), L1() + torchlc.Ridge()])
def test_warm_start_saves_work_and_changes_nothing(penalty):
    X, y = small(40, 30)
    options = {"loss": "huber", "penalty": penalty}
    first, cold = solve(X, y, 0.1, **options), solve(X, y, tensor([0.1, 0.101]), **options)
    warm = solve(X, y, tensor([0.1, 0.101]), warm_start=first, **options)
    assert_same(warm.coef, cold.coef)
    assert (warm.n_iter < cold.n_iter / 2).all()
    assert_same(solve(X, y, 0.1, warm_start=solve(X[:20], 1e6 * y[:20]), **options).coef, first.coef)


@pytest.mark.parametrize("loss", ["ls", "huber", LeastSquares(2.0)])
@only_torch
def test_algorithm_1_reaches_the_same_solution(loss):
    (X, y), solver = small(), DouglasRachford.algorithm1()
    assert (solver.gamma, solver.mu, solver.finish) == (1, 1.9, False)
    options = {"loss": loss, "covariates": normal(30, 1)}
    slow, fast = solve(X, y, 0.1, solver=solver, **options), solve(X, y, 0.1, **options)
    assert slow.converged and slow.n_iter > 10 * fast.n_iter
    assert_same(slow.coef, fast.coef, 1e-6)
    assert_same(slow.scale, fast.scale, 1e-6)


@both_losses
@pytest.mark.parametrize("shape", [(30, 12), (20, 40)])
@only_torch
@pytest.mark.slow
def test_splitting_alone_converges(loss, shape):
    X, y = small(*shape)
    options = {"loss": loss, "sample_weight": normal(3, shape[0]).exp()}
    lam = tensor([0.55, 0.6, 0.7])
    plain = solve(X, y, lam, solver=DouglasRachford(finish=False), **options)
    assert_same(plain.coef, solve(X, y, lam, **options).coef, 1e-7)


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
@pytest.mark.parametrize("name", ["l1", "sparse-group", "ridge"])
@pytest.mark.sweep
def test_wide_problems(loss, name):
    X, y = small(25, 700, loss=loss)
    penalty = {
        "l1": L1(),
        "sparse-group": L1() + torchlc.GroupL2(np.arange(700) // 5),
        "ridge": torchlc.Ridge(),
    }[name]
    solved(X, y, 0.1, loss=loss, penalty=penalty, constraints=torchlc.group_constraints(np.arange(700) % 3))


def test_theoretical_lambda():
    assert torchlc.theoretical_lambda(96, 90) == pytest.approx(0.1997, abs=5e-5)
    assert torchlc.theoretical_lambda(96, 87) == pytest.approx(0.1985, abs=5e-5)
    assert torchlc.theoretical_lambda(88, 116) == pytest.approx(0.2182, abs=5e-5)
    X, y = small()
    assert_same(solve(X, y, sample_weight=torch.arange(30) < 20).coef, solve(X[:20], y[:20]).coef)


@both_losses
def test_nearly_collinear_covariates(loss):
    (X, y), year = small(), 2010 + (5 * normal(30, 1)).round()
    powers = torch.arange(1, 5)
    raw, centred = (solve(X, y, loss=loss, covariates=t**powers) for t in (year, year - 2010))
    assert_same(raw.coef, centred.coef, 1e-6)
    assert_same(raw.predict(X, year**powers), centred.predict(X, (year - 2010) ** powers), 1e-4)


def test_a_wild_covariate_that_one_member_leaves_out():
    (X, y), Z, weights = small(), normal(30, 1), torch.ones(2, 30)
    Z[0], weights[0, 0] = 1e12, 0
    alone = solve(X[1:], y[1:], covariates=Z[1:])
    assert_same(solve(X, y, covariates=Z, sample_weight=weights)[0].covariate_coef, alone.covariate_coef)


def test_float32_rounding_is_no_constraint_and_no_covariate():
    X, y = small()
    C, Z = normal(12, 2), normal(30, 2)
    wider = [(t @ tensor([[1, 0, 0.3], [0, 1, 0.7]])).float().double() for t in (C, Z)]
    found = solve(X, y, constraints=wider[0], covariates=wider[1])
    assert_same(found.coef, solve(X, y, constraints=C, covariates=Z).coef, 1e-5)


def test_a_fit_shares_no_memory_with_its_arguments():
    lam, scale = tensor(0.1), tensor(1.0)
    fit = solve(*small(), lam, loss=LeastSquares(scale.requires_grad_()))
    with torch.no_grad():
        lam *= 2
        scale *= 2
    assert fit.lam == 0.1 and fit.scale == 1


def test_an_empty_batch_with_a_warm_start():
    X, y = small()
    assert len(solve(X, y.expand(0, -1), warm_start=solve(X, y.expand(0, -1)))) == 0


@pytest.mark.parametrize("loss", ["ls", "huber"])
def test_a_large_support_with_a_free_scale_takes_few_steps(loss):
    data = torchlc.datasets.simulate(500, 1500, 60, depth=500_000, outlier_share=0)
    fit = torchlc.solve(data.X, data.y, loss=loss)
    assert fit.converged and fit.coef.count_nonzero() > 100 and fit.n_iter < 40
