"""The layer under PyTorch's modes and function transforms."""

import contextlib

import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchlc
from torchlc import DouglasRachford, solve
from torchlc.solver.general.splitting import Splitting

from ..losses.test_custom import LogCosh, Quantile
from ..problems import normal, small, tensor

X, y = small(14, 5)
LABELS = (y > y.median()).double()
MODELS = {
    "ls": {},
    "huber": {"loss": "huber", "covariates": normal(14, 1), "sample_weight": torch.arange(14) % 4},
    "groups": {
        "penalty": torchlc.GroupL2([0, 0, 1, 1, 1]) + torchlc.L1(),
        "scale_groups": torch.arange(14) % 2,
    },
    "tree": {
        "penalty": torchlc.Tree.from_parents([5, 5, 6, 6, 6, 7, 7, -1]).penalty(),
        "constraints": normal(5, 2),
    },
    "logistic": {"loss": "logistic", "y": LABELS},
    "cox": {"loss": "cox", "y": torchlc.Survival(y.argsort().argsort() // 2, torch.arange(14) % 3 > 0)},
    "multinomial": {"loss": "multinomial", "y": y.argsort().argsort() % 3},
    "smooth": {"loss": LogCosh(), "penalty": torchlc.GroupL2([0, 0, 1, 1, 1])},
    "custom": {"loss": Quantile(0.33), "penalty": torchlc.Ridge()},
    "tied": {
        "loss": torchlc.Blocks([torchlc.Huber(3.0)] * 2, [[1.0], [2.0]]),
        "scale_groups": torch.arange(14) % 2,
    },
}
WITH_PROX = [name for name in MODELS if name not in ("cox", "multinomial", "smooth")]
every_model = pytest.mark.parametrize("name", MODELS)
THETA = tensor([0.07, 0.1, 0.2])


def outputs(name):
    """A function of three numbers that move lam, X and y."""

    def function(theta):
        data = {
            "X": X + theta[1] * normal(14, 5, seed=1),
            "y": y + theta[2] * normal(14, seed=2),
            "lam": theta[0],
        }
        fit = solve(**data | MODELS[name])
        return torch.cat(
            [fit.coef.flatten(), fit.intercept.reshape(-1), fit.scale.reshape(-1), fit.objective[None]]
        )

    return function


@every_model
@pytest.mark.sweep
def test_first_derivatives_in_every_mode(name):
    function = outputs(name)
    assert torch.autograd.gradcheck(function, THETA.clone().requires_grad_(), check_forward_ad=True)
    expected = torch.autograd.functional.jacobian(function, THETA)
    assert_close(jacrev(function)(THETA), expected)
    assert_close(jacfwd(function)(THETA), expected)
    assert_close(grad(lambda theta: function(theta).sum())(THETA), expected.sum(0))


@every_model
@pytest.mark.sweep
def test_second_derivatives(name):
    def function(theta):
        return outputs(name)(theta).sin().sum()

    assert torch.autograd.gradgradcheck(outputs(name), THETA.clone().requires_grad_())
    expected = torch.autograd.functional.hessian(function, THETA)
    assert_close(hessian(function)(THETA), expected)
    assert_close(jacrev(jacfwd(function))(THETA), expected)
    with pytest.raises(NotImplementedError, match="forward mode twice"):
        jacfwd(jacfwd(function))(THETA)


def test_third_derivatives():
    second = jacrev(grad(lambda theta: outputs("ls")(theta).sum()))
    step = 1e-6 * tensor([1, 0, 0])
    assert_close(
        jacrev(second)(THETA)[..., 0],
        (second(THETA + step) - second(THETA - step)) / 2e-6,
        rtol=1e-5,
        atol=1e-5,
    )


@every_model
@pytest.mark.sweep
def test_vmap(name):
    function, thetas = outputs(name), THETA * tensor([[1], [0.5], [2]])
    assert_close(vmap(function)(thetas), torch.stack([function(theta) for theta in thetas]))
    gradient = grad(lambda theta: function(theta).sum())
    assert_close(vmap(gradient)(thetas), torch.stack([gradient(theta) for theta in thetas]))


def test_vmap_of_a_batch_returns_a_fit():
    weights, lams = normal(2, 14).exp(), tensor([0.05, 0.1, 0.2])
    fits = vmap(lambda w: solve(X, y, lams, loss="huber", sample_weight=w))(weights)
    assert_close(fits.coef, solve(X, y, lams, loss="huber", sample_weight=weights[:, None]).coef)


class Network(torch.nn.Module):
    def __init__(self, **model):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.eye(5) + normal(5, 5).float() / 5)
        self.layer = torchlc.LogContrastLayer(0.1, learn_lam=True, **model)

    def forward(self, X, y):
        features = (X @ self.mix).tanh()
        return (self.layer(features[:10], y[:10]).predict(features[10:]) - y[10:]).square().mean()


def value_and_gradients(network, call):
    value = call(X.float(), y.float())
    return value, torch.autograd.grad(value, list(network.parameters()))


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@pytest.mark.slow
def test_compile(backend):
    network = Network(loss="huber")
    torch.compiler.reset()
    compiled = torch.compile(network, backend=backend)
    assert_close(
        value_and_gradients(network, compiled), value_and_gradients(network, network), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("loss", ["huber", Quantile(0.33)])
@pytest.mark.parametrize("backward", ["implicit", "unroll"])
def test_activation_checkpointing(loss, backward):
    network = Network(
        loss=loss, backward=backward, solver=DouglasRachford(0, 20) if backward == "unroll" else None
    )
    wrapped = value_and_gradients(network, lambda *data: checkpoint(network, *data, use_reentrant=False))
    assert_close(wrapped, value_and_gradients(network, network))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@every_model
def test_modes_without_gradients(mode, name):
    expected = outputs(name)(THETA)
    with mode():
        found = outputs(name)(THETA.clone().requires_grad_())
    assert not found.requires_grad
    assert_close(found, expected)


def test_autocast_costs_no_precision():
    network, data = Network(), (X.float(), y.float())
    with torch.autocast("cpu", torch.bfloat16):
        prediction = solve(*data).predict(data[0])
        loss = network(*data)
    loss.backward()
    assert torch.equal(prediction, solve(*data).predict(data[0])) and network.mix.grad.isfinite().all()


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in MODELS]
    + [(name, {"backward": "unroll", "solver": DouglasRachford(0, 3)}) for name in WITH_PROX],
)
def test_no_tensor_is_made_on_the_default_device(name, options):
    def run(context):
        lam = tensor(0.05).requires_grad_()
        with context:
            fit = solve(**{"X": X, "y": y, "lam": lam} | MODELS[name] | options)
            return fit.coef, torch.autograd.grad(fit.coef.square().sum(), lam)

    assert_close(run(torch.device("meta")), run(contextlib.nullcontext()))


def test_model_selection_ignores_the_default_device():
    wide = small(14, 700)
    with torch.device("meta"):
        found = [
            solve(*wide).coef,
            torchlc.stability_selection(X, y, 5).refit().coef,
            torchlc.cross_validate(X, y, n_lams=3).fit.coef,
        ]
        found += [
            torchlc.learn_lambda(X, y, steps=2).fit.coef,
            torchlc.debias(X, y).estimate,
            torchlc.path(X, y, n_lams=3).coef,
        ]
    assert all(values.device.type == "cpu" and values.isfinite().all() for values in found)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operations.append(func)
        return func(*args, **(kwargs or {}))


def synchronises(operation):
    tags = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
    return any(tag in operation.tags for tag in tags) or any(
        word in str(operation) for word in ("item", "is_nonzero", "linalg")
    )


@pytest.mark.parametrize("name", WITH_PROX)
def test_iterations_never_synchronise(name, monkeypatch):
    recorder, run = Recorder(), Splitting.run

    def recorded(*arguments):
        with recorder:
            return run(*arguments)

    monkeypatch.setattr(Splitting, "run", recorded)
    splitting = torchlc.DouglasRachford(tol=0, max_iter=20, finish=False)
    solve(**{"X": X, "y": y, "lam": tensor([0.01, 0.3])} | MODELS[name], solver=splitting)
    assert len(recorder.operations) > 100 and not list(filter(synchronises, recorder.operations))
    with recorder, torch.inference_mode():
        bool(X[0, 0])
    assert synchronises(recorder.operations[-1])


def test_linear_algebra_is_what_cuda_offers_alike(monkeypatch):
    monkeypatch.setenv("TORCHLC_ENGINE", "torch")
    # Not lstsq: on CUDA it assumes full rank.
    allowed = (
        "cholesky_ex",
        "lu_factor_ex",
        "lu_solve",
        "solve_ex",
        "solve_triangular",
        "eigh",
        "svd",
        "qr",
        "vector_norm",
        "vecdot",
        "check_errors",
        "matrix_rank",
        "pinv",
    )
    with Recorder() as recorder:
        for name in MODELS:
            torch.autograd.grad(outputs(name)(theta := THETA.clone().requires_grad_()).sum(), theta)
    used = {str(operation) for operation in recorder.operations if "linalg" in str(operation)}
    assert used and all(any(f"linalg_{word}" in name for word in allowed) for name in used), used
