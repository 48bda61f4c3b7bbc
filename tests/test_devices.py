"""What would fail, or loop on the host, on a GPU."""

import inspect

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchlc
from torchlc._support.triangular import triangular_factor

from . import tour
from .devices import count_device_work, stand_in_device
from .problems import normal
from .tour import STOPS, visit

# From the documentation of `torch.use_deterministic_algorithms`: these raise on CUDA in that mode.
NONDETERMINISTIC = ("median.dim", "kthvalue", "histc", "aten.put", "scatter_reduce", "nll_loss2d", "bincount")
# On CUDA these take a batch member by member, once a matrix has more than 32 rows.
LOOPING = ("svd", "eigh", "eigvalsh", "pinv", "matrix_rank", "_qr", "lstsq")


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.looping = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(name := str(func))
        if (
            any(word in name for word in LOOPING)
            and args[0].shape[:-2].numel() > 1
            and max(args[0].shape[-2:]) > 32
        ):
            self.looping.add(name)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", STOPS)
@pytest.mark.sweep
def test_every_function_keeps_to_its_device_and_to_operators_that_suit_cuda(name):
    with Operators() as seen:
        expected = visit(name, "cpu")
    assert not seen.looping
    # bincount is deterministic without weights, which is how `project_equal` calls it.
    assert not [
        op for op in seen.names - {"aten.bincount.default"} if any(word in op for word in NONDETERMINISTIC)
    ]
    with stand_in_device() as device:
        assert_close(visit(name, device), expected, equal_nan=True)


def test_the_stand_in_refuses_what_cuda_refuses():
    with stand_in_device() as device:
        away = torch.ones(3).to(device)
        assert (away * torch.tensor(2.0)).sum().item() == 6
        for mistake in (lambda: away + torch.ones(3), lambda: torch.ones(3)[away.long()], away.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()


def test_batches_of_covariates_and_constraints_need_no_large_svd():
    Z = normal(3, 50, 1) ** torch.arange(1, 4) * torch.tensor([1, 1e-3, 1]) + normal(3, 50, 1)
    with Operators() as seen:
        torchlc.solve(normal(50, 40), normal(50, seed=1), covariates=Z, constraints=normal(3, 40, 2))
    assert not seen.looping and any("svd" in name for name in seen.names)
    assert_close(torch.linalg.svdvals(triangular_factor(Z)), torch.linalg.svdvals(Z), rtol=1e-10, atol=0)


def test_the_tour_visits_every_public_function_and_module():
    source = inspect.getsource(tour)
    # These take no tensor, or work on tables that are on the host.
    on_the_host = {"analyse", "analyse_many", "prepare", "compile_kernels", "theoretical_lambda"}
    wanted = [name for name in torchlc.__all__ if inspect.isfunction(getattr(torchlc, name))]
    names = [f"torchlc.{name}" for name in (*wanted, *torchlc.nn.__all__) if name not in on_the_host]
    assert not [name for name in (*names, *torchlc.prox.__all__) if name not in source]


class OnMps(torch.Tensor):
    device = torch.device("mps")


def test_an_mps_tensor_gets_a_message_of_torchlc():
    X, y = normal(20, 5).float().as_subclass(OnMps), normal(20)
    for call in (torchlc.solve, torchlc.LogContrastLayer(), torchlc.path, torchlc.PenaltyPrior().fit):
        with pytest.raises(TypeError, match=r"X is on Apple's MPS.*X.cpu\(\)"):
            call(X, y > 0)


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
def test_a_batch_makes_few_launches_and_synchronisations(loss, combo):
    responses = combo.y + combo.y.std() / 2 * normal(1000, 96)
    model = {"y": responses > responses.median(), "lam": 0.1} if loss == "logistic" else {"y": responses}
    solver, table = torchlc.DouglasRachford(memory=2**40, engine="torch"), combo.X.clone().requires_grad_()
    work = count_device_work(
        lambda: torchlc.solve(table, **model, loss=loss, solver=solver).coef.sum().backward()
    )
    assert work.launches <= 2000 and work.synchronisations <= 25


# By the processor's rounding, one member may need a second step of about 400 launches to be exact.
@pytest.mark.parametrize(("level", "most"), [({"lam": 0.1}, 3300), ({"lam_ratio": 0.2}, 3500)])
def test_interpolating_huber_episodes_make_few_launches_and_one_stall(level, most):
    tables, responses = normal(32, 30, 64).requires_grad_(), normal(32, 30, seed=1)
    work = count_device_work(
        lambda: (
            torchlc.solve(
                tables, responses, **level, loss="huber", solver=torchlc.DouglasRachford(engine="torch")
            )
            .coef.sum()
            .backward()
        )
    )
    assert work.launches <= most and work.stalls <= 2


def test_ties_are_broken_without_an_operator_that_cuda_loops_over():
    wide = normal(50, 40)
    responses = wide[:, :6] @ normal(6, 3, seed=1) + normal(50, 3, seed=2)
    with Operators() as seen:
        fits = torchlc.solve(
            torch.cat([wide, wide[:, :6]], -1),
            responses.T,
            0.02,
            solver=torchlc.DouglasRachford(engine="torch"),
        )
    assert not seen.looping
    assert_close(fits.coef[:, :6], fits.coef[:, 40:])
