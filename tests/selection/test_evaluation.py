"""`evaluate`."""

import torchlc

from ..problems import normal

DATA = torchlc.datasets.simulate(80, 16, 4, outlier_share=0)
X, y = DATA.X, DATA.y


def test_evaluation_is_nested_and_tests_for_a_signal():
    def greedy(X, y):
        """It picks its two parts on y, which an estimate that is not nested would reward."""
        slopes = (X - X.mean(0)).T @ y
        return torchlc.refit(X, y, [int(slopes.argmin()), int(slopes.argmax())], rest=False)

    noise = torchlc.evaluate(normal(40, 300), normal(40, seed=1), greedy, n_permutations=19)
    signal = torchlc.evaluate(X, y, greedy, folds=2, n_permutations=19)
    assert noise.score < 0 and "No signal" in str(noise) and signal.p_value == 0.05
