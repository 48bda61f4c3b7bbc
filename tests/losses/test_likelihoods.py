"""Survival times, several classes and counts, against CVXPY, statsmodels and finite differences."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import Cox, Multinomial, Survival, solve

from ..campaign import run_outcome_trial
from ..drawn import OUTCOMES, draw_outcome
from ..oracle import array
from ..outcome_models import OutcomeModel
from ..problems import assert_gradients, normal, small, summary, tensor
from .test_custom import LogCosh, NegativePart

X, SIGNAL = small(40, 8)
every_outcome = pytest.mark.parametrize("loss", OUTCOMES)


def outcome(loss, seed=0, signal=SIGNAL, **options):
    return draw_outcome(loss, signal, np.random.default_rng(seed), **options)


def assert_optimal(fit, X, lam, **model):
    oracle = OutcomeModel(X, lam=lam, **model)
    assert fit.converged and abs(fit.objective - oracle.objective_of(fit)) < 1e-10
    assert oracle.objective_of(fit) <= oracle.best() + 1e-9


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.sweep
def test_a_slice_of_the_campaign(seed):
    trial = run_outcome_trial(seed)
    assert not trial.faults, trial


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("censoring", [0, 0.9])
def test_cox_with_heavy_ties_strata_late_entry_and_more_parts_than_samples(ties, censoring):
    wide, signal = small(24, 40)
    model = outcome("cox", 1, signal, censoring=censoring, n_times=3, late=True, n_strata=2)
    model |= {
        "loss": Cox(ties),
        "sample_weight": np.arange(24) % 4 + (np.arange(24) == signal.argmax().item()),
    }
    assert_optimal(solve(wide, lam=0.02, **model), wide, 0.02, **model)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_unpenalised_cox_is_statsmodels_on_additive_log_ratios(ties):
    from statsmodels.duration.hazard_regression import PHReg

    y = outcome("cox", n_times=9, late=True, n_strata=2)["y"]
    # statsmodels counts a row as at risk at its start, so no start may equal a time.
    peer = PHReg(y.time, array(X[:, 1:] - X[:, :1]), y.event, y.start, y.strata, ties=ties).fit(tol=1e-12)
    fit = solve(X, y, 0, loss=Cox(ties))
    assert_close(fit.coef[1:], tensor(peer.params), rtol=1e-7, atol=1e-8)
    assert -40 * fit.objective.item() == pytest.approx(peer.llf, rel=1e-10) and fit.intercept == 0


def test_the_baseline_is_breslows_and_gives_survival_curves():
    y = outcome("cox", n_times=9, late=True, n_strata=2)["y"]
    y = Survival(y.time, y.event, y.start, np.array(["a", "b"])[y.strata])
    fit, times = solve(X, y, 0.02, loss=Cox("breslow")), [0.5, 1.0, 4.5, 99.0]
    risk, own = array(fit.predict(X).exp()), y.strata == "b"
    steps = [(t, 1 / risk[own & (y.start < t) & (y.time >= t)].sum()) for t in y.time[own & y.event]]
    expected = tensor([sum(step for t, step in steps if t <= limit) for limit in times])
    assert_close(fit.baseline_hazard(times, "b"), expected)
    curves = fit.predict_survival(X, times, strata=y.strata)
    assert_close(curves[own], (-tensor(risk[own])[:, None] * expected).exp())
    with pytest.raises(ValueError, match="strata is missing"):
        fit.predict_survival(X, times)


@pytest.mark.parametrize("late", [False, True])
def test_cox_is_exact_for_predictors_that_span_a_thousand(late):
    y = outcome("cox", late=late, n_strata=2 * late)["y"]
    prediction = 1e6 - 25.0 * tensor(y.time.argsort().argsort()) + 30 * normal(40)
    weight = torch.full((40,), 1 / 40).double()
    expected = OutcomeModel(prediction[:, None] - 1e6, y, 0, "cox").objective(
        np.ones((1, 1)), np.zeros((1, 1))
    )
    assert Cox().total(prediction, y, weight / weight.sum()).item() == pytest.approx(expected, rel=1e-9)
    assert Cox().total(1e4 * prediction, y, weight).isfinite()


def test_cox_on_many_samples_needs_nothing_of_size_n_by_n():
    many = normal(100_000, 3)
    y = outcome("cox", signal=many[:, 0] - many[:, 1], censoring=0, n_times=500)["y"]
    assert_close(solve(many, y, 0, loss="cox").coef, tensor([1, -1, 0]) / 2**0.5, rtol=0, atol=0.02)


@every_outcome
@pytest.mark.parametrize("group", [False, True])
def test_gradients(loss, group):
    model = outcome(loss, n_times=9, late=group, n_strata=2 * group)

    def function(X, lam, weight, Z, levels, ridge):
        kind = torchlc.GroupL2(torch.arange(8) // 2, levels[:4]) if group else torchlc.L1(levels)
        options = {"penalty": kind + ridge * torchlc.Ridge(), "covariates": Z, "standardize": True}
        return summary(solve(X, lam=lam, sample_weight=weight, **model, **options))

    inputs = {"X": X, "lam": 0.02, "weight": normal(40).exp(), "Z": normal(40, 2), "levels": normal(8).exp()}
    assert_gradients(function, inputs | {"ridge": 0.3})


@every_outcome
def test_lam_ratio_has_its_gradient_and_lambda_max_is_sharp(loss):
    model = outcome(loss)
    assert_gradients(lambda X, share: summary(solve(X, lam_ratio=share, **model)), {"X": X, "share": 0.3})
    below, above = solve(X, lam=torchlc.lambda_max(X, **model) * tensor([0.9999, 1.0001]), **model)
    assert below.coef.any() and not above.coef.any()


def test_gradients_in_counts_offsets_and_soft_labels():
    counts = tensor(outcome("poisson")["y"]) + 1
    assert_gradients(
        lambda y, o: summary(solve(X, y, 0.1, loss="poisson", offset=o)), {"y": counts, "o": normal(40)}
    )
    assert_gradients(
        lambda z: summary(solve(X, z.softmax(-1), 0.02, loss="multinomial")), {"z": normal(40, 3)}
    )


@every_outcome
def test_a_batch_is_its_members_and_a_weight_of_0_removes_a_row(loss):
    model, weight, lams = outcome(loss, n_times=9), (normal(2, 40) > -0.8), tensor([0.1, 0.03])
    fits = solve(X, lam=lams[:, None], sample_weight=weight, **model)
    kept = {key: value if key == "loss" else value[weight[1].numpy()] for key, value in model.items()}
    alone = solve(X[weight[1]], lam=0.03, **kept)
    for name in ("coef", "intercept", "objective"):
        assert_close(getattr(fits[1, 1], name), getattr(alone, name))
    assert_close(fits.predict(X, offset=0)[1, 1], alone.predict(X, offset=0))
    assert_close(alone.predict(X[3], offset=0), alone.predict(X, offset=0)[3])
    warm = solve(X, lam=lams[:, None], sample_weight=weight, warm_start=fits, **model)
    assert_close(warm.coef, fits.coef)
    assert warm.n_iter.max() <= 2 and solve(X, lam=lams[:0], **model).coef.shape == (0, *alone.coef.shape)


def test_two_classes_are_the_logistic_model_split_evenly():
    labels = outcome("multinomial", n_classes=2)["y"]
    both, one = solve(X, labels, 0.03, loss="multinomial"), solve(X, labels, 0.03, loss="logistic")
    assert_close(both.coef, torch.stack([-one.coef, one.coef]) / 2)
    assert_close(both.predict_proba(X)[:, 1], one.predict_proba(X))


def test_soft_labels_groups_and_a_penalty_of_ones_own():
    soft = (2 * normal(40, 4) + X[:, :4]).softmax(-1)
    for penalty in ("group", torchlc.L1() + NegativePart()):
        fit = solve(X, soft, 0.1, loss="multinomial", penalty=penalty)
        assert_optimal(fit, X, 0.1, y=soft, loss="multinomial", penalty=penalty)
        assert penalty != "group" or set(fit.coef.count_nonzero(0).tolist()) == {0, 4}


def test_class_names_follow_the_labels_and_are_saved(tmp_path):
    codes, names = outcome("multinomial")["y"], np.array(["gut", "mouth", "skin"])
    frame = pd.DataFrame(X.numpy(), [f"s{i}" for i in range(40)])
    fit = solve(frame, pd.Series(names[codes], frame.index)[::-1], 0.03, loss="multinomial")
    assert_close(fit.coef, solve(X, codes, 0.03, loss="multinomial").coef)
    flipped = solve(X, names[codes], 0.03, loss=Multinomial(names[::-1]))
    assert_close(flipped.coef.flip(0), fit.coef)
    fit.save(tmp_path / "fit.pt")
    assert list(torchlc.Fit.load(tmp_path / "fit.pt").to_frame()) == list(names) and "mouth" in str(fit)


def test_a_fit_that_lacks_a_class_gives_it_no_probability_and_says_so():
    labels = outcome("multinomial")["y"]
    with pytest.warns(torchlc.DataWarning, match="no sample of a class"):
        fits = solve(X, labels, 0.03, loss="multinomial", sample_weight=np.stack([labels < 3, labels < 2]))
    expected = solve(X[labels < 2], labels[labels < 2], 0.03, loss="multinomial").predict_proba(X)
    assert_close(fits[1].predict_proba(X), torch.nn.functional.pad(expected, (0, 1)))
    labels[0] = 3
    with pytest.warns(torchlc.DataWarning, match="holds out all of class '3'"):
        assert torchlc.cross_validate(X, labels, [0.1], loss="multinomial").error.isfinite().all()


TIME, EVENT = np.arange(40) + 1.0, np.arange(40) % 2


@pytest.mark.parametrize(
    ("y", "model", "message"),
    [
        (Survival(TIME, 0 * EVENT), {"loss": "cox"}, "no event"),
        (Survival(TIME - 3, EVENT), {"loss": "cox"}, "time is negative"),
        (Survival(TIME, EVENT, TIME), {"loss": "cox"}, "start is at or after"),
        (Survival(TIME, EVENT + 1), {"loss": "cox"}, "R's 1 and 2"),
        (Survival(TIME[1:], EVENT), {"loss": "cox"}, "time must have shape"),
        (Survival(TIME, EVENT), {}, 'Pass loss="cox"'),
        (TIME, {"loss": "cox"}, "needs torchlc.Survival"),
        (2 * EVENT, {"loss": "multinomial"}, "no sample of class '1'"),
        (TIME % 3 + 1, {"loss": "multinomial"}, "no sample of class '0'"),
        (TIME % 3 - 1, {"loss": "multinomial"}, "labels from 0"),
        (TIME % 3 / 2, {"loss": "multinomial"}, "labels from 0"),
        (np.ones((40, 3)), {"loss": "multinomial"}, "sum to 1"),
        (0 * EVENT, {"loss": "multinomial"}, "single class"),
        (TIME - 3, {"loss": "poisson"}, "negative count"),
        (0 * TIME, {"loss": "poisson"}, "no finite optimum"),
        (TIME, {"offset": TIME[:5]}, "offset must have shape"),
        (TIME, {"loss": "poisson", "backward": "unroll"}, "has no prox"),
    ],
)
def test_bad_input(y, model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(X, y, 0.1, **model)


@every_outcome
def test_a_likelihood_without_a_finite_optimum_is_refused_or_said(loss):
    rank = (X[:, 0] - X[:, 1]).argsort().argsort()
    y = {"cox": Survival(rank + 1, rank < 30), "multinomial": rank // 14, "poisson": 3 * (rank == 39)}[loss]
    with pytest.raises(ValueError, match="no finite optimum"):
        solve(X[:, :2], y, 0, loss=loss)
    with pytest.warns(torchlc.DataWarning, match="no finite value"):
        solve(X, y, 0.1, loss=loss, covariates=rank[:, None] >= 35)


class Breslow(torchlc.Loss):
    """It couples the samples. y holds times without ties or censoring."""

    def total(self, prediction, y, weight):
        at_risk = (y[..., None, :] >= y[..., None]) * (weight * prediction.exp())[..., None, :]
        return (weight * ((at_risk.sum(-1) + (weight == 0)).log() - prediction)).sum(-1)


def test_a_smooth_loss_needs_only_its_value():
    class Counts(torchlc.Loss):
        def value(self, prediction, y):
            return prediction.exp() - y * prediction

    class Leaky(torchlc.Loss):
        def value(self, prediction, y):
            return prediction.logsumexp(-1, keepdim=True) * y - prediction * y

    counts, time, weight = 50 * outcome("poisson")["y"], outcome("cox")["y"].time, normal(2, 40) > -1
    assert_close(solve(X, counts, 5.0, loss=Counts()).coef, solve(X, counts, 5.0, loss="poisson").coef)
    model = {"lam": 0.05, "sample_weight": weight, "intercept": False}
    expected = solve(X, Survival(time, time > 0), loss="cox", **model)
    assert_close(solve(X, time, loss=Breslow(), **model).coef, expected.coef)
    assert torchlc.cross_validate(X, time, [0.05], loss=Breslow(), intercept=False).error.isfinite().all()
    assert solve(X, 1e4 + SIGNAL, 0.05, loss=LogCosh()).converged
    with pytest.raises(ValueError, match="leak held-out data"):
        solve(X, time, loss=Leaky(), **model)


def test_labels_as_numbers_gaps_and_junk_without_weight():
    labels = torch.tensor(outcome("multinomial")["y"])
    expected = solve(X[1:], labels[1:], 0.03, loss="multinomial").coef
    assert_close(solve(X[1:], labels[1:] + 5, 0.03, loss=Multinomial([7, 6, 5])).coef.flip(0), expected)
    junk = torch.stack([labels.double().index_fill(0, torch.tensor(0), value) for value in (999, torch.nan)])
    assert_close(
        solve(X, junk, 0.03, loss="multinomial", sample_weight=torch.arange(40) > 0).coef[1], expected
    )
    junk[0, 0] = 1
    assert solve(X, junk, 0.03, loss="multinomial", on_failure="mask").converged.tolist() == [True, False]
    model = outcome("poisson") | {"offset": 800.0 * (np.arange(40) == 0), "sample_weight": np.arange(40) > 0}
    assert torchlc.cross_validate(X, lams=[0.1], **model).predict(X, offset=SIGNAL).isfinite().all()


def test_survival_curves_of_a_batch_in_float32_and_with_intervals_as_strata(tmp_path):
    y, strata = outcome("cox")["y"], pd.cut(pd.Series(np.arange(40)), 2)
    fits = solve(X.float(), Survival(y.time + 1.7e9, y.event, strata=strata), [0.02, 0.1], loss="cox")
    fits.save(tmp_path / "fit.pt")
    found = torchlc.Fit.load(tmp_path / "fit.pt").predict_survival(
        X[0], 1.7e9 + np.array([0.5, 1]), strata=strata[0]
    )
    expected = solve(X, Survival(y.time, y.event, strata=strata), 0.1, loss="cox").predict_survival(
        X, [0.5, 1], strata=strata
    )
    assert_close(found[1], expected[0], rtol=1e-4, atol=1e-5)


def test_lambda_max_without_free_columns_pads_nothing_empty(monkeypatch):
    """torch 2.7 refuses a padded axis that stays empty."""
    pad = torch.constant_pad_nd

    def strict_pad(values, padding, *fill):
        padded = pad(values, padding, *fill)
        assert all(padded.shape[-(len(padding) // 2) :])
        return padded

    monkeypatch.setattr(torch, "constant_pad_nd", strict_pad)
    assert not run_outcome_trial(3).faults
