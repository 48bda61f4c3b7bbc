"""Compares every public function on a GPU with the CPU, and times batches on both: `make gpu-check`."""

import argparse
import sys
from functools import partial

import torch

import torchlc
from tests.tour import STOPS, visit

from .timing import hardware, print_row, race


def difference(name, device):
    pairs = zip(visit(name, device), visit(name, "cpu"), strict=True)
    return max(float(((a - b).abs() / (1 + b.abs())).nan_to_num(0.0).max()) for a, b in pairs)


def both_ways(X, y, lam, loss):
    X = X.clone().requires_grad_()
    torchlc.solve(X, y, lam, loss=loss, on_failure="raise").coef.square().sum().backward()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--sizes", type=int, nargs="*", default=[100, 1000, 10_000])
    given = parser.parse_args()
    if given.device.startswith("cuda") and not torch.cuda.is_available():
        sys.exit("This torch sees no GPU. Install a CUDA build, for example: make gpu-check TORCH=torch")
    print(hardware(given.device))
    print_row("Function", "Difference from the CPU", header=True)
    differences = {name: difference(name, given.device) for name in STOPS}
    for name, value in differences.items():
        print_row(name, f"{value:.0e}")
    print_row("Fits of 100 by 60, with backward", "CPU, ms", "Device, ms", "Ratio", header=True)
    data = torchlc.datasets.simulate()
    for size in given.sizes:
        y = data.y + torch.randn(size, len(data.y), generator=torch.Generator().manual_seed(0))
        for loss, response, lam in (("ls", y, 0.2), ("huber", y, 0.2), ("logistic", y > y.median(), 0.05)):
            jobs = [
                partial(both_ways, data.X.to(d), response.to(d), lam, loss) for d in ("cpu", given.device)
            ]
            (cpu, _), (device, _) = race(jobs)
            print_row(f"{size:,}, {loss}", f"{cpu:,.0f}", f"{device:,.0f}", f"{cpu / device:.1f}")
    # The modules compute in float32.
    if wrong := [
        name for name, value in differences.items() if value > (1e-4 if name == "modules" else 1e-7)
    ]:
        sys.exit(f"These differ from the CPU: {', '.join(wrong)}. Please report it, with this output.")


if __name__ == "__main__":
    main()
