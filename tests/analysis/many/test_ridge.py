"""The closed form that learning uses is the layer's own fit, with its gradients."""

import numpy as np
import torch
from torch.testing import assert_close

import torchlc
from torchlc.analysis.many.ridge import SharedRidge

RNG = np.random.default_rng(0)
AMOUNTS = RNG.poisson(20 * np.exp(RNG.normal(0, 2, (30, 8)))).astype(float)
FREE, UNITS = np.c_[np.ones(30), RNG.normal(size=30)], torch.arange(30) // 3
Y = np.log(AMOUNTS[:, :4] + 1) + RNG.normal(size=(30, 4))


def test_the_error_without_each_subject_is_that_of_refits_through_solve():
    ridge = SharedRidge(AMOUNTS, Y, FREE)
    ridge.slopes.data += torch.tensor([0.3, -0.2, 0.1])
    closed = ridge.error_without_each(UNITS, torch.arange(30))

    X, variances = ridge.log_shares(ridge.amounts), ridge._features(ridge.amounts)[1]
    weight, y = torch.arange(10)[:, None] != UNITS, ridge.directions.T * ridge.sizes[..., None]
    model = {
        "loss": torchlc.LeastSquares(scale=1.0),
        "penalty": torchlc.Ridge(1 / variances),
        "covariates": FREE[:, 1:],
    }
    lam = 1 / (27 * ridge.log_levels.exp()[:, None])
    fits = torchlc.solve(X, y, lam, sample_weight=weight[:, None, None], **model)
    errors = (y - fits.predict(X, FREE[:, 1:])).sum(1) * ~weight[:, None]
    refitted = errors.square().sum() / Y.size

    assert_close(closed, refitted, atol=1e-6, rtol=1e-6)
    assert_close(
        *(torch.autograd.grad(loss, list(ridge.parameters())) for loss in (closed, refitted)),
        atol=1e-6,
        rtol=1e-5,
    )


def test_held_out_terms_are_those_of_the_fits():
    ridge = SharedRidge(AMOUNTS[:24], Y[:24], FREE[:24])
    before = ridge.error_without_each(UNITS[:24], torch.arange(24))
    ridge.learn(UNITS[:24].numpy())
    assert ridge.error_without_each(UNITS[:24], torch.arange(24)) < before
    X = ridge.log_shares(AMOUNTS)
    assert_close(
        ridge.smoothers(AMOUNTS[24:]) @ ridge.directions, (X[24:] - X[:24].mean(0)) @ ridge.fits().coef.mT
    )
