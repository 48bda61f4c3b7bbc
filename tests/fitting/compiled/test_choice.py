"""The choice between the engines is as documented."""

import pytest
import torch

import torchlc
from tests.problems import normal, small
from torchlc import DouglasRachford, solve
from torchlc.fitting.compiled import choice
from torchlc.fitting.reading.assembly import read_problem
from torchlc.solver.kernels.calling import loading

KERNELS, TORCH = DouglasRachford(engine="compiled"), DouglasRachford(engine="torch")
X, y = small(40, 15)


@pytest.fixture
def empty_cache(monkeypatch):
    """As on a new machine, where a compilation then gives the kernels that this process has."""
    torchlc.compile_kernels()
    (function,) = loading._loaded
    monkeypatch.setenv("TORCHLC_ENGINE", "auto")
    monkeypatch.setattr(loading, "_loaded", [])
    monkeypatch.setattr(choice, "_work_done", [0])
    monkeypatch.setattr(loading.cache, "may_hold_code", lambda: False)
    monkeypatch.setattr(
        loading.cache,
        "compile_and_save",
        lambda *given: given[-1](True) or getattr(function, given[0].__name__),
    )


def test_a_small_job_does_not_compile(empty_cache, capsys):
    assert torchlc.cross_validate(X, y).fit.route != "kernels"
    assert not loading._loaded and not capsys.readouterr().err


def test_a_long_loop_comes_to_compile_and_says_so_once(empty_cache, capsys):
    problem = read_problem(X, y, 0.1)
    assert 500 < next(step for step in range(10_000) if choice.takes_kernels(problem, "auto")) < 5000
    assert [solve(X, y).route for _ in range(2)] == ["kernels"] * 2
    assert capsys.readouterr().err.count("compiling the kernels") == 1


def test_a_large_batch_compiles_at_once(empty_cache):
    assert choice.takes_kernels(read_problem(normal(500, 500), normal(10_000, 500), 0.1), "auto")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"loss": "squared-hinge", "y": y > 0}, "the loss SquaredHinge"),
        ({"penalty": torchlc.GroupL2.overlapping([range(9), range(6, 15)], 15)}, "no operator"),
        (
            {"penalty": torchlc.GroupL2(torch.arange(15) // 3) + torchlc.GroupL2(torch.arange(15) // 5)},
            "one set of disjoint",
        ),
        ({"backward": "unroll"}, "plain iterations"),
    ],
)
def test_compiled_raises_where_auto_takes_torch(change, reason):
    arguments = {"X": X, "y": y, "lam": 0.1} | change
    with pytest.raises(ValueError, match=f'engine is "compiled".*{reason}'):
        solve(**arguments, solver=KERNELS)
    assert solve(**arguments, solver=DouglasRachford(1e-6, engine="auto")).converged


def test_the_variable_sets_the_default_and_an_argument_overrides_it(monkeypatch):
    monkeypatch.delenv("TORCHLC_ENGINE", raising=False)
    assert DouglasRachford().engine == "auto"
    monkeypatch.setenv("TORCHLC_ENGINE", "torch")
    assert DouglasRachford().engine == "torch" and DouglasRachford(engine="auto").engine == "auto"
    monkeypatch.setenv("TORCHLC_ENGINE", "numba")
    with pytest.raises(ValueError, match="TORCHLC_ENGINE must be one of 'auto', 'compiled', 'torch'"):
        solve(X, y)
    with pytest.raises(ValueError, match="engine must be one of"):
        DouglasRachford(engine="fast")


def test_if_numba_fails_auto_warns_once_and_compiled_raises(monkeypatch):
    torchlc.compile_kernels()

    def fail(*_):
        raise OSError("libLLVM is missing")

    monkeypatch.setattr(loading.cache, "load", fail)
    monkeypatch.setattr(loading, "_loaded", [])
    monkeypatch.setattr(choice, "_failures", [])
    auto = DouglasRachford(engine="auto")
    with pytest.warns(RuntimeWarning, match="numba failed .*libLLVM is missing") as caught:
        fits = [solve(X, y, solver=auto) for _ in range(2)]
    assert len(caught) == 1 and torch.equal(fits[1].coef, solve(X, y, solver=TORCH).coef)
    with pytest.raises(RuntimeError, match='engine is "compiled", but numba failed'):
        solve(X, y, solver=KERNELS)


def test_without_numba_compiled_names_the_install_command(monkeypatch):
    monkeypatch.setattr(choice, "_has_numba", lambda: False)
    with pytest.raises(ImportError, match="pip install numba"):
        torchlc.compile_kernels()
