"""`UnrolledLogContrast` on every kind of model, against the exact solver."""

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, GroupL2, Huber, LeastSquares, Ridge, UnrolledLogContrast, solve

from ..problems import make_penalty, normal, small, tensor

DATA = torchlc.datasets.simulate(40, 12, 4)
X, Y = small(40)
LABELS, SITE, GROUPS = (Y.median() < Y).double(), 3 * (torch.arange(40) % 2) + 5, torch.arange(12) // 3
PHYLA = torchlc.group_constraints(torch.arange(12) // 6)


class Quantile(torchlc.Loss):
    def value(self, prediction, y):
        return torch.maximum(0.7 * (y - prediction), -0.3 * (y - prediction)) + (y - prediction).square() / 8

    def prox(self, v, y, step):
        miss = v - y
        return y + (miss - miss.clamp(-0.7 * step, 0.3 * step)) / (1 + step / 4)


class NegativePart(torchlc.Penalty):
    def value(self, z):
        return (-z).relu().sum(-1)

    def prox(self, v, step):
        return v + torch.minimum((-v).relu(), step)


# The layer's arguments, y, and the call's.
MODELS = {
    "groups": ({"penalty": GroupL2(GROUPS, [1, 2, 0.5, 1])}, Y, {}),
    "paper": (
        {"loss": "huber", "penalty": GroupL2(GROUPS) + L1(), "constraints": PHYLA},
        Y,
        {"scale_groups": SITE, "covariates": normal(40, 2) + 5},
    ),
    "redundant": ({"constraints": torch.cat([PHYLA, torch.ones(12, 1)], 1)}, Y, {"offset": Y.sin()}),
    "fixed scales": ({"loss": Huber(scale=tensor([1, 3]))}, Y, {"scale_groups": SITE}),
    "blocks": ({"loss": torchlc.Blocks([LeastSquares(2.0), Huber()])}, Y, {"scale_groups": SITE}),
    "tree": ({"penalty": make_penalty("tree", DATA.taxonomy)}, Y, {}),
    "overlapping": ({"penalty": make_penalty("overlapping", DATA.taxonomy)}, Y, {}),
    "uneven ridge": ({"penalty": GroupL2(GROUPS) + Ridge(normal(12).exp()), "intercept": False}, Y, {}),
    "ridge": ({"penalty": "ridge", "loss": "logistic", "constraints": None}, LABELS, {"offset": Y.sin()}),
    "held": ({"penalty": L1(torch.where(torch.arange(12) < 3, torch.inf, 1.0))}, Y, {}),
    "hinge": ({"loss": "huberized-hinge"}, LABELS, {"covariates": normal(40, 1)}),
    "counts": ({"loss": "poisson"}, Y.abs().round(), {"offset": normal(40) / 3}),
    "classes": (
        {"loss": torchlc.Multinomial(3), "penalty": "group"},
        Y.argsort().argsort() % 3,
        {"covariates": normal(40, 1), "offset": normal(40, 3) / 3},
    ),
    "grouped classes": ({"loss": torchlc.Multinomial(3), "penalty": GroupL2(GROUPS)}, Y.argsort() % 3, {}),
    "own": ({"loss": Quantile(), "penalty": L1() + 2 * NegativePart()}, Y, {}),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep
def test_the_iterations_reach_the_exact_fit(name):
    (model, y, data), weight = MODELS[name], (normal(2, 40) + 1.5).relu()
    exact = solve(X, y, 0.05, sample_weight=weight, **model, **data)
    with torch.no_grad():
        *found, residual = UnrolledLogContrast(1500, 0.05, **model)(
            X, y, weight, **data, return_residual=True
        )
    expected = [exact.coef, exact.intercept, exact.covariate_coef][: len(found)]
    assert_close(found, expected, rtol=0, atol=1e-6)
    assert (residual < 1e-6).all() and len(found) == 2 + ("covariates" in data)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep
def test_it_compiles_whole_exports_and_runs_on_meta_tensors(name):
    model, y, data = MODELS[name]
    layer = UnrolledLogContrast(2, 0.05, **model)
    torch.compiler.reset()
    assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(X, y, **data), layer(X, y, **data))
    assert_close(torch.export.export(layer, (X, y), data).module()(X, y, **data), layer(X, y, **data))
    away = {key: values.to("meta") for key, values in data.items()}
    assert layer(X.to("meta"), y.to("meta"), **away)[0].shape == layer(X, y, **data)[0].shape


def test_a_batch_of_settings_is_its_members():
    weights, rho = normal(3, 4).exp(), tensor([1.1, 1.5, 3])

    def fit(member):
        return UnrolledLogContrast(9, 0.1, Huber(rho[member]), penalty=GroupL2(GROUPS, weights[member]))(
            X, Y
        )[0]

    assert_close(fit(slice(None)), torch.stack([fit(member) for member in range(3)]))


def test_the_papers_model_trains_through_both_layers_on_combo_and_they_agree(combo):
    classes = GroupL2([lineage[3] for lineage in combo.taxonomy])
    model = {"loss": "huber", "constraints": torchlc.rank_constraints(combo.taxonomy, "phylum")}
    train = (torch.arange(96) % 4 > 0).double()
    data = {"sample_weight": train, "covariates": combo.covariates, "scale_groups": torch.arange(96) < 48}

    def learn(make):
        """Three steps on lambda and the groups' weights: the errors, and the first gradient."""
        weights = torch.nn.Parameter(torch.ones(classes.n_groups, dtype=torch.float64))
        layer = make(penalty=GroupL2(classes.groups, weights), learn_lam=True, **model).double()
        optimiser, errors, gradients = torch.optim.SGD([layer.log_lam, weights], 2e-3), [], []
        for _ in range(3):
            found = layer(combo.X, combo.y, **data)
            if isinstance(found, torchlc.Fit):
                found = found.coef, found.intercept, found.covariate_coef
            prediction = combo.X @ found[0] + found[1] + combo.covariates @ found[2]
            errors.append((prediction - combo.y)[train == 0].square().mean())
            optimiser.zero_grad()
            errors[-1].backward()
            gradients.append(torch.hstack([layer.log_lam.grad, weights.grad]))
            optimiser.step()
        assert errors[2] < errors[1] < errors[0]
        return torch.stack(errors).detach(), gradients[0]

    errors, gradient = learn(lambda **options: torchlc.LogContrastLayer(0.25, **options))
    gaps = []
    for count in (10, 60, 400):
        found = learn(lambda count=count, **options: UnrolledLogContrast(count, 0.25, **options))
        gaps.append(
            [(found[0] - errors).norm() / errors.norm(), (found[1] - gradient).norm() / gradient.norm()]
        )
    assert (tensor(gaps).diff(dim=0) < 0).all() and max(gaps[-1]) < 1e-5


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"loss": "cox"}, {}, "has no prox"),
        ({"loss": torchlc.Blocks([Huber(), Huber()], [[1.0], [2.0]])}, {}, "tied scales"),
        ({"lam_ratio": 0.2, "penalty": GroupL2(GROUPS)}, {}, "lam_ratio needs lambda_max.*Pass lam"),
        ({"lam_ratio": 0.2, "constraints": PHYLA}, {}, "matrix of constraints"),
        ({"lam_ratio": 0.2}, {"covariates": X[:, :1]}, "with covariates"),
        ({"weights": torch.ones(12), "penalty": "ridge"}, {}, "both set the penalty"),
        ({"loss": "logistic"}, {"scale_groups": SITE}, "has no scale"),
        ({"constraints": PHYLA[:5]}, {}, "constraints must have shape"),
    ],
)
def test_bad_input(options, data, message):
    with pytest.raises(ValueError, match=message):
        UnrolledLogContrast(2, **options)(X, Y, **data)
