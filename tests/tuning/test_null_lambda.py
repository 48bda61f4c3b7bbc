"""The lambda from permutations."""

import torch

import torchlc
from torchlc import solve

from ..problems import normal

DATA = torchlc.datasets.simulate(80, 16, 4, outlier_share=0)
X, y = DATA.X, DATA.y


def test_noise_passes_null_lambda_at_its_level_also_beside_covariates_and_within_subjects():
    subject, Z = torch.arange(80) // 4, X[:, :1]
    noise = 3 * Z[:, 0] + normal(60, 20, seed=1)[:, subject] + normal(60, 80, seed=2) / 2
    shared, options = X + 2 * normal(20, 16)[subject], {"n_permutations": 9, "covariates": Z}

    def passing(responses, groups):
        lams = [
            torchlc.null_lambda(shared, y, 0.2, groups=groups, seed=k, **options)
            for k, y in enumerate(responses)
        ]
        return solve(shared, responses, lams, covariates=Z).coef.any(1).double().mean()

    # Two standard errors either side of the level.
    assert 0.1 <= passing(noise, subject) <= 0.3 and passing(noise[:10], None) > 0.5
