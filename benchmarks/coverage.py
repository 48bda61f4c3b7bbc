"""How often the 95% intervals of `debias` hold the truth.

python -m benchmarks.coverage [--repeats 100]
"""

import argparse

import torch

import torchlc

from .timing import print_row

SETTINGS = [(500, 50, 0.0), (100, 50, 0.0), (100, 100, 0.0), (50, 100, 0.0), (100, 50, 0.05)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats = parser.parse_args().repeats
    print_row("n", "p", "Outliers", "Active parts", "Other parts", header=True)
    for n, p, share in SETTINGS:
        active, other = [], []
        for seed in range(repeats):
            data = torchlc.datasets.simulate(n, p, outlier_share=share, seed=seed)
            result = torchlc.debias(data.X, data.y, progress=False)
            covered = (result.lower <= data.coef) & (data.coef <= result.upper)
            active.append(covered[data.coef != 0])
            other.append(covered[(data.coef == 0) & result.lower.isfinite()])
        print_row(
            n, p, f"{share:.0%}", *(f"{torch.cat(kind).double().mean():.1%}" for kind in (active, other))
        )


if __name__ == "__main__":
    main()
