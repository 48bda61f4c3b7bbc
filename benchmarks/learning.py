"""`learn_hyperparameters` beside grids, and what helps the features that a sparse head leaves out.

python -m benchmarks.learning [--only grids features]
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import torch

import torchlc

from .predictions import split, tables
from .timing import hardware, print_row

# Beside 20 levels of L1: the ridge's weight over L1's, Huber's rho, and what replaces a zero.
GRIDS = (np.geomspace(0.01, 30, 6), np.geomspace(1.05, 3, 4), np.geomspace(0.05, 2, 4))
STARTS = (1.0, 1.345, 0.5)


def settings_of(counts, ridge, rho=None, zero=0.5):
    logs = torch.where(counts > 0, counts, zero).log()
    return {
        "X": logs - logs.mean(1, keepdim=True),
        "penalty": torchlc.L1() + ridge * torchlc.Ridge(),
        "loss": "ls" if rho is None else torchlc.Huber(rho),
    }


def by_grid(counts, y, folds, count):
    """The cross-validated error, the fit, and the values beside lambda."""
    found = []
    for values in itertools.product(*GRIDS[: count - 1]):
        model = settings_of(counts, *map(float, values))
        result = torchlc.cross_validate(y=y, folds=folds, n_lams=20, min_ratio=0.01, progress=False, **model)
        found.append((result.error.min().item(), result.fit, values))
    return min(found, key=lambda own: own[0])


def by_gradient(counts, y, folds, count):
    # Rho must stay above 1, so its excess is on the log scale.
    floors = torch.tensor([0.0, 0.0, 1.0, 0.0], dtype=torch.float64)[:count]
    logs = (floors.new_tensor([0.2, *STARTS][:count]) - floors).log().requires_grad_()

    def settings():
        lam, *values = floors + logs.exp()
        return {"lam": lam} | settings_of(counts, *values)

    X = torchlc.clr(counts)
    learned = torchlc.learn_hyperparameters(X, y, settings, [logs], folds, held_out=0, progress=False)
    return learned.error, learned.fit, (floors + logs.exp()).tolist()[1:]


def figures(method, counts, y, count, seed):
    """The cross-validated error, the test error, and the seconds."""
    test, train = split(len(y), seed)
    start = time.perf_counter()
    error, fit, values = method(counts[train], y[train], np.arange(len(train)) % 5, count)
    seconds = time.perf_counter() - start
    predicted = fit.predict(settings_of(counts[test], *map(float, values))["X"])
    return error, (predicted - y[test]).square().mean().item(), seconds


def grids(seeds):
    head = ("Grid's points", "Error of the folds", "Its range", "Test error", "Time")
    print_row("Hyperparameters", *head, header=True)
    narrow = [(counts, y) for name, counts, y in tables() if name != "Central Park"]
    for count in (2, 3, 4):
        runs = [(counts, y, count, seed) for counts, y in narrow for seed in range(seeds)]
        ratios = np.array([np.divide(figures(by_gradient, *run), figures(by_grid, *run)) for run in runs])
        error, test_error, seconds = np.exp(np.log(ratios).mean(0))
        points = 20 * np.prod([len(grid) for grid in GRIDS[: count - 1]])
        spread = f"{ratios[:, 0].min():.2f} to {ratios[:, 0].max():.2f}"
        print_row(count, points, f"{error:.3f}", spread, f"{test_error:.3f}", f"{seconds:.2f}")


def trained_error(X, y, seed, steps, uses_ridge):
    """The test error of a network of 32 features, and the share of them that a step leaves out."""
    torch.manual_seed(seed)
    test, train = split(len(y), seed)
    X = (X - X[train].mean(0)).float()
    y = ((y - y[train].mean()) / y[train].std()).float()
    encoder = torch.nn.Sequential(torchlc.ConstrainedLinear(X.shape[1], 32), torch.nn.Tanh())
    sparse = torchlc.LogContrastLayer(lam_ratio=0.2, constraints=None)
    dense = torchlc.LogContrastLayer(1.0, torchlc.LeastSquares(1.0), penalty="ridge", constraints=None)
    optimiser = torch.optim.Adam(encoder.parameters(), 0.002)
    left_out = []
    for _ in range(steps):
        support, query = np.array_split(train[torch.randperm(len(train))], 2)
        features = encoder(X)
        fit = sparse(features[support], y[support])
        left_out.append((fit.coef == 0).float().mean().item())
        prediction = fit.predict(features[query])
        if uses_ridge:
            smooth = dense(features[support], y[support]).predict(features[query])
            prediction = prediction.detach() + smooth - smooth.detach()
        optimiser.zero_grad()
        (prediction - y[query]).square().mean().backward()
        optimiser.step()
    features = encoder(X).detach()
    predicted = sparse(features[train], y[train]).predict(features[test])
    return (predicted - y[test]).square().mean().item(), np.mean(left_out or [0])


def features(seeds):
    print_row("Table", "Left out", "Untrained", "Trained", "With a ridge's gradient", header=True)
    for name, counts, y in tables():
        X = torchlc.clr(counts)
        ways = ((0, False), (60, False), (60, True))
        found = [np.mean([trained_error(X, y, seed, *way) for seed in range(seeds)], 0) for way in ways]
        print_row(name, f"{found[1][1]:.0%}", *(f"{error:.2f}" for error, _ in found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=["grids", "features"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", torchlc.DataWarning)
    print(hardware())
    torchlc.compile_kernels()
    if "grids" in given.only:
        grids(seeds=2)
    if "features" in given.only:
        features(seeds=8)


if __name__ == "__main__":
    main()
