"""Learn a penalty weight for each family from past studies, and use it in new ones.

In related studies the active taxa differ, but come from the same two families. In unrelated ones they
come from anywhere, and there is nothing to learn.
"""

from functools import partial

import numpy as np
import torch
from scoring import flags, score

import torchlc

given = flags(__doc__, seeds=3)
N, N_TEST, P, N_STUDIES = 40, 200, 72, 4 if given.quick else 32
FAMILY = torch.arange(P) * 12 // P


def studies(rng, candidates):
    """X (studies, N + N_TEST, P) and y."""
    seeds = rng.integers(2**31, size=N_STUDIES)
    X = torch.stack([torchlc.datasets.simulate(N + N_TEST, P, depth=20_000, seed=seed).X for seed in seeds])
    coef = torch.zeros(N_STUDIES, P, dtype=torch.float64)
    for row in coef:
        row[rng.choice(candidates, 6, replace=False)] = torch.tensor(
            [0.5, 0.5, 0.5, -0.5, -0.5, -0.5]
        ).double()
    return X, (X @ coef[..., None])[..., 0] + torch.from_numpy(rng.normal(size=X.shape[:2]))


def held_out_error(X, y, lam, penalty, folds):
    """The cross-validated error of all studies, as one batch (..., studies, folds)."""
    held_out = folds == folds.unique()[:, None]
    fits = torchlc.solve(X[:, None], y[:, None], lam, penalty=penalty, sample_weight=~held_out)
    return ((fits.predict(X[:, None]) - y[:, None]).square() * held_out).sum(-2).mean((-2, -1))


def run(seed, related):
    rng = np.random.default_rng(seed)
    families = torch.from_numpy(rng.choice(12, 2 if related else 12, replace=False))
    candidates = torch.isin(FAMILY, families).nonzero()[:, 0].numpy()
    (X, y), (new_X, new_y) = studies(rng, candidates), studies(rng, candidates)
    X, y, folds = X[:, :N], y[:, :N], torch.arange(N) % 5

    grid = torch.logspace(-0.3, -1.3, 9, dtype=torch.float64)
    lam = grid[held_out_error(X, y, grid[:, None, None], "l1", folds).argmin()]
    log_weights = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([log_weights], 0.08)
    for _ in range(2 if given.quick else 20):
        optimiser.zero_grad()
        held_out_error(X, y, lam, torchlc.L1(log_weights.exp()[FAMILY]), folds).backward()
        optimiser.step()

    def test_error(weights):
        fits = torchlc.solve(new_X[:, :N], new_y[:, :N], lam, penalty=torchlc.L1(weights))
        return (fits.predict(new_X[:, N:]) - new_y[:, N:]).square().mean().item()

    learned = log_weights.detach().exp()[FAMILY]
    return {"One cross-validated λ": test_error(None), "A learned weight per family": test_error(learned)}


score("Related studies", partial(run, related=True), given.seeds)
score("Unrelated studies", partial(run, related=False), given.seeds)
