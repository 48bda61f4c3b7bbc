"""How often the 95% intervals of `debias` hold the truth.

python -m benchmarks.coverage [--repeats 100]
"""

import argparse

import numpy as np
import torch

import torchlc
from tests.changes import from_own_formula

from .timing import print_row

SETTINGS = [(500, 50, 0.0), (100, 50, 0.0), (100, 100, 0.0), (50, 100, 0.0), (100, 50, 0.05)]

OUTCOMES = [(loss, n, 50) for loss in ("logistic", "poisson", "cox") for n in (500, 150)]


def draw(loss, data, rng):
    """The response and the true coefficients, for a linear predictor with a standard deviation of 1."""
    if loss == "ls":
        return data.y, data.coef
    coef = data.coef / (data.X @ data.coef).std()
    eta = ((data.X - data.X.mean(0)) @ coef).numpy()
    if loss == "cox":
        time, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
        return torchlc.Survival(np.minimum(time, censoring), time < censoring), coef
    # The counts vary more than Poisson's law allows, as real ones do.
    counts = rng.poisson(5 * np.exp(eta) * rng.gamma(5, 0.2, len(eta)))
    return (counts if loss == "poisson" else rng.logistic(size=len(eta)) < eta), coef


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats = parser.parse_args().repeats
    print_row("Loss", "n", "p", "Outliers", "Active parts", "Other parts", header=True)
    for loss, n, p, share in [*(("ls", *row) for row in SETTINGS), *((*row, 0.0) for row in OUTCOMES)]:
        active, other = [], []
        for seed in range(repeats):
            data = torchlc.datasets.simulate(n, p, outlier_share=share, seed=seed)
            y, truth = draw(loss, data, np.random.default_rng(seed))
            result = torchlc.debias(data.X, y, loss=loss, progress=False)
            covered, is_tested = (result.lower <= truth) & (truth <= result.upper), result.lower.isfinite()
            active.append(covered[(truth != 0) & is_tested])
            other.append(covered[(truth == 0) & is_tested])
        print_row(
            loss,
            n,
            p,
            f"{share:.0%}",
            *(f"{torch.cat(kind).double().mean():.1%}" for kind in (active, other)),
        )
    print()
    print_row("Truth: the table's own signature", "Times", "Covered", "Answered", header=True)
    for name, strength in (
        ("mmuphin", 1),
        ("hmp2", 1),
        ("crohn", 1),
        ("crohn", 3),
        ("crohn", 7),
        ("ravel", 0.7),
        ("ravel", 1),
    ):
        covered, answered, asked = np.sum(
            [from_own_formula(name, strength, seed) for seed in range(repeats)], 0
        )
        print_row(name, strength, f"{covered / answered:.0%}" if answered else "", f"{answered / asked:.0%}")


if __name__ == "__main__":
    main()
