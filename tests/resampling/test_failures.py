"""A procedure reports the failures of its fits once."""

import pytest

import torchlc
from torchlc import DouglasRachford, solve

from ..nn.test_training import caught
from ..problems import small

X, y = small(40)
CAPPED = {"solver": DouglasRachford(max_iter=1)}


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
