"""The exact layer as one operator: under the compiler, in an exported program, and before `opcheck`."""

import gc

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchlc
from torchlc import L1, DouglasRachford, LogContrastHead, LogContrastLayer, Ridge, Survival
from torchlc.nn import _operator
from torchlc.nn._recorded_call import RecordedCall

from ..problems import normal

pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
X, QUERY, Y = normal(3, 24, 10).float(), normal(3, 5, 10, seed=1).float(), normal(3, 24, seed=2).float()
RANK = (Y + X[..., 0] - X[..., 1]).argsort().argsort()


def parameter(*shape):
    return torch.nn.Parameter(torch.linspace(1.2, 1.6, int(np.prod(shape))).view(shape))


CASES = {
    "ls": lambda: ({"lam_ratio": 0.3}, Y, {}),
    "lambda_0": lambda: ({"loss": "huber"}, Y + 3 * (X[..., 0] - X[..., 1]), {"sample_weight": RANK % 3}),
    "settings": lambda: (
        {
            "lam": 0.1,
            "loss": torchlc.Huber(parameter(), parameter()),
            "penalty": L1(parameter(10)) + parameter() * Ridge(),
            "constraints": normal(10, 2),
            "standardize": True,
        },
        Y,
        {"covariates": X[..., :2].sin()},
    ),
    "logistic": lambda: ({"lam_ratio": 0.3, "loss": "logistic", "class_weight": "balanced"}, RANK > 8, {}),
    "hinge": lambda: ({"lam": 0.1, "loss": "huberized-hinge", "penalty": "ridge"}, RANK > 8, {}),
    "classes": lambda: ({"lam_ratio": 0.3, "loss": torchlc.Multinomial(3)}, RANK % 3, {}),
    "uncounted classes": lambda: ({"lam_ratio": 0.3, "loss": "multinomial"}, RANK % 3, {}),
    "soft labels": lambda: (
        {"lam": 0.05, "loss": "multinomial", "penalty": "group"},
        X[..., :3].softmax(-1),
        {},
    ),
    "poisson": lambda: ({"lam_ratio": 0.3, "loss": "poisson"}, RANK // 4, {"offset": Y / 3}),
    "cox": lambda: ({"lam_ratio": 0.3, "loss": "cox"}, Survival(RANK // 2 + 1, RANK % 3 > 0), {}),
}


def case(name, **more):
    options, y, data = CASES[name]()
    data |= {"query_covariates": QUERY[..., :2]} if "covariates" in data else {}
    data |= {"query_offset": QUERY[..., 0]} if "offset" in data else {}
    return LogContrastHead(**options, learn_lam=True, **more), y, data


def output_and_gradients(call, head, y, data):
    support, query = X.clone().requires_grad_(), QUERY.clone().requires_grad_()
    prediction = call(query, support, y, **data)
    return prediction, torch.autograd.grad(prediction.sin().sum(), [support, query, *head.parameters()])


def compiled(module, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, backend=backend)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep
def test_a_head_compiles_whole(name, either_engine, monkeypatch):
    if name == "uncounted classes" and torch.__version__ < "2.8":
        monkeypatch.setattr("torch._dynamo.config.capture_dynamic_output_shape_ops", True)
    head, y, data = case(name)
    found, expected = (output_and_gradients(call, head, y, data) for call in (compiled(head), head))
    assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_under_inductor():
    head, y, data = case("classes")
    found, expected = (output_and_gradients(f, head, y, data) for f in (compiled(head, "inductor"), head))
    assert_close(found, expected, rtol=1e-4, atol=1e-5)


def test_a_compiled_layer_returns_the_whole_fit():
    layer, times = LogContrastLayer(0.05, loss="cox"), CASES["cox"]()[1]
    found, expected = compiled(layer)(X, times), layer(X, times)
    assert_close(found.state_dict()["_baseline"], expected.state_dict()["_baseline"])
    assert_close(found._tensors(), expected._tensors())
    assert found.kind == "cox"


@pytest.mark.parametrize("name", ["ls", "logistic", "classes"])
@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.sweep
def test_a_head_exports_with_a_dynamic_batch(name, strict):
    (head, y, _), batch = case(name), {0: torch.export.Dim("batch")}
    program = torch.export.export(head, (QUERY, X, y), dynamic_shapes=(batch,) * 3, strict=strict)
    assert_close(program.module()(QUERY[:2], X[:2], y[:2]), head(QUERY[:2], X[:2], y[:2]))


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "torchlc":
            self.seen[func] = args
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["settings", "classes", "cox"])
@pytest.mark.sweep
def test_opcheck(name, either_engine, monkeypatch):
    for module in ("layer", "head"):
        monkeypatch.setattr(f"torchlc.nn.{module}.is_captured", lambda: True)
    head, y, data = case(name)
    with Calls() as calls:
        output_and_gradients(head, head, y, data)
    assert len(calls.seen) == 3
    for operator, arguments in calls.seen.items():
        is_forward = operator is not torch.ops.torchlc.fit_backward.default

        def fresh(tensor, is_forward=is_forward):
            return tensor.detach().requires_grad_(tensor.requires_grad and is_forward)

        torch.library.opcheck(operator, torch.utils._pytree.tree_map_only(torch.Tensor, fresh, arguments))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.sweep
def test_the_backward_pass_fits_nothing_or_else_takes_no_step(wide, either_engine, monkeypatch):
    support, solve, fits = (
        (normal(3, 24, 80) if wide else X.double()).requires_grad_(),
        RecordedCall.solve,
        [],
    )
    monkeypatch.setattr(
        RecordedCall, "solve", lambda *given: fits.append((found := solve(*given))[0]) or found
    )
    error = compiled(LogContrastLayer(0.02, loss="huber"))(support, Y).coef.square().sum()
    first = torch.autograd.grad(error, support, retain_graph=True)
    assert len(fits) == 1
    assert_close(torch.autograd.grad(error, support), first)
    assert fits[0].n_iter.all() and not fits[1].n_iter.any() and (fits[0].scale == 0).all() == wide


def test_a_forward_pass_without_a_backward_pass_leaves_nothing_behind():
    head = compiled(LogContrastHead(lam=0.1, learn_lam=True))
    head(QUERY, X, Y)
    gc.collect()
    before = len(_operator._AWAITING)
    prediction = head(QUERY, X, Y)
    assert len(_operator._AWAITING) == before + 1
    del prediction
    assert len(_operator._AWAITING) == before


def test_a_graph_still_reports_bad_input_and_failures():
    head = compiled(LogContrastHead(lam=0.1, loss="logistic"))
    with pytest.raises(ValueError, match="X holds NaN"):
        head(QUERY, X.where(X < 2, torch.nan), RANK % 2)
    with pytest.raises(ValueError, match="X_query holds NaN"):
        head(QUERY / 0, X, RANK % 2)
    with pytest.raises(ValueError, match="label other than 0 and 1"):
        head(QUERY, X, RANK % 3)
    capped = {"lam": 0.01, "solver": DouglasRachford(max_iter=1)}
    with pytest.warns(torchlc.ConvergenceWarning, match="of 3 fits did not converge"):
        compiled(LogContrastHead(**capped).eval())(QUERY, X, Y)
    with pytest.raises(torchlc.ConvergenceError):
        compiled(LogContrastHead(**capped, on_failure="raise"))(QUERY, X, Y)


def test_a_model_without_an_operator_still_compiles_with_a_break():
    head = LogContrastHead(lam=0.1, penalty=torchlc.GroupL2(torch.arange(10) // 2))
    torch.compiler.reset()
    assert_close(torch.compile(head, backend="eager")(QUERY, X, Y), head(QUERY, X, Y))
