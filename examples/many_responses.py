"""Fit 10,000 responses, such as metabolites, to one table in one call."""

import time

import numpy as np
import torch
from scoring import flags, score

import torchlc

given = flags(__doc__, seeds=3)
COUNT, N, P = 100 if given.quick else 10_000, 100, 60


def run(seed):
    rng = np.random.default_rng(seed)
    X = torchlc.datasets.simulate(2 * N, P, depth=20_000, seed=seed).X
    coef = torch.from_numpy(rng.permuted(np.tile([1.0, 0.5, -0.5, -1] + [0] * (P - 4), (COUNT, 1)), axis=1))
    Y = coef @ X.T + torch.from_numpy(rng.normal(size=(COUNT, 2 * N)))

    start = time.perf_counter()
    fits = torchlc.solve(X[:N], Y[:, :N])
    together = time.perf_counter() - start
    for y in Y[:100]:
        torchlc.solve(X[:N], y[:N])
    one_by_one = (time.perf_counter() - start - together) * COUNT / 100
    print(
        f"Seed {seed}: {int(fits.converged.sum()):,} of {COUNT:,} certified in {together:.2f} s, "
        f"{one_by_one / together:.0f} times as fast as a loop; "
        f"{(fits.coef[coef != 0] != 0).double().mean():.1%} of the true parts found"
    )
    predictions = {
        "Each response's mean": Y[:, :N].mean(-1, keepdim=True),
        "Batch fit at λ₀": fits.predict(X[N:]),
        "The true coefficients": coef @ X[N:].T,
    }
    return {name: (predicted - Y[:, N:]).square().mean().item() for name, predicted in predictions.items()}


score(f"{COUNT:,} responses", run, given.seeds)
