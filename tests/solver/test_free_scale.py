"""A free scale on a wide table, which is nearly a linear program, against Clarabel."""

import pytest
import torch

import torchlc
from torchlc.solver.general import working_set

from ..oracle import assert_optimal
from ..problems import normal

X = normal(40, 720)
y = X[:, :4] @ X.new_tensor([1, -1, 1, -1]) + normal(40, seed=1)
PARTS = torch.arange(720)


@pytest.mark.parametrize("loss", ["ls", "huber"])
@pytest.mark.usefixtures("either_engine")
def test_many_constraints(loss):
    model = {"loss": loss, "constraints": torchlc.group_constraints(PARTS % 24)}
    fit = torchlc.solve(X, y, lam_ratio=0.2, **model)
    assert fit.scale == 0
    assert_optimal(fit, X, y, float(fit.lam), **model)


def test_a_tree_starts_from_an_interior_point(monkeypatch):
    starts, start = [], working_set.lifted_start
    monkeypatch.setattr(
        working_set, "lifted_start", lambda *given: starts.append(start(*given)) or starts[-1]
    )
    lineages = [[f"{size}:{part // size}" for size in (80, 16, 4, 1)] for part in range(720)]
    penalty = torchlc.Tree.from_taxonomy(lineages).penalty()
    fit = torchlc.solve(X, y, lam_ratio=0.2, penalty=penalty)
    assert any(point is not None for point in starts)
    assert_optimal(fit, X, y, float(fit.lam), penalty=penalty)


@pytest.mark.parametrize("loss", ["ls", "huber"])
def test_the_kernels_keep_fits_in_which_a_constraint_loses_its_last_part(loss):
    pytest.importorskip("numba")
    tables, responses = normal(100, 30, 200), normal(100, 30, seed=1)
    model = {"loss": loss, "constraints": torchlc.group_constraints(torch.arange(200) % 20)}
    fits = torchlc.solve(
        tables, responses, lam_ratio=0.2, solver=torchlc.DouglasRachford(engine="compiled"), **model
    )
    assert fits.route == "kernels"
    assert_optimal(fits[0], tables[0], responses[0], float(fits.lam[0]), **model)
