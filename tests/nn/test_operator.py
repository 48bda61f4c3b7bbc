"""The transforms of `torch.func` around a compiled or an exported head: right, or an error, and never 0."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchlc

from ..problems import normal, small

(X, Y), DIRECTION = small(30, 8), normal(30, 8)
QUERY, HEAD = X[:3].clone(), torchlc.LogContrastHead(lam=0.1)
TRANSFORMS = {
    "jvp": lambda f: lambda X: torch.func.jvp(f, (X,), (DIRECTION,))[1],
    "grad": lambda f: torch.func.grad(lambda X: f(X).sum()),
    "vmap": lambda f: lambda X: torch.vmap(f)(torch.stack([X, DIRECTION])),
    "jacfwd": torch.func.jacfwd,
}


def through(head):
    return lambda X: head(X[:3], X, Y)


def dual_tangent(function, X):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(X, DIRECTION))).tangent


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_compiles(name):
    transformed = TRANSFORMS[name](through(HEAD))
    assert_close(torch.compile(transformed, backend="aot_eager")(X), transformed(X))


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_follows_an_exported_head(name):
    program = torch.export.export(HEAD, (QUERY, X, Y)).module()
    assert_close(TRANSFORMS[name](through(program))(X), TRANSFORMS[name](through(HEAD))(X))


def test_dual_tensors_are_followed():
    compiled = torch.compile(lambda X: dual_tangent(through(HEAD), X), backend="eager")
    assert_close(compiled(X), dual_tangent(through(HEAD), X))
    program = torch.export.export(HEAD, (QUERY, X, Y)).module()
    assert_close(dual_tangent(through(program), X), dual_tangent(through(HEAD), X))


@pytest.mark.skipif(torch.__version__ < "2.8", reason="Its compiler has no text for a module's integers.")
def test_a_solver_of_ones_own_compiles_whole_with_dynamic_shapes():
    head = torchlc.LogContrastHead(lam=0.1, solver=torchlc.DouglasRachford(tol=1e-11, mu=1.5))
    compiled = torch.compile(head, dynamic=True, fullgraph=True, backend="aot_eager")
    assert_close(compiled(QUERY, X, Y), head(QUERY, X, Y))


def test_a_fit_that_the_operator_does_not_cover_is_refused_by_export():
    head = torchlc.LogContrastHead(lam=0.1, penalty=torchlc.L1() + torchlc.Bounds(-0.3, 0.3))
    with pytest.raises(ValueError, match="cannot be exported.*to_linear"):
        torch.export.export(head, (QUERY, X, Y), strict=False)
