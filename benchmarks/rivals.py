"""The peers, each set up for torchlc's problem with centred data, a zero sum and no intercept."""

import warnings
from collections.abc import Callable

import cvxpy as cp
import moreau
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import torchlc
from tests import oracle

# c-lasso 1.0.11 predates NumPy 2.
np.infty = np.inf
from classo import compact_func  # noqa: E402

Layer = Callable[[Tensor, Tensor, Tensor], Tensor]
_CLASSO = {"ls": ("R3", np.sqrt(2), 0.5), "huber": ("R4", 2.0, 1.0)}


def classo_fit(X: np.ndarray, y: np.ndarray, lam: float | np.ndarray, loss: str) -> np.ndarray:
    """c-lasso's path algorithm, at one lambda or along several."""
    (n, p), (kind, factor, share) = X.shape, _CLASSO[loss]
    options = {"typ": kind, "meth": "Path-Alg", "true_lam": True, "e": share * n, "rho": 1.345}
    data = (X, np.ones((1, p)), y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if np.ndim(lam):
            return np.array(compact_func.pathlasso(data, lambdas=list(factor * n * lam), **options)[0])
        return compact_func.Classo(data, factor * n * lam, **options)[0]


def cvxpy_layers(n: int, p: int, loss: str, penalty: torchlc.Penalty | None = None) -> dict[str, Layer]:
    """cvxpylayers with each back end, as ``layer(X, y, lam) -> coef``.

    For classification, the caller folds the labels' signs into X, and y is ignored.
    """
    X, y, lam, b = cp.Parameter((n, p)), cp.Parameter(n), cp.Parameter(nonneg=True), cp.Variable(p)
    is_regression = loss in ("ls", "huber")
    rows, labels = (X @ b - y, np.zeros(n)) if is_regression else (X @ b, np.ones(n))
    data = oracle.loss_expression(oracle.LOSSES[loss](), rows, labels, np.full(n, 1 / n))
    size = cp.norm1(b) if penalty is None else oracle.penalty_expression(penalty, b)
    problem = cp.Problem(cp.Minimize(data + lam * size), [cp.sum(b) == 0])
    parameters = [X, y, lam] if is_regression else [X, lam]

    def build(**options: object) -> Layer:
        layer = CvxpyLayer(problem, parameters=parameters, variables=[b], **options)
        return lambda X, y, lam: layer(*((X, y, lam) if is_regression else (X, lam)))[0]

    # Moreau's own choice for quadratic programs, an active set, is slower and often wrong here.
    # diffcp's default derivative is an iterative solve that stops far from the answer.
    return {
        "Moreau": build(solver="MOREAU", solver_args={"solver": moreau.SolverType.IPM}),
        "diffcp": build(solver="DIFFCP", solver_args={"mode": "dense", "solve_method": "Clarabel"}),
    }


def with_gradients(layer: Layer, *inputs: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The coefficients, and the gradient of their sum of squares in X, y and lam."""
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    coef = layer(*leaves)
    coef.square().sum().backward()
    return coef.detach().cpu(), [
        torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in leaves
    ]
