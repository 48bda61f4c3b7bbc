"""Gradients beside a masked member."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchlc import solve

from ...drawn import draw_outcome
from ...problems import small, summary

X, y = small(40)


@pytest.mark.parametrize("loss", ["cox", "multinomial"])
def test_a_masked_member_leaves_the_others_gradients_unflagged(loss, either_engine):
    model = draw_outcome(loss, y, np.random.default_rng(0)) | {"lam": 0.05, "on_failure": "mask"}
    tables = torch.stack([X, X * torch.nan, X.flip(1)]).requires_grad_()
    for weight in (None, torch.tensor([[1.0], [0.0], [1.0]]).expand(3, 40)):
        (found,) = torch.autograd.grad(summary(solve(tables, sample_weight=weight, **model)[::2]), tables)
        assert_close(found, torch.autograd.grad(summary(solve(tables[::2], **model)), tables)[0])
