"""Jackknife+ intervals, and the choice of lambda by approximate leave-one-out, on five real tables.

python -m benchmarks.predictions [--repeats 40]
"""

import argparse
import warnings

import numpy as np
import torch

import torchlc
from tests import studies

from .timing import print_row

LEVEL = 0.9


def tables():
    """Each one's name, counts and response, with the parts that a tenth of the samples have."""
    found = {"COMBO": studies.combo(), "Soil": studies.soil(), "Ravel": studies.ravel()}
    found["Central Park"] = studies.central_park()
    pairs = {name: (study.counts, study.y) for name, study in found.items()}
    genera, levels, _ = studies.metabolome("Kim")
    # Kim's metabolites are logs already.
    pairs["Kim"] = (genera, levels.iloc[:, 0])
    for name, (table, y) in pairs.items():
        counts = torch.tensor(table.to_numpy(float))
        yield name, counts[:, (counts > 0).double().mean(0) >= 0.1], torch.tensor(np.asarray(y, float))


def split(n, seed):
    """The test samples, and at most 150 to train on."""
    test, train = np.split(np.random.default_rng(seed).permutation(n), [n // 4])
    return test, train[:150]


def intervals(X, y, repeats, folds):
    """The share that is held, the mean width over the least that holds 90%, and the share by the scale."""
    held = []
    widths = []
    misses = []
    by_scale = []
    for seed in range(repeats):
        test, train = split(len(y), seed)
        refits = torchlc.jackknife(X[train], y[train], folds=folds, progress=False)
        lower, upper = refits.interval(X[test], LEVEL)
        held.append((lower <= y[test]) & (y[test] <= upper))
        widths.append(upper - lower)
        misses.append((refits.predict(X[test]) - y[test]).abs())
        by_scale.append(misses[-1] <= 1.645 * refits.fit.scale)
    least = 2 * torch.cat(misses).quantile(LEVEL)
    return (
        torch.cat(held).double().mean(),
        torch.cat(widths).mean() / least,
        torch.cat(by_scale).double().mean(),
    )


def choices(X, y):
    """The exact leave-one-out error at each criterion's lambda, over the least that they may choose."""
    _, train = split(len(y), 0)
    path = torchlc.path(X[train], y[train], n_lams=20, min_ratio=0.1)
    exact = torchlc.cross_validate(X[train], y[train], path.lams, np.arange(len(train)), progress=False).error
    least = exact[path.df <= len(train) // 2].min()
    return [exact[path.lams == path.select(name).lam].item() / least for name in ("loo", "gic")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", torchlc.DataWarning)
    head = ("Jackknife+ holds", "Width", "Ten folds hold", "Width", "1.645 scales hold", '"loo"', '"gic"')
    print_row("Table", *head, header=True)
    for name, counts, y in tables():
        X = torchlc.clr(counts)
        held, width, by_scale = intervals(X, y, repeats, None)
        by_folds, their_width, _ = intervals(X, y, repeats, 10)
        cells = (f"{held:.1%}", f"{width:.2f}", f"{by_folds:.1%}", f"{their_width:.2f}", f"{by_scale:.0%}")
        print_row(name, *cells, *(f"{ratio:.2f}" for ratio in choices(X, y)))


if __name__ == "__main__":
    main()
