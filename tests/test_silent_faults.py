"""Wrong or useless results that must not come in silence."""

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

import torchlc
from torchlc import DouglasRachford, LogContrastHead, LogContrastLayer, Survival, UnrolledLogContrast, solve

from .outcomes import draw_outcome
from .problems import normal, small, summary
from .test_training import caught

X, y = small(40)
LABELS = (y > y.median()).double()
CAPPED = {"solver": DouglasRachford(max_iter=1)}


@pytest.mark.parametrize("shape", [(50, 640), (25, 64)])
def test_a_head_that_interpolates_says_so_and_its_remedy_gives_lambda_a_gradient(shape):
    z, response = normal(16, *shape), normal(16, shape[0], seed=1)
    head = LogContrastHead(lam_ratio=0.2, learn_lam=True)
    (message,) = caught(lambda: [head(z, z, response) for _ in range(2)])
    assert "interpolate" in message and "loss=torchlc.LeastSquares(scale=1.0)" in message
    mended = LogContrastHead(lam_ratio=0.2, learn_lam=True, loss=torchlc.LeastSquares(scale=1.0))
    mended(z.flip(1), z, response).square().mean().backward()
    assert mended.layer.logit_ratio.grad.abs() > 1e-3
    assert not caught(lambda: LogContrastHead(lam_ratio=0.2)(z, z.requires_grad_(), response))


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
def test_autocast_leaves_unrolled_iterations_in_float32(loss):
    layer, response = UnrolledLogContrast(20, 0.1, loss), (LABELS if loss == "logistic" else y).float()

    def run(is_cast):
        table = X.float().requires_grad_()
        with torch.autocast("cpu", torch.bfloat16, enabled=is_cast):
            coef, _ = layer(table, response)
        return coef, torch.autograd.grad(coef.square().sum(), table)

    assert_close(run(True), run(False), rtol=0, atol=0)


@pytest.mark.parametrize("ways", [2, 5])
@pytest.mark.parametrize("lead", [(), (5,)])
def test_one_hot_labels_with_one_shot_are_one_problem(ways, lead):
    table, labels = normal(*lead, ways, 12), torch.arange(ways).roll(1).expand(*lead, -1)
    found, expected = (solve(table, given, 0.05, loss="multinomial") for given in (one_hot(labels), labels))
    assert found.coef.shape == (*lead, ways, 12)
    assert_close(found.coef, expected.coef)


def test_evaluate_reports_failures_once_with_their_count_or_raises():
    def procedure(X, y, **model):
        return solve(X, y, 0.01, **model)

    (message,) = caught(lambda: torchlc.evaluate(X, y, procedure, n_permutations=0, **CAPPED))
    # The other two fits are of the empty model, for the permutations.
    assert message.startswith("5 of 7 fits did not converge")
    with pytest.raises(torchlc.ConvergenceError):
        torchlc.evaluate(X, y, procedure, n_permutations=0, on_failure="raise", **CAPPED)


@pytest.mark.parametrize(
    "procedure",
    [
        lambda: torchlc.cross_validate(X, y, n_lams=8, solver=DouglasRachford(max_iter=3)),
        lambda: torchlc.stability_selection(X, y, 20, lam=0.1, solver=DouglasRachford(max_iter=3)),
        lambda: torchlc.evaluate(
            X, y, torchlc.cross_validate, folds=2, n_permutations=1, solver=DouglasRachford(max_iter=3)
        ),
    ],
)
def test_a_procedure_warns_once(procedure, monkeypatch):
    monkeypatch.setenv("TORCHLC_ENGINE", "torch")
    messages = caught(procedure)
    assert sum("did not converge" in message for message in messages) == 1


def test_a_layer_warns_sparingly_in_training_and_always_in_eval():
    layer = LogContrastLayer(0.01, True, **CAPPED)
    first, later = caught(lambda: [layer(X, y) for _ in range(101)])
    assert first.startswith("1 of 1 fits") and later.startswith("100 of 100 fits")
    assert len(caught(lambda: [layer.eval()(X, y) for _ in range(2)])) == 2


class Exponential(torchlc.Loss):
    outcome = "binary"

    def value(self, prediction, y):
        assert ((y == 0) | (y == 1)).all()
        return (-(2 * y - 1) * prediction).exp()


def test_an_overridden_formula_is_fitted_or_refused():
    class Boosted(torchlc.Logistic):
        value = Exponential.value

    class Renamed(torchlc.Logistic):
        pass

    assert_close(solve(X, LABELS, 0.1, loss=Boosted()).coef, solve(X, LABELS, 0.1, loss=Exponential()).coef)
    assert_close(solve(X, LABELS, 0.1, loss=Renamed()).coef, solve(X, LABELS, 0.1, loss="logistic").coef)
    for key, base in (("loss", torchlc.Poisson), ("loss", torchlc.Huber), ("penalty", torchlc.L1)):
        changed = type("Changed", (base,), {"value": Exponential.value, "__module__": __name__})
        with pytest.raises(TypeError, match="Changed.value would be ignored"):
            solve(X, LABELS, 0.1, **{key: changed()})


def test_a_loss_says_what_outcome_it_takes():
    class Counts(torchlc.Loss):
        outcome = "count"

        def value(self, prediction, y):
            assert (y >= 0).all() and not y.frac().any()
            return prediction.exp() - y * prediction

    Z, counts = normal(40, 1), (y - y.min()).round()
    for loss, response in ((Exponential(), LABELS), (Counts(), counts)):
        assert torchlc.null_lambda(X, response, loss=loss, covariates=Z, n_permutations=19) > 0
    with pytest.raises(ValueError, match="label other than 0 and 1"):
        solve(X, counts, 0.1, loss=Exponential())
    Counts.outcome = "counts"
    with pytest.raises(ValueError, match="outcome must be one of"):
        solve(X, counts, 0.1, loss=Counts())


def test_suspects_are_judged_by_their_own_groups_scale(tmp_path):
    table, site = normal(200, 6), torch.arange(200) % 2
    response = table[:, 0] - table[:, 1] + normal(200, seed=1) * torch.where(site == 0, 0.01, 10.0)
    response[4] += 1
    fit = solve(table, response, 0.01, loss="huber", scale_groups=site)
    fit.save(tmp_path / "fit.pt")
    assert fit.suspects.tolist() == [4] == torchlc.Fit.load(tmp_path / "fit.pt").suspects.tolist()


@pytest.mark.parametrize("loss", ["cox", "multinomial"])
def test_a_masked_member_leaves_the_others_gradients_unflagged(loss, either_engine):
    model = draw_outcome(loss, y, np.random.default_rng(0)) | {"lam": 0.05, "on_failure": "mask"}
    tables = torch.stack([X, X * torch.nan, X.flip(1)]).requires_grad_()
    for weight in (None, torch.tensor([[1.0], [0.0], [1.0]]).expand(3, 40)):
        (found,) = torch.autograd.grad(summary(solve(tables, sample_weight=weight, **model)[::2]), tables)
        assert_close(found, torch.autograd.grad(summary(solve(tables[::2], **model)), tables)[0])


@pytest.mark.parametrize("junk", [None, float("nan"), "padding"])
def test_junk_labels_in_rows_without_weight_are_ignored(junk):
    names, weight = [("a", "b", "c")[k % 3] for k in range(39)], torch.arange(40) < 39
    padded = np.array([*names, junk], dtype=object)
    found = solve(X, padded, 0.05, loss="multinomial", sample_weight=weight)
    assert_close(found.coef, solve(X[:39], names, 0.05, loss="multinomial").coef)
    time, event = y.exp(), torch.arange(40) % 4 > 0
    found = solve(X, Survival(time, event, strata=padded), 0.05, loss="cox", sample_weight=weight)
    assert_close(
        found.coef, solve(X[:39], Survival(time[:39], event[:39], strata=names), 0.05, loss="cox").coef
    )


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic", torchlc.Multinomial(3)], ids=str)
@pytest.mark.sweep
def test_unrolled_iterations_take_classes_a_ratio_and_weights(loss):
    response = {"ls": y, "huber": y, "logistic": LABELS}.get(loss, y.argsort().argsort() % 3)
    weights = normal(12).div(2).exp()
    exact = solve(X, response, lam_ratio=0.3, loss=loss, penalty=torchlc.L1(weights))
    with torch.no_grad():
        found = UnrolledLogContrast(800, loss=loss, lam_ratio=0.3, weights=weights)(X, response)
    assert_close(found, (exact.coef, exact.intercept), rtol=0, atol=1e-6)
    learned = UnrolledLogContrast(
        2, loss=loss, lam_ratio=0.3, learn_lam=True, weights=torch.nn.Parameter(weights)
    )
    torch.compiler.reset()
    torch.compile(learned, fullgraph=True, backend="eager")(X, response)[0].square().sum().backward()
    assert learned.logit_ratio.grad != 0 and learned.weights.grad.any()


def outweighed(loss, share):
    """A model in which the samples that make y vary have a weight of `share` each, and the others of 1."""
    response = {"cox": Survival(X[:, 0].exp(), LABELS), "multinomial": LABELS.long() * (1 + (X[:, 0] > 0))}
    weight = LABELS * share + (1 - LABELS)
    return {"y": response.get(loss, LABELS), "loss": loss, "sample_weight": weight}


@pytest.mark.parametrize("loss", ["ls", "logistic", "squared-hinge", "multinomial", "poisson", "cox"])
def test_weights_that_leave_y_all_but_constant_are_reported(loss):
    messages = caught(lambda: solve(X, lam=0.1, **outweighed(loss, 1e-12)))
    assert sum("Bring the weights closer" in message for message in messages) == 1
    assert not caught(lambda: solve(X, lam_ratio=0.3, **outweighed(loss, 1e-6)))


def test_balancing_undoes_any_weight_of_a_class():
    expected = solve(X, LABELS, 0.05, loss="logistic", class_weight="balanced").coef
    for share in (1e-20, 1e20):
        found = solve(X, lam=0.05, class_weight="balanced", **outweighed("logistic", share))
        assert_close(found.coef, expected, rtol=0, atol=1e-12)
