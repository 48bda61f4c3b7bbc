"""Heads at a network's widths, eager and compiled, beside a closed-form ridge head and cvxpylayers.

python -m benchmarks.heads [--rows TEXT]
"""

import argparse
import warnings
from functools import partial

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer

import torchlc

from .timing import hardware, print_row, race

WIDTH, LAM = 640, 0.05
# The name, the episodes, their samples, their classes (0 for a number), and the penalty.
CASES = [
    ("Regression, L1", 8, 50, 0, "l1"),
    ("5-way 5-shot, L1", 8, 25, 5, "l1"),
    ("5-way 5-shot, ridge", 8, 25, 5, "ridge"),
    ("5-way 5-shot, group", 8, 25, 5, "group"),
    ("20-way 5-shot, L1", 2, 100, 20, "l1"),
    ("20-way 5-shot, group", 2, 100, 20, "group"),
]


def ridge_head(query, support, y, ways):
    """Least squares on one-hot labels, solved on the samples' side: another model, and the usual one."""
    targets = torch.nn.functional.one_hot(y, ways).float() if ways else y[..., None]
    gram = support @ support.mT + torch.eye(support.shape[-2])
    return query @ (support.mT @ torch.linalg.solve(gram, targets))


def cvxpy_head(n, ways, penalty):
    X, Y = cp.Parameter((n, WIDTH)), cp.Parameter((n, ways or 1))
    coef, intercept, eta = cp.Variable((WIDTH, ways or 1)), cp.Variable((1, ways or 1)), cp.Variable(Y.shape)
    loss = (
        cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(Y, eta))
        if ways
        else cp.sum_squares(eta - Y) / 2
    )
    size = {
        "l1": cp.sum(cp.abs(coef)),
        "ridge": cp.sum_squares(coef) / 2,
        "group": cp.sum(cp.norm(coef, 2, axis=1)),
    }
    rules = [eta == X @ coef + torch.ones(n, 1).numpy() @ intercept, cp.sum(coef, axis=0) == 0]
    rules += [cp.sum(intercept) == 0] * bool(ways)
    problem = cp.Problem(cp.Minimize(loss / n + LAM * size[penalty]), rules)
    layer = CvxpyLayer(problem, [X, Y], [coef, intercept], solver="DIFFCP")

    def head(query, support, y):
        targets = torch.nn.functional.one_hot(y, ways) if ways else y[..., None]
        found, shift = layer(support.double(), targets.double())
        return query.double() @ found + shift

    return head


def step(head, query, support, y):
    prediction = head(query, support.detach().requires_grad_(), y)
    prediction.square().mean().backward()
    return prediction.detach().flatten().float()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", default="", help="only the rows with this text")
    parser.add_argument("--no-cvxpylayers", action="store_true", help="it takes most of the time")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    torchlc.compile_kernels()
    sides = ("Eager, ms", "Inductor, ms", "Ridge head, ms", "cvxpylayers, ms", "Its error")
    print_row(f"{WIDTH} features, with backward", "Episodes", *sides, header=True)
    for name, count, n, ways, penalty in CASES:
        if given.rows not in name:
            continue
        torch.manual_seed(0)
        query, support = torch.randn(2, count, n, WIDTH)
        y = (
            (torch.arange(n) % ways).repeat(count, 1)
            if ways
            else support[..., 0] - support[..., 1] + torch.randn(n)
        )
        loss = torchlc.Multinomial(ways) if ways else torchlc.LeastSquares(scale=1.0)
        head = torchlc.LogContrastHead(lam=LAM, loss=loss, penalty=penalty, on_failure="raise")
        torch.compiler.reset()
        heads = [head, torch.compile(head, fullgraph=True), partial(ridge_head, ways=ways)]
        jobs = [partial(step, each, query, support, y) for each in heads]
        jobs[1]()
        # With 20 classes, X alone makes over a million entries of its cone program.
        if ways < 20 and not given.no_cvxpylayers:
            jobs.append(partial(step, cvxpy_head(n, ways, penalty), query, support, y))
        times, results = zip(*race(jobs, 1.0), strict=True)
        cells = [f"{spent:,.1f}" for spent in times]
        if len(results) > 3 and results[3] is not None:
            cells.append(f"{(results[3] - results[0]).abs().max() / results[0].abs().max():.0e}")
        print_row(name, count, *cells, *[""] * (len(sides) - len(cells)))


if __name__ == "__main__":
    main()
