"""The samples that a fit calls outliers."""

import numpy as np
import torch

import torchlc
from torchlc import (
    solve,
)

from ...problems import normal

DATA = torchlc.datasets.simulate(80, 16, 4, outlier_share=0)
X, y = DATA.X, DATA.y


def test_only_what_clean_data_would_not_give_is_called_a_suspect():
    clean = solve(X, X @ DATA.coef + normal(100, 80), loss="huber")
    assert clean.outliers.double().mean() > 0.2 and np.mean([len(fit.suspects) > 0 for fit in clean]) <= 0.1
    spoiled = solve(X, y + 9 * (torch.arange(80) == 7) - 14 * (torch.arange(80) == 30), loss="huber")
    assert spoiled.suspects.tolist() == [30, 7]


def test_suspects_are_judged_by_their_own_groups_scale(tmp_path):
    table, site = normal(200, 6), torch.arange(200) % 2
    response = table[:, 0] - table[:, 1] + normal(200, seed=1) * torch.where(site == 0, 0.01, 10.0)
    response[4] += 1
    fit = solve(table, response, 0.01, loss="huber", scale_groups=site)
    fit.save(tmp_path / "fit.pt")
    assert fit.suspects.tolist() == [4] == torchlc.Fit.load(tmp_path / "fit.pt").suspects.tolist()
