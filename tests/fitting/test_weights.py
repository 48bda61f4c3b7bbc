"""Extreme sample weights."""

import pytest
from torch.testing import assert_close

from torchlc import Survival, solve

from ..nn.test_training import caught
from ..problems import small

X, y = small(40)
LABELS = (y > y.median()).double()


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
