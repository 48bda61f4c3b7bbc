"""The unrolled layer on one factorised table."""

import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import L1, Bounds, LeastSquares, Multinomial, UnrolledLogContrast

from ..problems import normal

MODELS = {
    "default": {},
    "fixed scale": {"loss": LeastSquares(1.0), "ridge": 0.5},
    "ratio": {"lam_ratio": 0.3, "loss": "huber"},
    "logistic": {"lam": 0.05, "loss": "logistic", "intercept": False},
    "classes": {"lam": 0.05, "loss": Multinomial(3), "penalty": "group"},
    "fused": {"penalty": L1() + L1(operator=torch.eye(12).diff(dim=0))},
    "bounds": {"penalty": L1() + Bounds(-0.3, 0.3), "constraints": normal(12, 2)},
}


def study(n):
    X = normal(n, 12)
    return X, normal(2, 3, 4, seed=1) @ X[:, :4].T + normal(2, 3, n, seed=2)


@pytest.mark.parametrize("n", [9, 30])
@pytest.mark.parametrize("name", MODELS)
def test_it_gives_its_parents_results_and_gradients(name, n):
    X, y = study(n)
    y = {"logistic": (y > 0).double(), "classes": (y > -1).long() + (y > 1)}.get(name, y)
    layer = UnrolledLogContrast(8, learn_lam=True, **MODELS[name]).double()
    layer.log_steps.data = 0.3 * normal(8)
    found = layer.for_table(X)(y, return_residual=True)
    expected = layer(X.expand(2, 3, -1, -1), y, return_residual=True)
    assert_close(found, expected)
    gradients = [
        torch.autograd.grad(own[0].square().sum(), [*layer.parameters()]) for own in (found, expected)
    ]
    assert_close(*gradients)


def test_it_reaches_the_exact_solution_and_shares_its_parameters():
    X, y = study(30)
    layer = UnrolledLogContrast(300, 0.2)
    solver = layer.for_table(X)
    assert_close(solver(y)[0], torchlc.solve(X, y, 0.2).coef, atol=1e-6, rtol=0)
    assert list(map(id, solver.parameters())) == list(map(id, layer.parameters()))
    assert solver.float()(y[0, 0])[0].dtype == torch.float32
    with pytest.raises(ValueError, match="one table"):
        layer.for_table(X[None])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["default", "fixed scale", "logistic"])
def test_it_runs_in_onnxruntime_for_any_count_of_outcomes(name):
    import onnxruntime

    X, y = (own.float() for own in study(30))
    y = (y > 0).float() if name == "logistic" else y
    solver = UnrolledLogContrast(3, **MODELS[name]).for_table(X).eval()
    program = torch.onnx.export(solver, (y[0],), dynamic_shapes=({0: "outcomes"},), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    found = session.run(None, {"y": y.flatten(0, 1).numpy()})
    assert_close(tuple(map(torch.from_numpy, found)), solver(y.flatten(0, 1)), atol=1e-4, rtol=1e-4)
