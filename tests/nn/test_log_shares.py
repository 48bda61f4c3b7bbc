"""The floor under the shares, as a module."""

import pytest
import torch
from torch.testing import assert_close

from torchlc import LogShares

COUNTS = torch.tensor([[0, 10, 90], [30, 0, 70], [60, 0, 140]])


def test_its_formula_its_floors_and_its_gradient():
    module = LogShares.for_table(COUNTS.double(), learn=True)
    assert_close(module.floor, torch.tensor([0.3, 0.1, 0.7], dtype=torch.float64) / 3)
    logs = (COUNTS / COUNTS.sum(1, keepdim=True) + module.floor).log()
    assert_close(module(COUNTS), logs - logs.mean(1, keepdim=True))
    assert_close(module(7.0 * COUNTS.double()), module(COUNTS))
    assert [name for name, _ in module.named_parameters()] == ["log_factor"]

    def call(factor, amounts):
        return torch.func.functional_call(module, {"log_factor": factor}, amounts)

    assert torch.autograd.gradcheck(call, (module.log_factor, (COUNTS + 1.0).double().requires_grad_()))


def test_it_serves_in_a_network_that_is_saved_and_exported():
    network = torch.nn.Sequential(LogShares(0.01, learn=True), torch.nn.Linear(3, 1))
    other = torch.nn.Sequential(LogShares(0.5, learn=True), torch.nn.Linear(3, 1))
    other.load_state_dict(network.state_dict())
    assert_close(torch.export.export(other, (COUNTS,)).module()(COUNTS), network(COUNTS))
    assert network(0 * COUNTS).isfinite().all()


def test_bad_input():
    with pytest.raises(ValueError, match="negative"):
        LogShares()(-COUNTS)
    with pytest.raises(ValueError, match="at most 1"):
        LogShares(5)
    with pytest.raises(ValueError, match="must have 2 parts"):
        LogShares(torch.full((2,), 0.1))(COUNTS)
