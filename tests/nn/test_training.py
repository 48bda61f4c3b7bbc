"""The layer as a deep-learning engineer meets it, from default initialisation."""

import threading
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import DouglasRachford, LogContrastHead, LogContrastLayer, solve

from ..manual import blocks_of
from ..problems import CLASSIFICATION, REGRESSION, assert_gradients, normal, response_for, small, summary

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")
X, y = small(40)


def caught(job):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        job()
    return [str(warning.message) for warning in found]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.sweep
def test_the_readmes_network_trains_from_default_initialisation(seed):
    (block,) = (block for block in blocks_of("README.md") if "lam_ratio" in block)
    torch.manual_seed(seed)
    exec(block, names := {})
    assert np.mean(names["errors"][-5:]) < 0.5 * np.mean(names["errors"][:3])


@pytest.mark.parametrize("loss", REGRESSION + CLASSIFICATION)
def test_lam_ratio_is_a_differentiable_share_of_each_members_lambda_max(loss):
    response, scaled = response_for(loss, y), torch.stack([X, 1e-3 * X.flip(1)])
    tops = torch.stack([torchlc.lambda_max(design, response, loss=loss) for design in scaled])
    assert_close(solve(scaled, response, lam_ratio=0.3, loss=loss).lam, 0.3 * tops)
    assert_gradients(
        lambda X, share: summary(solve(X, response, lam_ratio=share, loss=loss)), {"X": X, "share": 0.3}
    )


def test_an_empty_training_batch_warns_once_and_a_learned_share_has_a_gradient():
    head, shared = LogContrastHead(learn_lam=True), LogContrastHead(lam_ratio=0.2, learn_lam=True)
    messages = caught(lambda: [head(X / 100, X / 100, y) for _ in range(3)])
    assert len(messages) == 1 and "lam_ratio" in messages[0]
    shared(X / 100, X / 100, y).square().sum().backward()
    assert shared.layer.logit_ratio.grad != 0 and "lam_ratio=0.2" in str(shared)


@pytest.mark.parametrize("seed", range(40))
def test_the_derivative_is_that_of_the_chosen_solution_where_relu_units_tie(seed):
    torch.manual_seed(seed)
    x, W, response = torch.randn(18, 8).double(), torch.randn(8, 32).double() / 3, torch.randn(18).double()

    def error(W):
        z = (x @ W - 1.5).relu()
        return (solve(z[:9], response[:9], 0.01).predict(z[9:]) - response[9:]).square().mean()

    assert_gradients(error, {"W": W}, rtol=1e-4, step=1e-7)


def test_a_capped_solver_warns_once_in_a_training_loop():
    layer = LogContrastLayer(0.1, True, solver=DouglasRachford(max_iter=2))
    lam, solver = torch.tensor(0.1, requires_grad=True), DouglasRachford(max_iter=2)
    for fit in (lambda k: layer(X[k:], y[k:]), lambda k: solve(X[k:], y[k:], lam, solver=solver)):
        assert len(caught(lambda fit=fit: [fit(k) for k in range(4)])) == 1


def test_sigmoid_features_are_not_taken_for_proportions():
    features = (normal(40, 200) / 10).sigmoid()
    assert not caught(lambda: solve(features, y, 0.01).predict(features))


def test_a_diverging_step_returns_the_best_point():
    lam = torch.tensor(0.3, requires_grad=True)
    with pytest.warns(torchlc.ConvergenceWarning, match="diverged"):
        learned = torchlc.learn_hyperparameters(
            X, X[:, 0] - X[:, 1] + y / 9, lambda: {"lam": lam}, [lam], learning_rate=5.0, held_out=0
        )
    assert learned.lam == pytest.approx(0.3) == lam.item()


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    threads = [threading.Thread(target=torchlc.cross_validate, args=(X, y, [0.1, 0.2])) for _ in range(4)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert warnings.filters == before
