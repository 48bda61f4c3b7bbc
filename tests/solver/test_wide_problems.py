"""Episodes at a network's widths: the work that they take, and the memory budget on every route."""

import tracemalloc
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchlc import L1, DouglasRachford, GroupL2, Survival, solve
from torchlc.solver.general import approach

from ..devices import count_device_work
from ..problems import normal


class Allocations(TorchDispatchMode):
    """The peak of the bytes that torch's operators and NumPy hold, and the largest factorised matrix."""

    def __init__(self):
        super().__init__()
        self.live, self.peak, self.largest_system = {}, 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if any(word in func.__name__ for word in ("cholesky", "lu_factor", "solve", "eigh", "svd", "qr")):
            self.largest_system = max(self.largest_system, min(args[0].shape[-2:]))
        given = {t.untyped_storage().data_ptr() for t in tree_leaves(args) if isinstance(t, torch.Tensor)}
        for tensor in tree_leaves(result):
            storage = tensor.untyped_storage() if isinstance(tensor, torch.Tensor) else None
            if storage is not None and storage.nbytes() > 10_000 and storage.data_ptr() not in given:
                self.live[storage.data_ptr()] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, storage.data_ptr(), None)
                self.peak = max(self.peak, sum(self.live.values()))
        return result


def measured(X, y, **model):
    solve(X[:1, :, :8], y, lam=1.0, loss=model.get("loss", "ls"), solver=model.get("solver"))
    X = X.clone().requires_grad_()
    tracemalloc.start()
    with Allocations() as seen:
        fit = solve(X, y, **model)
        fit.coef.sin().sum().backward()
    seen.peak += tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged.all() and X.grad.any()
    return seen


def response(loss, n):
    rank = torch.arange(n)
    by_loss = {"cox": Survival(rank + 1, rank % 3 > 0), "multinomial": rank % 5, "poisson": rank % 4}
    return by_loss.get(loss, normal(n, seed=1))


@pytest.mark.parametrize("loss", ["multinomial", "cox", "poisson"])
@pytest.mark.sweep
def test_a_wide_ridge_is_differentiated_on_the_samples_side(loss):
    model = {"lam": 0.05, "loss": loss, "penalty": "ridge", "solver": DouglasRachford(engine="torch")}
    assert 0 < measured(normal(2, 25, 640), response(loss, 25), **model).largest_system <= 5 * (25 + 3)


@pytest.mark.parametrize(("engine", "penalty"), [("compiled", "l1"), ("compiled", "group"), ("torch", "l1")])
@pytest.mark.slow
def test_twenty_classes_hold_nothing_like_their_square_times_the_parts(engine, penalty):
    model = {"lam_ratio": 0.2, "loss": "multinomial", "penalty": penalty}
    seen = measured(
        normal(2, 100, 640), torch.arange(100) % 20, solver=DouglasRachford(engine=engine), **model
    )
    # One member's design as K n by K p would take 205 MB.
    assert seen.peak < 60e6


def grouped_episodes(engine, count=2):
    X, solver = normal(count, 25, 640).requires_grad_(), DouglasRachford(engine=engine)
    fit = solve(X, torch.arange(25) % 5, lam=0.05, loss="multinomial", penalty="group", solver=solver)
    assert fit.converged.all()
    return fit, torch.autograd.grad(fit.coef.sin().sum(), X)[0]


@pytest.mark.slow
def test_wide_groups_of_classes_take_few_newton_steps_on_the_torch_engine():
    (fit, gradient), (compiled, compiled_gradient) = grouped_episodes("torch"), grouped_episodes("compiled")
    assert fit.n_iter.max() <= 6
    torch.testing.assert_close((fit.coef, gradient), (compiled.coef, compiled_gradient))
    assert count_device_work(lambda: grouped_episodes("torch")).synchronisations < 100


@pytest.mark.slow
def test_a_start_that_did_not_come_near_is_dropped(monkeypatch):
    monkeypatch.setattr(approach, "_MOST_STEPS", 14)
    with Allocations() as seen:
        fit, _ = grouped_episodes("torch", 1)
    assert seen.largest_system < 2 * fit.coef.count_nonzero()
    torch.testing.assert_close(fit.coef, grouped_episodes("compiled", 1)[0].coef)


ROUTES = {
    "kernels": ("multinomial", 25, 640, {"lam": 0.05, "penalty": "ridge"}),
    "support": ("ls", 60, 80, {"lam": 0.05}),
    "samples' side": ("cox", 24, 200, {"lam": 0.05, "penalty": "ridge"}),
    "classes": ("multinomial", 15, 120, {"lam": 0.05, "penalty": "ridge"}),
    "interior point": ("huber", 30, 64, {"lam": 0.02}),
    "general": ("ls", 20, 120, {"lam": 0.2, "penalty": GroupL2(torch.arange(120) // 4)}),
    "working set": ("ls", 12, 640, {"lam": 0.9, "penalty": GroupL2(torch.arange(640) // 4)}),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_the_budget_bounds_the_workspace(route):
    loss, n, p, model = ROUTES[route]
    X, budget = normal(10, n, p), 2_000_000
    solver = DouglasRachford(memory=budget, engine="compiled" if route == "kernels" else "torch")
    seen = measured(X, response(loss, n), loss=loss, solver=solver, **model)
    # Beside the workspace stand the standardised design, its gradient, and their like.
    assert seen.peak < budget + 8 * X.nbytes


def test_pieces_of_a_multinomial_batch_have_the_gradients_of_the_whole():
    def derivatives(memory):
        X, weights = normal(3, 15, 6).requires_grad_(), normal(6).exp().requires_grad_()
        solver = DouglasRachford(memory=memory, engine="torch")
        fit = solve(
            X, torch.arange(15) % 3, lam_ratio=0.3, loss="multinomial", penalty=L1(weights), solver=solver
        )
        first = torch.autograd.grad(fit.predict(X).sin().sum(), (X, weights), create_graph=True)
        return first, torch.autograd.grad(first[1].square().sum(), X)

    torch.testing.assert_close(derivatives(1), derivatives(None))
