"""The unrolled layer as a static graph."""

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import UnrolledLogContrast, solve

from ..problems import normal, response_for, small
from .test_training import X, y
from .test_transforms import Recorder

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic", torchlc.Huber(scale=2.0)])
@pytest.mark.parametrize("shape", [(40, 12), (14, 20)])
def test_unrolled_iterations_reach_the_exact_fit(loss, shape):
    design, response = small(*shape, loss=loss)
    weight = (normal(2, shape[0]) + 1.5).relu()
    exact = solve(
        design, response, 0.15, loss=loss, penalty=torchlc.L1() + torchlc.Ridge(), sample_weight=weight
    )
    with torch.no_grad():
        found = UnrolledLogContrast(600, 0.15, loss, ridge=1.0)(
            design, response, weight, return_residual=True
        )
    assert_close(found, (exact.coef, exact.intercept, 0 * exact.intercept), rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
def test_unrolled_iterations_keep_their_dtype_and_never_synchronise(loss, dtype):
    class Dtypes(Recorder):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = super().__torch_dispatch__(func, types, args, kwargs)
            assert getattr(result, "dtype", None) != torch.float64
            return result

    layer, data = (
        UnrolledLogContrast(40, 0.1, loss, learn_lam=True),
        (X.to(dtype), response_for(loss, y).to(dtype)),
    )
    with Dtypes() as recorder:
        coef, _ = layer(*data)
        coef.square().sum().backward()
    waiting = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    assert not any(waiting & set(op.tags) or "check_errors" in str(op) for op in recorder.operations)
    assert coef.dtype == dtype and all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())
    assert_close(coef.double(), solve(X, data[1].double(), 0.1, loss=loss).coef, rtol=0, atol=0.05)


@pytest.mark.parametrize("loss", ["huber", "logistic"])
@pytest.mark.slow
def test_unrolled_iterations_compile_export_and_run_on_meta_tensors(loss):
    layer, data = (
        UnrolledLogContrast(2, 0.1, loss),
        (X.float(), response_for(loss, y).float(), torch.rand(3, 40)),
    )
    assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(*data), layer(*data))
    assert_close(torch.export.export(layer, data).module()(*data), layer(*data))
    assert layer.to("meta")(*(tensor.to("meta") for tensor in data))[0].shape == (3, 12)


def test_unrolled_iterations_do_not_overflow_in_float16():
    coef = UnrolledLogContrast(40, 0.2)(X.half(), (300 * y).half(), torch.full((40,), 3000.0))[0]
    assert_close(coef.double() / 300, solve(X, y, 0.2).coef, rtol=0, atol=0.02)
