"""The two engines give the same fits and gradients."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from benchmarks.shared import standardised
from tests.drawn import OUTCOMES, draw_outcome
from tests.manual import blocks_of
from tests.problems import normal, small, summary, tensor
from torchlc import L1, Cox, DouglasRachford, GroupL2, Huber, LeastSquares, Ridge, solve
from torchlc.fitting.torch_engine import engine as torch_engine
from torchlc.solver.kernels.calling import launch

KERNELS, TORCH = DouglasRachford(engine="compiled"), DouglasRachford(engine="torch")
LOSSES = ["ls", "huber", "fixed ls", "fixed huber", "logistic", *OUTCOMES, "group"]
X, y = small(40, 15)


@pytest.fixture
def forbid_torch_engine(monkeypatch):
    """A function after which the kernels must do all the work."""

    def refuse(*_):
        raise AssertionError("The torch engine was called.")

    def forbid():
        monkeypatch.setenv("TORCHLC_ENGINE", "auto")
        monkeypatch.setattr(torch_engine, "fit", refuse)
        monkeypatch.setattr(torch_engine, "critical_lambdas", refuse)

    return forbid


def draw(name, seed, variant="l1"):
    """Every argument that the kernels take, with all that has a gradient as a leaf."""
    rng = np.random.default_rng([seed, LOSSES.index(name)])
    n, p = [(50, 12), (30, 45), (24, 150)][seed % 3]
    data = torchlc.datasets.simulate(n, p, 4, depth=100_000, seed=seed)

    def leaf(*shape, low=0.5, high=1.5):
        return tensor(rng.uniform(low, high, shape)).requires_grad_()

    def own(*shape):
        return (2, *shape) if rng.random() < 0.5 else shape

    is_by_part, name = name == "group", name.replace("group", "multinomial")
    if name in OUTCOMES:
        model = draw_outcome(name, data.y, rng, n_times=12, late=seed % 2, n_strata=seed % 4 // 2 * 2)
        model["loss"] = Cox("breslow") if name == "cox" and seed > 3 else name
    else:
        model = {"y": (data.y > data.y.median()).double()}
        model["loss"] = {
            "ls": LeastSquares(),
            "huber": Huber(leaf(low=1.2)),
            "fixed ls": LeastSquares(leaf()),
            "fixed huber": Huber(leaf(), leaf()),
        }.get(name, name)
        model["y"] = model["y"] if name == "logistic" else data.y.clone().requires_grad_()
    if name == "poisson":
        model |= {key: tensor(model[key]).add(1).requires_grad_() for key in ("y", "offset")}
    if name == "multinomial" and seed % 2:
        model["y"] = (3 * torch.eye(3)[model["y"]] + normal(n, 3)).requires_grad_()
    weights, multiple = leaf(*own(p)), leaf(high=3)
    model |= {
        "X": (data.X + tensor(rng.normal(size=own(n, p)))).requires_grad_(),
        "penalty": [L1(weights), L1(weights) + multiple * Ridge(leaf(p))][seed // 3 % 2]
        if not is_by_part
        else "group",
        "constraints": ["zero-sum", None, leaf(p, 2), np.eye(3)[np.arange(p) % 3]][seed % 4],
        "covariates": leaf(*own(n, 2)) if seed % 2 else None,
        "sample_weight": leaf(*own(n)) if name != "cox" else tensor(rng.uniform(0, 2, own(n))).round(),
        "standardize": bool(rng.random() < 0.5),
        "intercept": bool(rng.random() < 0.7),
        "lam_ratio": leaf(2, low=0.1, high=0.6),
    }
    groups = GroupL2(rng.permutation(p) // 3, leaf(*own(p // 3)))
    if variant == "groups":
        model["penalty"] = [groups, multiple * groups + L1(0.3 * weights.detach()), groups + Ridge(weights)][
            seed // 2
        ]
    elif variant == "ridge":
        model |= {"penalty": multiple * Ridge(leaf(p)), "lam": model.pop("lam_ratio"), "standardize": False}
    elif variant == "scales":
        model |= {"scale_groups": np.arange(n) % 2, "penalty": groups if seed % 2 else model["penalty"]}
    elif variant == "offset":
        model["offset"] = leaf(*own(n, 3) if name == "multinomial" else own(n))
    owners = [model[key] for key in ("penalty", "loss") if not isinstance(model[key], str)]
    values = [*model.values(), *(buffer for owner in owners for buffer in owner.buffers())]
    return model, [value for value in values if getattr(value, "requires_grad", False)]


def fit_and_gradients(model, leaves, solver):
    is_soft = model["loss"] == "multinomial" and isinstance(model["y"], torch.Tensor)
    fit = solve(**model | ({"y": model["y"].softmax(-1)} if is_soft else {}), solver=solver)
    return fit, torch.autograd.grad(summary(fit) + fit.lam.sum(), leaves)


def assert_same_fit(found, expected):
    for name in (
        "coef",
        "intercept",
        "covariate_coef",
        "scale",
        "objective",
        "lam",
        "mean_shift",
        "outliers",
    ):
        assert_close(getattr(found, name), getattr(expected, name), rtol=1e-8, atol=1e-9)
    assert torch.equal(found.coef == 0, expected.coef == 0) and found.converged.all()
    assert found._restart.shape == expected._restart.shape


CASES = [
    *((name, "l1") for name in LOSSES),
    *((name, variant) for name in LOSSES[:-1] for variant in ("groups", "ridge")),
    *((name, "scales") for name in LOSSES[:4]),
    *((name, "offset") for name in ("logistic", "cox", "multinomial", "group")),
]


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("name", "variant"), CASES)
def test_solutions_and_gradients_agree(name, variant, seed, forbid_torch_engine):
    model, leaves = draw(name, seed, variant)
    expected, wanted = fit_and_gradients(model, leaves, TORCH)
    forbid_torch_engine()
    found, gradients = fit_and_gradients(model, leaves, KERNELS)
    assert_same_fit(found, expected)
    assert_close(found.score, expected.score, rtol=1e-6, atol=1e-8)
    for gradient, reference in zip(gradients, wanted, strict=True):
        assert_close(gradient, reference, rtol=1e-6, atol=1e-7 * max(1, reference.abs().max()))


def test_groups_that_the_constraints_force_to_zero_leave_whatever_the_rounding(forbid_torch_engine):
    model, _ = draw("ls", 2, "groups")
    table = model.pop("X").detach()
    forbid_torch_engine()
    for seed in range(20):
        assert solve(table + 1e-13 * normal(*table.shape, seed=seed), **model).converged.all()


@pytest.mark.parametrize("loss", ["ls", "huber"])
@pytest.mark.parametrize("penalty", [L1(), Ridge(), L1() + Ridge()], ids=["l1", "ridge", "both"])
def test_the_kernels_reach_a_scale_of_zero(loss, penalty, forbid_torch_engine):
    wide, response = normal(20, 150).requires_grad_(), normal(20, seed=1).requires_grad_()
    model = {"X": wide, "y": response, "lam": tensor([0.1, 0.05, 0.01]), "loss": loss, "penalty": penalty}
    expected, wanted = fit_and_gradients(model, [wide, response], TORCH)
    forbid_torch_engine()
    found, gradients = fit_and_gradients(model, [wide, response], KERNELS)
    assert not found.scale.any()
    assert_same_fit(found, expected)
    assert_close(gradients, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "penalty", ["l1", "group", 1.0 * torchlc.penalties._as_penalty("group"), L1() + Ridge()]
)
def test_many_classes_agree(penalty, forbid_torch_engine):
    table = normal(66, 14).requires_grad_()
    model = {"X": table, "y": np.arange(66) % 11, "lam_ratio": tensor([0.6, 0.2]), "loss": "multinomial"}
    expected, wanted = fit_and_gradients(model | {"penalty": penalty}, [table], TORCH)
    forbid_torch_engine()
    found, gradients = fit_and_gradients(model | {"penalty": penalty}, [table], KERNELS)
    assert_same_fit(found, expected)
    assert_close(gradients, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
def test_duplicate_columns_share_their_coefficient_in_the_kernels(loss, forbid_torch_engine):
    table, weights, lam = torch.cat([X, X[:, :4], X[:, :2]], 1), normal(40).exp(), tensor([0.1, 0.02])
    model = {"X": table, "y": y > y.median() if loss == "logistic" else y, "lam": lam, "loss": loss}
    model |= {"sample_weight": weights, "penalty": L1(levels := torch.ones(21).double().requires_grad_())}
    leaves = [weights.requires_grad_(), lam.requires_grad_(), levels]
    expected, wanted = fit_and_gradients(model, leaves, TORCH)
    forbid_torch_engine()
    found, gradients = fit_and_gradients(model, leaves, KERNELS)
    assert found.coef[1, :2].any() and torch.equal(found.coef[:, :2], found.coef[:, -2:])
    assert_same_fit(found, expected)
    assert_close(gradients, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "penalty", [L1(), GroupL2(torch.arange(15) // 3), Ridge()], ids=["l1", "groups", "ridge"]
)
def test_members_with_one_table_and_the_same_weights_share_its_products(penalty, monkeypatch):
    grams, fit = [], launch.fit
    monkeypatch.setattr(launch, "fit", lambda data, *rest: grams.append(len(data.grams)) or fit(data, *rest))
    weights, responses = (normal(3, 40, seed=1) > -1).double(), y + normal(20, 1, 40, seed=2)
    model = {"sample_weight": weights, "covariates": normal(40, 1, seed=3), "penalty": penalty}
    found, expected = (solve(X, responses, 0.05, **model, solver=solver) for solver in (KERNELS, TORCH))
    assert grams == [3] and found.route == "kernels"
    assert_same_fit(found, expected)


def test_a_wide_table_is_saved_by_the_columns_in_use():
    wide = normal(60, 4000).requires_grad_()
    model = {"X": wide, "y": wide[:, 0].detach() - wide[:, 1].detach() + normal(60, seed=1), "loss": "ls"}
    model |= {"lam_ratio": 0.7, "covariates": normal(60, 1, seed=2), "standardize": False}
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        _, found = fit_and_gradients(model, [wide], KERNELS)
    assert max(sizes) < wide.numel() / 20
    assert_close(found, fit_and_gradients(model, [wide], TORCH)[1])


def test_members_that_tie_or_fail_go_to_the_torch_engine_and_keep_their_places():
    top = int(solve(X, y, 0.1).coef.abs().argmax())
    extra = torch.stack([normal(40), X[:, top], normal(40, seed=1)]).unsqueeze(-1)
    tables = torch.cat([X.expand(3, -1, -1), extra], -1).requires_grad_()
    model = {"X": tables, "y": torch.stack([y, y, 0 * y + 1]), "lam": 0.1, "loss": "ls"}
    (found, gradients), (expected, wanted) = (fit_and_gradients(model, [tables], s) for s in (KERNELS, TORCH))
    assert_same_fit(found, expected)
    assert_close(gradients, wanted)
    assert found.coef[1, top].item() == pytest.approx(found.coef[1, -1].item())


@pytest.mark.parametrize("ratio", [1e5, 1e7])
def test_classes_of_very_unequal_weight_are_certified(ratio):
    X = normal(50, 6)
    y = (X[:, 0] - X[:, 1] + normal(50, seed=1) > 0).double()
    model = {"loss": "logistic", "sample_weight": y + ratio * (1 - y)}
    lams = torchlc.lambda_max(X, y, **model) * tensor([0.9, 0.3, 0.01])
    fits = [solve(X, y, lams, solver=solver, **model) for solver in (KERNELS, TORCH)]
    assert all(fit.converged.all() and (fit.n_iter < 200).all() for fit in fits)
    assert_close(fits[0].coef, fits[1].coef, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kept", range(20, 24))
def test_a_subsample_of_a_wide_table_is_the_fit_of_its_rows(kept, forbid_torch_engine):
    X, y = small(40, 3000)
    is_kept = normal(40, seed=kept).argsort() < kept
    expected = solve(X[is_kept], y[is_kept], lam_ratio=0.8, solver=TORCH)
    forbid_torch_engine()
    found = solve(X, y, lam_ratio=0.8, sample_weight=is_kept, solver=KERNELS)
    assert_close(found.coef, expected.coef, rtol=0, atol=1e-9)


def test_a_warm_start_passes_between_the_engines():
    for first, second in ((KERNELS, TORCH), (TORCH, KERNELS)):
        model = {"loss": "huber", "penalty": L1() + Ridge()}
        warm = solve(X, y, 0.1, **model, solver=second, warm_start=solve(X, y, 0.1, **model, solver=first))
        assert warm.converged and warm.n_iter <= 1


@pytest.mark.parametrize("loss", ["ls", "huber"])
@pytest.mark.parametrize("parts", [10, 80])
def test_the_kernels_keep_a_start_only_if_it_is_the_solution(loss, parts, forbid_torch_engine):
    forbid_torch_engine()
    # Many members, since it is a matter of rounding which of them would take a step.
    X, y = normal(50, 24, parts), normal(50, 24, seed=2)
    first = solve(X, y, 0.02, loss=loss)
    assert (first.scale == 0).all() == (parts == 80)
    assert not solve(X, y, 0.02, loss=loss, warm_start=first).n_iter.any()
    for nearby in ((X, y, 0.02 + 1e-8), (X, y + 1e-8 * normal(50, 24, seed=3), 0.02)):
        warm, cold = solve(*nearby, loss=loss, warm_start=first), solve(*nearby, loss=loss)
        assert_close(warm.coef, cold.coef, rtol=0, atol=1e-11)
        assert_close(warm.scale, cold.scale, rtol=0, atol=1e-11)


def test_selection_and_the_readmes_network_run_on_the_kernels(forbid_torch_engine):
    forbid_torch_engine()
    table = X + normal(40, 15)
    response = table[:, 0] - table[:, 1] + normal(40, seed=1)
    assert torchlc.cross_validate(table, response, loss="huber").fit.converged
    assert torchlc.stability_selection(table, response, rule="calibrated").frequency.max() > 0.5
    (block,) = (block for block in blocks_of("README.md") if "LogContrastHead" in block)
    torch.manual_seed(0)
    exec(block, names := {})
    assert names["errors"][-1] < names["errors"][0]


@pytest.mark.parametrize("solver", [KERNELS, TORCH], ids=["kernels", "torch"])
def test_autocast_reaches_neither_the_fit_nor_its_backward_pass(solver):
    def run():
        table = normal(400, 300).float().requires_grad_()
        fit = solve(table, table[:, :40].detach().sum(1) > 0, 0.005, loss="logistic", solver=solver)
        return fit.coef, fit.n_iter, torch.autograd.grad(fit.coef.square().sum(), table)

    with torch.autocast("cpu", torch.bfloat16):
        found = run()
    assert_close(found, run(), rtol=0, atol=0)


@pytest.mark.parametrize("count", [300, 462])
def test_lambda_max_of_hundreds_of_outcomes_takes_few_steps(data_root, forbid_torch_engine, count):
    """Just below it, a third genus has a small share beside two tiny ones."""
    table, outcomes, _ = standardised("Kim")
    outcomes = outcomes[:, :count]
    model = {"loss": torchlc.MultiTask(), "penalty": "group", "solver": DouglasRachford(max_iter=100)}
    forbid_torch_engine()
    fits = solve(table, outcomes, lam_ratio=tensor([1.0, 0.999]), **model)
    assert fits.converged.all()
    assert not fits.coef[0].any() and fits.coef[1].any()
