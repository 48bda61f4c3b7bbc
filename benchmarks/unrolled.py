"""`UnrolledLogContrast` beside the exact layer, eager and under inductor, and what learned steps gain.

python -m benchmarks.unrolled [--device cuda]
"""

import argparse
from functools import partial

import torch

import torchlc

from .timing import default_device, hardware, print_row, race

LAMS = {"ls": 0.4, "huber": 0.4, "logistic": 0.05}


def episodes(loss, count, seed, device):
    """Problems of 48 by 64 in float32, with four active parts."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(count, 48, 64, generator=generator) + torch.randn(count, 48, 1, generator=generator)
    y = X[..., :4] @ torch.tensor([1.0, -1, 0.5, -0.5]) + torch.randn(count, 48, generator=generator)
    return X.to(device), ((y > 0).float() if loss == "logistic" else y).to(device)


def both_ways(layer, X, y):
    X = X.clone().requires_grad_()
    coef = layer(X, y)[0]
    coef.square().sum().backward()
    return coef.detach()


def exact(loss, X, y):
    return (torchlc.solve(X, y, LAMS[loss], loss=loss).coef,)


def error(coef, truth):
    return (coef - truth).norm() / truth.norm()


def learn_steps(loss, device):
    """The error at 10 iterations on held-out problems, before and after training on others."""
    layer, test = torchlc.UnrolledLogContrast(10, LAMS[loss], loss).to(device), episodes(loss, 256, 0, device)
    optimiser, (truth,) = torch.optim.Adam(layer.parameters(), 0.05), exact(loss, *test)
    before = error(layer(*test)[0], truth).item()
    for seed in range(1, 201):
        train = episodes(loss, 16, seed, device)
        optimiser.zero_grad()
        error(layer(*train)[0], exact(loss, *train)[0]).backward()
        optimiser.step()
    return before, error(layer(*test)[0], truth).item()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default=default_device())
    device = parser.parse_args().device
    print(hardware(device))
    head = (
        "Exact, ms",
        "40 iterations, ms",
        "Under inductor, ms",
        "Their error",
        "Error at 10",
        "With learned steps",
    )
    print_row("256 problems of 48 by 64, with backward", *head, header=True)
    for loss, lam in LAMS.items():
        layer, data = (
            torchlc.UnrolledLogContrast(40, lam, loss).to(device).requires_grad_(False),
            episodes(loss, 256, 0, device),
        )
        compiled = torch.compile(layer, fullgraph=True)
        both_ways(compiled, *data)
        times, results = zip(
            *race([partial(both_ways, job, *data) for job in (partial(exact, loss), layer, compiled)]),
            strict=True,
        )
        errors = (error(results[2], results[0]), *learn_steps(loss, device))
        print_row(loss, *(f"{spent:.0f}" for spent in times), *(f"{value:.1e}" for value in errors))


if __name__ == "__main__":
    main()
