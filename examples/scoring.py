"""What the examples share: their flags, saving a picture, and a table of test errors over seeds."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np


def flags(description: str | None, seeds: int | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for any plot")
    given = parser.parse_args()
    if seeds and given.quick:
        given.seeds = 2
    return given


def save(figure, given: argparse.Namespace, name: str) -> None:
    given.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.output / f"{name}.png", dpi=100)


def score(title: str, run: Callable[[int], dict[str, float]], seeds: int) -> None:
    """Print each method's mean test error, and its paired difference from the first method's."""
    runs = [run(seed) for seed in range(seeds)]
    errors = np.array([list(result.values()) for result in runs]).T
    print(f"\n| {title} | Test error | Difference from the first, ± standard error |\n| --- | --- | --- |")
    for method, own, change in zip(runs[0], errors, errors - errors[0], strict=True):
        difference = f"{change.mean():+.3f} ± {change.std(ddof=1) / seeds**0.5:.3f}" if change.any() else ""
        print(f"| {method} | {own.mean():.3f} | {difference} |")
