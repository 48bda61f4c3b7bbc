"""A seeded campaign of hard problems, each at default settings on both engines, and checked against Clarabel.

python -m benchmarks.robustness [--count 26000] [--first 0] [--workers 2]
"""

import argparse
import re
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch

import torchlc
from tests.campaign import Trial, run_any_trial

from .timing import hardware, print_row


def start_worker() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def n_parts(trial: Trial) -> int:
    return int(re.findall(r"\d+x(\d+)", trial.description)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=26_000, help="the kernels cover over half")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    torchlc.compile_kernels()
    trials: list[Trial] = []
    with ProcessPoolExecutor(arguments.workers, get_context("spawn"), start_worker) as pool:
        for trial in pool.map(
            run_any_trial, range(arguments.first, arguments.first + arguments.count), chunksize=10
        ):
            trials.append(trial)
            if len(trials) % 1000 == 0:
                print(f"{len(trials):,} done", file=sys.stderr, flush=True)
            if trial.faults:
                print(trial, flush=True)
    faults, iterations = (
        Counter(fault for trial in trials for fault in trial.faults),
        sorted(t.n_iter for t in trials),
    )
    print(hardware())
    by_engine = [trials, [trial for trial in trials if trial.has_kernels]]
    print_row("", "Torch engine", "Kernels", header=True)
    counts = {
        "Problems": lambda trial: True,
        "With a scale of 0": lambda trial: trial.has_zero_scale,
        "In float32": lambda trial: trial.is_float32,
        "With over 600 parts": lambda trial: n_parts(trial) > 600,
        "Gradient checked against differences": lambda trial: trial.has_checked_gradient,
    }
    for name, is_counted in counts.items():
        print_row(name, *(sum(map(is_counted, own)) for own in by_engine))
    for fault in Trial.FAULTS:
        print_row(fault[0].upper() + fault[1:], faults["torch", fault], faults["compiled", fault])
    print_row(
        "Worst relative excess over Clarabel's objective, float64",
        f"{max(t.excess for t in trials if not t.is_float32):.0e}",
    )
    print_row(
        "Iterations: median, 99%, most",
        ", ".join(str(iterations[int(q * (len(trials) - 1))]) for q in (0.5, 0.99, 1)),
    )


if __name__ == "__main__":
    main()
