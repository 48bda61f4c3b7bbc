"""A seeded campaign of hard problems, each at default settings and checked against Clarabel.

python -m benchmarks.robustness [--count 10000] [--first 0] [--workers 2]
"""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch

from tests.campaign import Trial, run_any_trial

from .timing import hardware, print_row


def start_worker() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    trials: list[Trial] = []
    with ProcessPoolExecutor(arguments.workers, get_context("spawn"), start_worker) as pool:
        for trial in pool.map(
            run_any_trial, range(arguments.first, arguments.first + arguments.count), chunksize=10
        ):
            trials.append(trial)
            if trial.faults:
                print(trial, flush=True)
    faults, iterations = (
        Counter(fault for trial in trials for fault in trial.faults),
        sorted(t.n_iter for t in trials),
    )
    print(hardware())
    print_row("Problems", len(trials), header=True)
    print_row("With a scale of 0", sum(trial.has_zero_scale for trial in trials))
    print_row("In float32", sum(trial.is_float32 for trial in trials))
    for fault in Trial.FAULTS:
        print_row(fault.capitalize(), faults[fault])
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
