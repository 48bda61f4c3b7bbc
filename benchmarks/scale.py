"""Time and peak memory, forward and backward, as n, p and the batch grow. Linux only.

python -m benchmarks.scale

Each case runs in a process of its own, whose address space is capped at 4 GB.
"""

import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch

import torchlc

from .timing import hardware, print_row

CAP = 4 * 10**9
CASES = [
    *((n, 200, 1) for n in (1000, 10_000, 100_000)),
    *((1000, p, 1) for p in (500, 5000, 50_000)),
    *((96, 87, batch) for batch in (100, 1000, 10_000)),
]


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def seconds(job, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(n: int, p: int, batch: int, loss: str) -> list[str]:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    torch.manual_seed(0)
    X = torchlc.datasets.load_combo().X if batch > 1 else torch.randn(n, p, dtype=torch.float64)
    coef = torch.zeros(batch, p, dtype=torch.float64)
    coef.scatter_(1, torch.rand(batch, p).argsort()[:, :10], torch.tensor([[1.0, -1.0] * 5] * batch).double())
    y = coef @ X.T + 2 * torch.randn(batch, n, dtype=torch.float64)
    lam, before = torch.tensor(torchlc.theoretical_lambda(n, p)), megabytes("VmRSS")

    def both_ways() -> None:
        leaves = [tensor.detach().requires_grad_() for tensor in (X, y, lam)]
        torchlc.solve(*leaves, loss=loss, on_failure="raise").coef.square().sum().backward()

    whole, forward = seconds(both_ways), seconds(lambda: torchlc.solve(X, y, lam, loss=loss))
    products = f"{forward / seconds(lambda: y @ X, 9):,.0f}" if p > n else ""
    memory = (X.nbytes / 1e6, megabytes("VmHWM") - before)
    return [*(f"{value:,.0f}" for value in (1e3 * forward, 1e3 * whole, *memory)), products]


def main() -> None:
    print(hardware())
    columns = ("Forward, ms", "With backward, ms", "X, MB", "Peak growth, MB", "Forward in products X'r")
    print_row("n", "p", "Responses", "Loss", *columns, header=True)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for loss in ("ls", "huber"):
            for case in CASES:
                print_row(*(f"{size:,}" for size in case), loss, *pool.submit(measure, *case, loss).result())


if __name__ == "__main__":
    main()
