"""The modules, and what is stored of them."""

import copy
import gc
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import Fit, LogContrastHead, LogContrastLayer, solve

from ..problems import normal, small, tensor

X, y = small()


def rich_layer(lam=0.1):
    penalty = (
        torchlc.L1(torch.nn.Parameter(torch.ones(12)))
        + torch.nn.Parameter(torch.tensor(0.5)) * torchlc.Ridge()
    )
    loss = torchlc.Huber(torch.nn.Parameter(torch.tensor(1.5)))
    return LogContrastLayer(
        lam, True, loss, penalty=penalty, constraints=torchlc.group_constraints([0, 1] * 6)
    )


def through_a_file(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


def test_the_layer_is_solve_and_keeps_no_state():
    layer = LogContrastLayer(0.1, loss="huber")
    first = layer(X, y).coef
    layer(X[:10], -y[:10])
    assert torch.equal(layer(X, y).coef, first) and torch.equal(first, solve(X, y, 0.1, loss="huber").coef)
    assert not list(layer.parameters())


def test_learned_lambda_stays_positive_and_starts_at_lambda_0():
    layer = LogContrastLayer(learn_lam=True)
    assert layer(X, y).lam.item() == pytest.approx(torchlc.theoretical_lambda(30, 12))
    optimiser = torch.optim.SGD(layer.parameters(), 20.0)
    layer(X, y).objective.backward()
    optimiser.step()
    assert 0 < layer(X, y).lam < 1e-3


@pytest.mark.parametrize("after_backward", [False, True])
def test_state_dict_pickle_and_deepcopy(after_backward):
    head = LogContrastHead(rich_layer())
    head.fit(X, y)
    if after_backward:
        head(X, X, y).square().sum().backward()
        assert all(parameter.grad.any() for parameter in head.parameters())
    restored = LogContrastHead(rich_layer(0.7))
    restored.load_state_dict(through_a_file(head.state_dict()))
    for twin in (restored, copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert torch.equal(twin(X), head(X)) and torch.equal(twin(X, X, -y), head(X, X, -y))


def test_a_fit_is_saved_indexed_detached_and_moved(tmp_path, device):
    fit = solve(X, y + normal(2, 3, 30), tensor(0.1).requires_grad_(), loss="huber")
    fit.save(tmp_path / "fit.pt")
    for twin in (Fit.load(tmp_path / "fit.pt"), through_a_file(fit), copy.deepcopy(fit), fit.detach()):
        assert_close(twin._tensors(), fit._tensors())
        assert not twin.coef.requires_grad
    assert torch.equal(fit[..., 1].coef, fit.coef[:, 1]) and fit[fit.converged].batch_shape == (6,)
    moved = fit[0].to(device, torch.float32)
    assert (
        moved.coef.dtype == torch.float32 and moved.coef.requires_grad and moved.outliers.dtype == torch.bool
    )


def test_the_head_keeps_only_what_fit_gave_it():
    head = LogContrastHead(lam=0.1)
    with pytest.raises(RuntimeError, match="keeps no model"):
        head(X)
    head.fit(X, y)
    head(X, X, -y)
    assert_close(head(X), solve(X, y, 0.1).predict(X))
    assert head.float()(X.float()).dtype == torch.float32


def test_changing_the_dtype(device):
    expected = rich_layer()(X, y).coef
    assert_close(
        rich_layer().double().to(device)(X.to(device), y.to(device)).coef.cpu(),
        expected,
        rtol=1e-5,
        atol=1e-6,
    )
    assert_close(rich_layer().float()(X.float(), y.float()).coef, expected.float())


@pytest.mark.parametrize("constraints", ["zero-sum", torchlc.group_constraints([0, 1, 2] * 4)])
def test_a_network_of_log_contrasts_trains_and_stays_constrained(constraints):
    data = torchlc.datasets.simulate(30, 12, depth=100)
    network = torch.nn.Sequential(
        torchlc.CLR(learn=True), torchlc.ConstrainedLinear(12, constraints=constraints)
    ).double()
    optimiser, errors = torch.optim.Adam(network.parameters(), 0.1), []
    for _ in range(30):
        optimiser.zero_grad()
        errors.append((network(data.counts)[:, 0] - data.y).square().mean())
        errors[-1].backward()
        optimiser.step()
    C = torch.ones(12, 1).double() if isinstance(constraints, str) else constraints
    assert (
        errors[-1] < errors[0] / 2
        and (network[1].weight @ C).abs().max() < 1e-12
        and network[0].pseudocount != 0.5
    )


@pytest.mark.slow
def test_memory_is_flat_over_1000_steps():
    layer = LogContrastLayer(0.2, learn_lam=True)
    optimiser, warm, counts = torch.optim.SGD(layer.parameters(), 1e-3), None, []
    for step in range(1000):
        optimiser.zero_grad()
        warm = layer(X[:20], y[:20], warm_start=warm)
        (warm.predict(X[20:]) - y[20:]).square().mean().backward()
        optimiser.step()
        if step in (99, 999):
            gc.collect()
            counts.append(sum(issubclass(type(item), torch.Tensor) for item in gc.get_objects()))
    assert counts[1] <= counts[0]


@pytest.mark.parametrize(("saved", "fresh"), [(None, 0.1), (0.1, None)])
def test_a_state_dict_says_whether_lambda_is_relative(saved, fresh):
    source, target = LogContrastLayer(saved, True), LogContrastLayer(fresh, True)
    target.load_state_dict(source.state_dict())
    assert target(X, y).lam == source(X, y).lam


def test_a_model_kept_in_inference_mode_can_be_differentiated():
    head, query = LogContrastHead(), X[0].clone().requires_grad_()
    with torch.inference_mode():
        head.fit(X, y)
    head(query).backward()
    assert_close(query.grad, head.fitted.coef)


def test_integer_counts_pass_through_a_float32_network():
    counts = torchlc.datasets.simulate(5, 12).counts
    assert torch.nn.Sequential(torchlc.CLR(), torchlc.ConstrainedLinear(12))(counts).dtype == torch.float32
    assert torchlc.CLR().float()(counts).dtype == torch.float32
