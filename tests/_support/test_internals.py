"""Each use of PyTorch's private names, so that a new version that changes one fails here first."""

import pickle
import re
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import torchlc
from torchlc._compat.promotion import Promoting
from torchlc._compat.sharding import Unsized, is_asked_by_fsdp
from torchlc._support import internals
from torchlc._support.threads import threads_for
from torchlc.solver.dense import lu

from ..problems import normal, small


def test_no_other_module_has_a_private_call():
    private = re.compile(r"torch(\.\w+)*\._[a-zA-Z]|from torch\S* import _|_getframe")
    files = [
        file.name
        for file in Path(torchlc.__file__).parent.rglob("*.py")
        if private.search(file.read_text("utf-8"))
    ]
    assert sorted(files) == ["internals.py", "promotion.py", "sharding.py"]


def test_transforms_are_seen_and_counted():
    def look(x):
        seen.append(
            (internals.is_under_transform(), internals.is_transformed(), internals.count_transforms("Vmap"))
        )
        return x

    seen = []
    look(0), torch.func.vmap(torch.func.vmap(look))(torch.ones(1, 1))
    with forward_ad.dual_level():
        look(0)
    assert seen == [(False, False, 0), (True, True, 2), (False, True, 0)]


def test_values_are_read_under_a_transform():
    labels = torch.arange(3)
    assert torch.func.grad(lambda x: x * sum(internals.values_of(labels + 1)))(torch.ones(())) == 6


def test_a_tracer_is_seen():
    seen = []

    def look(x):
        seen.append(internals.is_recorded([x]))
        return x + 1

    look(torch.ones(1))
    make_fx(look)(torch.ones(1))
    assert seen == [False, True]


def test_below_autograd_no_graph_is_built():
    x = torch.ones(1, requires_grad=True)
    with internals.below_autograd():
        assert not (2 * x).requires_grad


def test_a_fit_is_a_container():
    X, y = small()
    assert torch.func.vmap(lambda y: torchlc.solve(X, y))(y[None]).batch_shape == (1,)


def test_small_work_takes_one_thread_and_gives_the_others_back():
    internals.thread_setter("omp_set_num_threads")(2)
    before = torch.get_num_threads()
    with threads_for(10):
        inside = torch.get_num_threads()
    after = torch.get_num_threads()
    matrices = normal(2, 160, 160)
    solution = lu(torch.linalg.solve_ex, matrices, matrices[..., 0])[0]
    internals.thread_setter("omp_set_num_threads")(1)
    assert (inside, after) == (1, before) and (solution[:, 0] - 1).abs().max() < 1e-9
    assert internals.thread_setter("no_such_function")(3) == 0


def test_the_special_tensors_are_plain_outside_their_one_case():
    empty, single = (
        torch.empty(0).as_subclass(Unsized),
        torch.ones(2).as_subclass(Promoting),
    )
    assert empty.size() != (3,) and empty.shape == (0,) and not is_asked_by_fsdp()
    assert (single @ torch.ones(2).double()).dtype == torch.float64 and type(single @ single) is torch.Tensor
    assert all(type(pickle.loads(pickle.dumps(tensor))) is torch.Tensor for tensor in (empty, single))


def test_the_compiler_is_known_by_its_module():
    torch.compile(torch.sin, backend="eager")
    assert internals.has_loaded_compiler()


def test_a_stored_optimiser_needs_its_parameter_to_stay_a_scalar():
    """If this stops raising, a parameter of shape (1,) can replace the shim for FSDP."""

    def step(parameter, state=None):
        optimiser, parameter.grad = torch.optim.Adam([parameter]), torch.ones_like(parameter)
        if state:
            optimiser.load_state_dict(state)
        optimiser.step()
        return optimiser.state_dict()

    stored = step(torchlc.LogContrastLayer(0.1, learn_lam=True).log_lam)
    with pytest.raises(RuntimeError, match="broadcast shape"):
        step(torch.nn.Parameter(torch.zeros(1)), stored)
