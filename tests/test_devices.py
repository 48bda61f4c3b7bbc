"""What would fail, or loop on the host, on a GPU."""

import inspect

import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchlc
from benchmarks import gpu_check
from torchlc._support.triangular import triangular_factor
from torchlc.exceptions import unwarned

from . import tour
from .catalogue import MODELS, fit_on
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
    is_cpu = False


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


def test_the_stand_in_rounds_as_cuda_does():
    with stand_in_device() as device:
        eight = torch.full((1,), 8.0, dtype=torch.float64).to(device)
        assert eight.log2().floor().item() == 2
        assert ((eight + 41) / 49).item() < 1


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep
def test_every_loss_penalty_and_option_gives_the_cpus_fit_and_gradients(name):
    with stand_in_device() as device:
        assert_close(fit_on(device, name), fit_on("cpu", name))


def test_procedures_on_the_host_ignore_the_default_device(tmp_path):
    counts, y = pd.DataFrame(tour.DATA.counts.numpy()).add_prefix("part"), tour.DATA.y.numpy()
    outcomes = pd.DataFrame({"a": y, "b": y[::-1], "c": y**2})

    def run(folder):
        found = torchlc.associations(counts, y)
        one = torchlc.analyse(counts, y, n_subsamples=10)
        many = torchlc.analyse_many(counts, outcomes)
        one.save(folder / "one")
        many.save(folder / "many")
        texts = [str(result) + result._repr_html_() for result in (found, one, many)]
        return texts, one.predict(counts).tolist(), many.predict_frame(counts).to_numpy().tolist()

    with unwarned():
        expected = run(tmp_path / "plain")
        with torch.device("meta"):
            assert run(tmp_path / "moved") == expected


def test_the_operators_keep_out_of_cuda_graphs():
    torchlc.LogContrastHead()
    for name in ("fit", "fit_backward", "finite"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torchlc, name).default.tags


@pytest.mark.slow
def test_the_check_of_a_gpu_passes_on_the_stand_in(capsys):
    with stand_in_device():
        gpu_check.main(["--device", "meta", "--only", "campaign", "times", "--count", "10", "--sizes", "4"])
    assert "| Not certified, or unlike the CPU | 0 |" in capsys.readouterr().out
