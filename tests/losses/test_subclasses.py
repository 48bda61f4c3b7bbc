"""Subclasses of the built-in losses."""

import pytest
from torch.testing import assert_close

import torchlc
from torchlc import solve

from ..problems import normal, small

X, y = small(40)
LABELS = (y > y.median()).double()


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
