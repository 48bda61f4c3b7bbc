"""Trees, and constraints by rank."""

import cvxpy as cp
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import LeastSquares, Tree, solve

from ..fitting.test_estimators import X, assert_solves, y
from ..oracle import array
from ..problems import assert_gradients, summary

RAGGED = [
    "k__B;p__F;c__;o__X;f__a",
    "k__B;p__F;c__;o__X;f__b",
    "k__B;p__F",
    "k__B;p__G;c__;o__X;f__a",
    "k__B;p__G;c__;o__X;f__a",
    "k__B",
]


def test_tree_of_a_ragged_taxonomy():
    tree = Tree.from_taxonomy(RAGGED)
    inner = {
        name: row.nonzero()[:, 0].tolist()
        for name, row in zip(tree.names[6:], tree.operator[6:], strict=True)
    }
    assert torch.equal(tree.operator[:6], torch.eye(6).double())
    assert inner == {"F": [0, 1, 2], "F;X": [0, 1], "G": [3, 4], "G;X": [3, 4], "a": [3, 4]}


def test_tree_of_a_parent_array():
    assert Tree.from_parents([3, 3, 4, 4, -1]).operator.tolist() == [
        [1, 0, 0],
        [0, 1, 0],
        [0, 0, 1],
        [1, 1, 0],
    ]
    with pytest.raises(ValueError, match="cycle"):
        Tree.from_parents([1, 2, 1])


def test_constraints_by_rank_follow_names():
    taxonomy = pd.Series(RAGGED, index=list("uvwxyz"))
    C = torchlc.rank_constraints(taxonomy, "phylum")
    assert C.sum().to_dict() == {"F": 3, "G": 2, "unclassified B": 1}
    table = pd.DataFrame(array(X[:, :6]), columns=list("zyxwvu"))
    assert_close(
        solve(table, y, 0.01, constraints=C).coef,
        solve(X[:, :6], y, 0.01, constraints=C.to_numpy()[::-1]).coef,
    )
    with pytest.raises(ValueError, match="another order"):
        solve(table, y, 0.01, penalty=Tree.from_taxonomy(taxonomy).penalty())


def test_tree_alpha_is_differentiable(combo):
    tree = Tree.from_taxonomy(combo.taxonomy)
    assert_gradients(
        lambda alpha: summary(solve(combo.X, combo.y, 0.15, penalty=tree.penalty(alpha))), {"alpha": 0.6}
    )
    assert_close(
        solve(combo.X, combo.y, 0.15, penalty=tree.penalty(1.0)).coef, solve(combo.X, combo.y, 0.15).coef
    )


def test_tree_aggregation(combo):
    tree = Tree.from_taxonomy(combo.taxonomy)
    model = {
        "penalty": tree.aggregate_penalty(-0.5),
        "constraints": tree.aggregate_constraints(),
        "loss": LeastSquares(1),
    }
    fit = solve(tree.aggregate(combo.X), combo.y, 2.0, **model)
    gamma, A = cp.Variable(len(tree.names)), array(tree.operator).T
    data = cp.sum_squares(array(combo.X) @ A @ gamma + cp.Variable() - array(combo.y)) / 192
    assert_solves(
        tree.leaf_coef(fit.coef), A @ gamma, data + 2 * cp.norm1(cp.multiply(A.sum(0) ** -0.5, gamma))
    )
