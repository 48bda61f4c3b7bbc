"""The design of several classes."""

import pytest
import torch

from torchlc.terms.classes import ClassDesign, helmert

from ..problems import normal


@pytest.mark.parametrize(("tables", "n_free"), [(1, 0), (1, 2), (3, 1)])
def test_a_class_design_is_its_kronecker_product(tables, n_free):
    table, contrasts = normal(tables, 5 + n_free, 7), helmert(4, normal(1))
    design, centring = ClassDesign(table, contrasts, 5), torch.eye(4).double() - 1 / 4
    blocks = [
        [torch.kron(centring, own[:5]), torch.kron(contrasts[0].T.contiguous(), own[5:])] for own in table
    ]
    matrix = torch.stack([torch.cat(pair) for pair in blocks])
    x, rows = normal(3, 1, matrix.shape[1], seed=1), normal(3, 1, 28, seed=2)
    assert design.shape == matrix.shape
    torch.testing.assert_close(design.dense(), matrix)
    torch.testing.assert_close(design.left_times(x[:, 0]), (x @ matrix)[:, 0])
    torch.testing.assert_close(design.right_times(rows[:, 0]), (rows @ matrix.mT)[:, 0])
