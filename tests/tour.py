"""Every public function once, on a given device. The device tests and `make gpu-check` share it."""

import torch

import torchlc
from torchlc import prox
from torchlc.exceptions import unwarned

DATA = torchlc.datasets.simulate(40, 12, 4, outlier_share=0)
TREE, BASIS = torchlc.Tree.from_taxonomy(DATA.taxonomy), torchlc.SplineBasis(0, 1, n_basis=4)
RANK = DATA.y.argsort().argsort()


def with_gradient(X, y, **model):
    X = X.clone().requires_grad_()
    fit = torchlc.solve(X, y, **model)
    return (
        fit.coef,
        fit.predict(X, model.get("covariates"), offset=model.get("offset")),
        *torch.autograd.grad(fit.coef.square().sum(), X),
    )


def loaded_head(X, y):
    trained, fresh = (
        torchlc.LogContrastHead(torchlc.LogContrastLayer()),
        torchlc.LogContrastHead().to(X.device),
    )
    trained.fit(DATA.X, DATA.y)
    fresh.load_state_dict(trained.state_dict())
    return fresh(X), fresh.to_linear()(X), fresh(X, X, y)


def spline_recipe(X, y):
    design = BASIS.expand(torch.stack([X, X.flip(0), X.roll(1, 0)], 1), [0.0, 0.5, 1.0])
    fit = torchlc.solve(design, y, 0.05, penalty=BASIS.penalty(12), constraints=BASIS.constraints(12))
    return (BASIS.curves(fit.coef, [0.2, 0.7]),)


def trac_recipe(X, y):
    model = {"penalty": TREE.aggregate_penalty(), "constraints": TREE.aggregate_constraints()}
    return (TREE.aggregate(X) @ torchlc.solve(TREE.aggregate(X), y, 0.2, **model).coef,)


def survival(X, y):
    rank = RANK.to(X.device)
    times = torchlc.Survival(rank // 3 + 2, rank % 4 > 0, rank % 2, rank % 3 == 0)
    fit, cv = (
        torchlc.solve(X, times, 0.05, loss="cox"),
        torchlc.cross_validate(X, times, n_lams=2, min_ratio=0.3, loss="cox", metric="c-index"),
    )
    return (
        *with_gradient(X, times, lam=0.05, loss="cox"),
        fit.predict_survival(X, [3.0], strata=True),
        cv.error,
    )


def selection(X, y, **model):
    stable = torchlc.stability_selection(X, y, 4, rule="calibrated", groups=RANK // 2, **model)
    cv, path = (
        torchlc.cross_validate(X, y, n_lams=3, min_ratio=0.2, **model),
        torchlc.path(X, y, n_lams=3, min_ratio=0.2, **model),
    )
    str(cv), str(path), str(stable.refit())
    return (
        stable.frequency,
        stable.refit().coef,
        cv.error,
        path.bic,
        torchlc.null_lambda(X, y, n_permutations=19, **model),
    )


def held_out(X, y):
    found = torchlc.evaluate(X, y, lambda X, y: torchlc.refit(X, y, [0, 1, 2]), folds=2, n_permutations=1)
    return (
        found.out_of_fold,
        torchlc.learn_lambda(X, y, 2, steps=2, n_starts=2).fit.coef,
        torchlc.lambda_max(X, y),
    )


def modules(X, y):
    torch.manual_seed(0)
    linear = torchlc.ConstrainedLinear(12, 2, constraints=torchlc.group_constraints(torch.arange(12) // 4))
    network, unrolled = (
        torch.nn.Sequential(torchlc.CLR(), linear).to(X.device),
        torchlc.UnrolledLogContrast(5),
    )
    counts = DATA.counts.to(X.device)
    floored = torchlc.LogShares.for_table(counts, learn=True)(counts)
    return (
        floored,
        network(counts),
        *unrolled.to(X.device)(X, y),
        torchlc.clr(counts),
        torchlc.log_depth(counts),
    )


def operators(X, y):
    return (
        prox.project_constraints(X, X[:2].T),
        prox.project_equal(y, RANK % 2),
        prox.project_subspace(y, X[:, :2]),
        prox.soft_threshold(X, 0.5),
        prox.group_soft_threshold(X, 0.5, torch.arange(12) // 4),
        *prox.huber_perspective(y, y.flip(0)),
        *prox.squared_perspective(y, X),
    )


def findings(X, y):
    counts = DATA.counts.to(X.device)
    found, few = torchlc.associations(counts, y), torchlc.signature(X, y, 2, folds=2)
    by_class = torchlc.associations(counts, y > 1, covariates=X[:, :1].sin(), groups=RANK // 2)
    # The tests of single parts run on the host.
    on_host = (found.effect, found.q_value, by_class.q_value)
    return *(values.to(X.device) for values in on_host), few.fit.coef, few.predict(X)


def learning(X, y):
    log_lam = torch.full((), -2.0, dtype=X.dtype, device=X.device, requires_grad=True)
    # Two steps gain nothing, which it would warn of.
    with unwarned():
        learned = torchlc.learn_hyperparameters(X, y, lambda: {"lam": log_lam.exp()}, [log_lam], 2, steps=2)
    prior = torchlc.PenaltyPrior().to(X.device)
    return learned.fit.coef, prior.fit(X, y > 1).coef, prior(X, y > 1).value(X)


def many_outcomes(X, y):
    Y = torch.stack([y, y.flip(0)])
    ridge = torchlc.cross_validate(X, Y, folds=2, n_lams=3, penalty="ridge")
    return ridge.error, ridge.lam, torchlc.lambda_max(X, Y), torchlc.influence(X, y, 0.3).gradient


def shared_and_bounded(X, y):
    shared = torchlc.solve(X, torch.stack([y, y.flip(0)], 1), 0.3, loss=torchlc.MultiTask(), penalty="group")
    bounded = with_gradient(X, y, penalty=torchlc.L1() + torchlc.Bounds(-0.5, 0.25))
    return shared.coef, shared.scale, *bounded


def leaving_out(X, y):
    solver = torchlc.UnrolledLogContrast(5).to(X.device).for_table(X)
    chosen = torchlc.path(X, y, n_lams=4, min_ratio=0.3).select("loo")
    return *torchlc.jackknife(X, y, folds=4).interval(X), chosen.coef, *solver(y)


def clades(X, y):
    return (torchlc.trac(DATA.counts.to(X.device), y, TREE, n_subsamples=4).predict(X),)


def whole_model(X, y):
    """Offsets, an infinite weight, and every argument of the unrolled layer."""
    weights = torch.where(torch.arange(12) == 3, torch.inf, 1.0)
    model = {"penalty": torchlc.L1(weights) + torchlc.GroupL2(torch.arange(12) // 4), "loss": "huber"}
    data = {"covariates": X[:, :1].sin(), "scale_groups": RANK % 2, "offset": y.sin()}
    unrolled = torchlc.UnrolledLogContrast(3, **model, constraints=DATA.X[:2].T).to(X.device)
    return torchlc.solve(X, y, 0.1, **model, **data).coef, *unrolled(X, y, **data)


def batch_weights(X):
    return (torch.arange(40) % 3 != torch.arange(3)[:, None]).to(X.device)


STOPS = {
    "least squares": lambda X, y: with_gradient(X, y),
    "Huber, batched": lambda X, y: with_gradient(
        X, y, loss="huber", sample_weight=batch_weights(X), covariates=X[:, :2].sin()
    ),
    "logistic, lam_ratio": lambda X, y: with_gradient(
        X, y > 1, loss="logistic", lam_ratio=0.2, standardize=True
    ),
    "tree": lambda X, y: with_gradient(X, y, lam=0.2, penalty=TREE.penalty(), scale_groups=RANK % 2),
    "group constraints": lambda X, y: with_gradient(
        X, y, constraints=torchlc.rank_constraints(DATA.taxonomy, "phylum")
    ),
    "multinomial": lambda X, y: with_gradient(X, RANK.to(X.device) % 3, lam=0.05, loss="multinomial"),
    "Poisson": lambda X, y: with_gradient(X, y.abs(), lam=0.05, loss="poisson", offset=y.sin()),
    "Cox": survival,
    "splines": spline_recipe,
    "tree aggregation": trac_recipe,
    "loaded head": loaded_head,
    "selection": selection,
    "selection, classes": lambda X, y: selection(X, y > 1, loss="logistic"),
    "held out": held_out,
    "debias": lambda X, y: (torchlc.debias(X, y).lower, torchlc.debias(X, y, groups=RANK // 2).q_value),
    "modules": modules,
    "prox": operators,
    "findings": findings,
    "learning": learning,
    "many outcomes": many_outcomes,
    "MultiTask and Bounds": shared_and_bounded,
    "jackknife, loo and for_table": leaving_out,
    "trac": clades,
    "whole model": whole_model,
}


def visit(name, device):
    """The stop's results, which must all be on the device, brought back to the CPU."""
    results = STOPS[name](DATA.X.to(device), DATA.y.to(device))
    assert all(result.device.type == torch.device(device).type for result in results)
    return [result.detach().cpu() for result in results]
