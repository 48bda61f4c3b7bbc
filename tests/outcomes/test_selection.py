"""Model selection, inference and plots for survival times, several classes and counts."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from sklearn import metrics
from torch.testing import assert_close

import torchlc
from torchlc import plot
from torchlc.sklearn import LogContrastClassifier

from ..drawn import OUTCOMES, draw_outcome
from ..oracle import array
from ..outcome_models import OutcomeModel
from ..problems import normal

X = normal(120, 10)


def outcome(loss, signal=X[:, 2] - X[:, 7], **options):
    return draw_outcome(loss, signal, np.random.default_rng(3), **options)


@pytest.mark.parametrize("loss", OUTCOMES)
def test_every_procedure_finds_the_planted_ratio(loss):
    model = outcome(loss, n_times=20) | {"covariates": normal(120, 1, seed=5)}
    stable, path = (
        torchlc.stability_selection(X, n_subsamples=20, **model),
        torchlc.path(X, n_lams=8, **model),
    )
    cv, refit = torchlc.cross_validate(X, n_lams=8, **model), stable.refit()
    assert (
        {2, 7} <= set(stable.selected.tolist()) and len(stable.selected) <= 3 and "log(part" in refit.formula
    )
    for fit in (cv.fit, path.select("bic"), torchlc.learn_lambda(X, steps=2, n_starts=4, **model).fit):
        assert sorted(fit._sizes.topk(2).indices.tolist()) == [2, 7]
    assert torchlc.null_lambda(X, n_permutations=39, **model) < path.lams[0]
    held_out = torchlc.evaluate(
        X, procedure=lambda X, y, **model: torchlc.refit(X, y, [2, 7], **model), n_permutations=3, **model
    )
    assert held_out.score > held_out.null_scores.max()
    for result in (stable, path, cv, refit, held_out):
        assert (
            len(result.to_frame())
            and str(pickle.loads(pickle.dumps(result)))
            and "<table" in result._repr_html_()
        )
    drawn = [
        plot.coefficient_path(path),
        plot.coefficients(refit),
        *map(plot.predictions, (refit, cv, held_out)),
    ]
    assert all(ax.has_data() for ax in drawn)
    plt.close("all")


def test_cox_is_scored_by_the_grouped_deviance_and_by_harrells_c():
    y, folds = outcome("cox", n_times=20)["y"], np.arange(120) % 3
    deviance, concordance = 0.0, []
    for fold in range(3):
        train, test = folds != fold, folds == fold
        fit = torchlc.solve(X[train], y[train], 0.05, loss="cox")
        whole, own = (
            OutcomeModel(X[rows], y[rows], 0, "cox").objective_of(fit) for rows in (folds < 3, train)
        )
        deviance += 2 * (whole - own * train.mean())
        risk, time, event = array(fit.predict(X[test])), y.time[test], y.event[test]
        pairs = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
        concordance.append((risk[:, None] > risk)[pairs].mean())
    found = [
        torchlc.cross_validate(X, y, [0.05], folds, loss="cox", metric=m) for m in ("deviance", "c-index")
    ]
    assert [cv.score.item() for cv in found] == pytest.approx([deviance, np.mean(concordance)])
    dealt = torchlc.cross_validate(X, y, [0.05], loss="cox").folds.numpy()
    assert np.ptp(np.bincount(dealt, y.event)) <= 1


def test_kaplan_meier_curves_are_those_of_statsmodels():
    from statsmodels.duration.survfunc import SurvfuncRight

    y = outcome("cox", n_times=20)["y"]
    cv = torchlc.cross_validate(X, y, [0.05], loss="cox")
    low = (cv.out_of_fold <= cv.out_of_fold.quantile(0.5)).numpy()
    peer, line = SurvfuncRight(y.time[low], y.event[low]), plot.survival_curves(cv).lines[0]
    assert np.interp(peer.surv_times, *line.get_data()) == pytest.approx(peer.surv_prob)
    plt.close("all")


@pytest.mark.parametrize(
    ("loss", "name", "function"),
    [
        ("multinomial", "loss", metrics.log_loss),
        ("multinomial", "balanced-accuracy", metrics.balanced_accuracy_score),
        ("poisson", "deviance", metrics.mean_poisson_deviance),
    ],
)
def test_metrics_are_those_of_scikit_learn(loss, name, function):
    ours, theirs = (
        torchlc.cross_validate(X, lams=[0.05], metric=m, **outcome(loss)) for m in (name, function)
    )
    assert_close(ours.score, theirs.score)


def test_the_classifier_takes_several_classes():
    labels = np.array(["a", "b", "c"])[outcome("multinomial")["y"]]
    classifier = LogContrastClassifier(0.02).fit(X.numpy(), labels)
    expected = torchlc.solve(X, labels, 0.02, loss="multinomial").predict_proba(X)
    assert classifier.predict_proba(X.numpy()) == pytest.approx(array(expected))
    assert classifier.coef_.shape == (3, 10) and classifier.score(X.numpy(), labels) > 0.5


def test_debiasing_at_the_optimum_gives_the_classical_errors():
    from statsmodels.duration.hazard_regression import PHReg

    y, Z = outcome("cox")["y"], normal(120, 1, seed=5)
    columns = array(torch.cat([X[:, 1:] - X[:, :1], Z], 1))
    peer = PHReg(y.time, columns, y.event).fit()
    found = torchlc.debias(X, y, 0.0, gamma=1e-7, loss="cox", covariates=Z)
    errors = torch.cat([found.standard_error[1:], found.covariates.standard_error])
    assert array(errors) == pytest.approx(peer.bse, rel=1e-4)
    # Copies of a sample add no information, which only the groups can tell.
    rows = np.arange(480) % 120
    copied = torchlc.debias(
        X[rows], y[rows], 0.0, gamma=1e-7, loss=torchlc.Cox("breslow"), covariates=Z[rows], groups=rows
    )
    assert (copied.standard_error / found.standard_error).mean().item() == pytest.approx(1, abs=0.1)


def test_intervals_for_counts_allow_for_overdispersion():
    rng, covered = np.random.default_rng(0), []
    truth = torch.zeros(10).double().index_put([torch.tensor([2, 7])], torch.tensor([0.3, -0.3]).double())
    for _ in range(20):
        y = rng.poisson(20 * array((X @ truth).exp()) * rng.gamma(3, 1 / 3, 120))
        found = torchlc.debias(X, y, 0.5, loss="poisson")
        covered.append((found.lower < truth) & (truth < found.upper))
    assert 0.9 <= torch.stack(covered).double().mean() <= 0.99
