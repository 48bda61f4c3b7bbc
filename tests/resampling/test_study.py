"""What all procedures share: names, progress, and the checks of their arguments."""

import pandas as pd
import pytest
import torch

import torchlc
from torchlc import DouglasRachford, cross_validate, path, refit, stability_selection

from ..oracle import array

DATA = torchlc.datasets.simulate(61, 16, 4, noise=1.0)
X, y = DATA.X, DATA.y
FRAME = pd.DataFrame(array(X), columns=DATA.names, index=[f"s{i}" for i in range(61)])
SERIES = pd.Series(array(y), FRAME.index)


def test_results_keep_names_and_join_by_id():
    shuffled = SERIES.sample(frac=1, random_state=0)
    stable, best = stability_selection(FRAME, shuffled, 10), DATA.names[DATA.coef.abs().argmax()]
    assert (
        torch.equal(stable.frequency, stability_selection(X, y, 10).frequency)
        and best in stable.selected_names
    )
    for result in (stable, stable.refit(), torchlc.debias(FRAME, shuffled)):
        assert best in str(result) and best in result.to_frame().index
    for result in (cross_validate(FRAME, shuffled, n_lams=5), torchlc.learn_lambda(FRAME, shuffled, steps=2)):
        assert best in str(result) and "error" in result.to_frame()
    assert path(FRAME, shuffled, n_lams=5).to_frame().shape[0] == 5


def test_long_work_shows_a_bar_and_failures_warn_once(capsys):
    with pytest.warns(torchlc.ConvergenceWarning) as caught:
        path(X, y, [0.1, 0.01, 0.02], solver=DouglasRachford(max_iter=2, memory=1), progress=True)
    assert len(caught) == 1 and "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: path(X.expand(2, *X.shape), y), "must make one problem"),
        (lambda: path(X, y, los="huber"), "los is not an argument"),
        (lambda: path(X, y, [-1.0]), "lams is negative"),
        (lambda: stability_selection(X, y, threshold=70), "threshold must be a frequency"),
        (lambda: stability_selection(X, y, penalty="ridge", rule="fixed"), "lam has no theoretical"),
        (lambda: stability_selection(X, y, penalty="ridge"), "ridge alone"),
        (lambda: cross_validate(X, y, folds=62), "folds is 62"),
        (lambda: cross_validate(X, y, folds=[0] * 61), "at least two labels"),
        (lambda: refit(FRAME, SERIES, ["nobody"]), "support names 'nobody'"),
        (lambda: refit(X, y, [16]), "support is out of range"),
        (lambda: torchlc.debias(X, y, loss="huber"), "least squares with one scale only"),
        (
            lambda: torchlc.learn_lambda(X, y > 0, loss="logistic", metric="misclassification"),
            "has no gradient",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_integer_names_are_not_taken_for_positions():
    numbered = FRAME.set_axis(range(1, 17), axis=1)
    assert refit(numbered, SERIES, numbered.columns[:3]).support.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="positions or the names"):
        refit(numbered, SERIES, [1, 2])
