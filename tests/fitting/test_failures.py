"""Fits that fail, and what is said of them."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import DouglasRachford, solve

from ..problems import normal, summary, tensor
from .reading.test_arguments import X, spoiled, y

pytestmark = pytest.mark.usefixtures("either_engine")


def test_failure_is_flagged_with_one_warning():
    options = {"lam": tensor([0.01, 0.02, 0.03]), "solver": DouglasRachford(max_iter=1)}
    with pytest.warns(torchlc.ConvergenceWarning, match="3 of 3 fits did not converge") as caught:
        fit = solve(X, y, **options)
    assert len(caught) == 1 and not fit.converged.any() and (fit.n_iter <= 1).all()
    with pytest.raises(torchlc.ConvergenceError):
        solve(X, y, on_failure="raise", **options)
    assert not solve(X, y, on_failure="mask", **options).coef.any()


@pytest.mark.parametrize("backward", ["implicit", "unroll"])
@pytest.mark.parametrize("name", ["X", "y", "covariates", "sample_weight"])
@pytest.mark.sweep
def test_a_mask_isolates_bad_members(name, backward):
    data = {
        "X": X + normal(3, 30, 12),
        "y": y + normal(3, 30),
        "covariates": normal(3, 30, 1),
        "sample_weight": normal(3, 30).exp(),
    }
    data[name] = spoiled(data[name], (1, 4), np.nan)

    def run(members):
        lam, inputs = (
            tensor(0.5).requires_grad_(),
            {key: value[members].requires_grad_() for key, value in data.items()},
        )
        fit = solve(lam=lam, **inputs, loss="huber", on_failure="mask", backward=backward)
        total = (
            fit.predict(inputs["X"], inputs["covariates"]).square().sum()
            + fit.objective.sum()
            + fit.scale.sum()
        )
        return fit, torch.autograd.grad(total, [lam, *inputs.values()])

    (fit, (lam, *gradients)), (clean, (clean_lam, *expected)) = run([0, 1, 2]), run([0, 2])
    assert fit.converged.tolist() == [True, False, True] and summary(fit[1]) == 0
    assert_close(fit.coef[[0, 2]], clean.coef)
    assert_close(lam, clean_lam)
    for gradient, wanted in zip(gradients, expected, strict=True):
        assert_close(gradient[[0, 2]], wanted)
        assert not gradient[1].any()
