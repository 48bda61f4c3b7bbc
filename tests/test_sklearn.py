import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import torchlc
from torchlc.sklearn import LogContrastClassifier, LogContrastRegressor, LogRatioTransformer

DATA = torchlc.datasets.simulate(80, 20, 4, outlier_share=0)
COUNTS, X, y = pd.DataFrame(DATA.counts.numpy(), columns=DATA.names), DATA.X.numpy(), DATA.y.numpy()
LABELS = np.where(y > np.median(y), "ill", "well")


# scikit-learn's test data are not log-ratios, and it skips the array API unless SciPy is told to use it.
@pytest.mark.filterwarnings("ignore::torchlc.DataWarning", "ignore:Skipping check check_array_api")
@pytest.mark.parametrize(
    "estimator",
    [
        LogContrastRegressor(),
        LogContrastRegressor(0.05, loss="huber", constraints=None),
        LogContrastRegressor("cv"),
        LogContrastRegressor("learned"),
        LogContrastRegressor(0.05, loss="poisson"),
        LogContrastClassifier(),
        LogContrastClassifier("prior"),
        LogContrastClassifier("sparse-prior"),
        LogContrastClassifier(0.01, loss="squared-hinge", constraints=None),
    ],
    ids=str,
)
@pytest.mark.sweep
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    failed = {r["check_name"]: str(r["exception"]) for r in results if r["status"] == "failed"}
    if estimator.loss == "poisson":
        # This check ignores the tag positive_only, so its y must be refused.
        assert "negative count" in failed.pop("check_regressor_multioutput")
    assert failed == {}


def test_counts_of_several_outcomes_are_fitted_one_by_one():
    counts = np.random.default_rng(0).poisson(5, (len(X), 2))
    model = LogContrastRegressor(0.05, loss="poisson")
    together = model.fit(X, counts).predict(X)
    for k in range(2):
        np.testing.assert_allclose(together[:, k], model.fit(X, counts[:, k]).predict(X))


def test_each_way_to_choose_lambda():
    expected = {
        0.1: torchlc.solve(X, y, 0.1),
        "theoretical": torchlc.solve(X, y),
        "cv": torchlc.cross_validate(X, y).fit,
        "learned": torchlc.learn_lambda(X, y).fit,
    }
    for lam, fit in expected.items():
        model = LogContrastRegressor(lam).fit(X, y)
        assert model.lam_ == pytest.approx(fit.lam.item())
        np.testing.assert_allclose(model.predict(X), fit.predict(X))


def test_the_classifier_keeps_its_labels():
    model, fit = (
        LogContrastClassifier(0.02).fit(X, LABELS),
        torchlc.solve(X, LABELS == "well", 0.02, loss="logistic"),
    )
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], fit.predict_proba(X))
    assert model.score(X, LABELS) > 0.85 and not hasattr(
        LogContrastClassifier(loss="squared-hinge"), "predict_proba"
    )


@pytest.mark.parametrize(
    ("model", "target"), [(LogContrastRegressor(), y), (LogContrastClassifier(), LABELS)]
)
def test_pipeline_and_grid_search(model, target):
    pipeline = make_pipeline(LogRatioTransformer(min_prevalence=0.2), model).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {f"{pipeline.steps[1][0]}__lam": [0.03, 5.0]}, error_score="raise")
    best = search.fit(COUNTS, target).best_estimator_
    assert best[-1].lam == 0.03 and search.best_score_ > 0.75
    assert set(best[-1].fit_.names) <= set(COUNTS.columns)
    np.testing.assert_array_equal(search.predict(COUNTS[COUNTS.columns[::-1]]), search.predict(COUNTS))


def test_splitters_and_ids():
    groups = np.arange(80) // 4
    model = LogContrastRegressor("cv", cv=GroupKFold(4)).fit(X, y, groups=groups)
    assert (model.selection_.folds.view(20, 4).diff() == 0).all()
    with pytest.raises(ValueError, match="hold out each sample once"):
        LogContrastRegressor("cv", cv=ShuffleSplit()).fit(X, y)
    with pytest.raises(ValueError, match="another order"):
        LogContrastRegressor().fit(pd.DataFrame(X), pd.Series(y)[::-1])


def test_a_pipeline_keeps_ids_and_names():
    C = torchlc.group_constraints(pd.Series(np.arange(20) // 7, DATA.names))[::-1]
    pipeline = make_pipeline(LogRatioTransformer(), LogContrastRegressor(constraints=C))
    expected = torchlc.solve(torchlc.prepare(COUNTS), y, constraints=C).coef
    np.testing.assert_allclose(pipeline.fit(COUNTS, y)[-1].coef_, expected, atol=1e-12)
    with pytest.raises(ValueError, match="y has X's sample ids in another order"):
        pipeline.fit(COUNTS, pd.Series(y)[::-1])
    with pytest.raises(ValueError, match="sample_weight has X's sample ids"):
        pipeline.fit(COUNTS, y, logcontrastregressor__sample_weight=pd.Series(np.ones(80))[::-1])


def test_a_random_state_seeds_the_folds():
    data = torchlc.datasets.simulate(40, 8, 2)
    found = [
        LogContrastRegressor("cv", random_state=np.random.RandomState(seed))
        .fit(data.X.numpy(), data.y.numpy())
        .lam_
        for seed in (1, 1, 2)
    ]
    assert found[0] == found[1] != found[2]


def test_scikit_learns_names_and_folds():
    counts = np.c_[np.zeros(20), np.random.default_rng(0).poisson(9, (20, 3)) + 1]
    transformer = LogRatioTransformer().fit(counts)
    assert list(transformer.get_feature_names_out(list("abcd"))) == list("bcd")
    with pytest.raises(ValueError, match="input_features should have length"):
        transformer.get_feature_names_out(["a"])
    labels = np.arange(20) < 5
    folds = LogContrastClassifier(cv=None).fit(transformer.transform(counts), labels).selection_.folds
    assert sorted(folds[labels].tolist()) == list(range(5))


def test_many_outcomes_with_gaps_are_scored_and_keep_their_names():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(50, 6))
    outcomes = pd.DataFrame(table[:, :2] - table[:, 2:4] + rng.normal(size=(50, 2)), columns=["a", "b"])
    outcomes.loc[::4, "b"] = np.nan
    model = LogContrastRegressor("cv").fit(table, outcomes)
    assert model.selection_["b"].lam == model.lam_[1]
    unexplained = ((outcomes - model.predict(table)) ** 2).mean() / outcomes.var(ddof=0)
    assert model.score(table, outcomes) == pytest.approx(1 - unexplained.mean())
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        model.fit(table[1:], outcomes)
