"""Check the conversions of docs/c-lasso.md against c-lasso itself.

python -m benchmarks.classo_table
"""

import numpy as np

import torchlc

from .rivals import compact_func
from .timing import print_row

N, LAM = 60, 0.15
FORMULATIONS = {
    "R1": (torchlc.LeastSquares(scale=1), 2, {}),
    "R2": (torchlc.Huber(1.345, scale=1), 2, {}),
    "R3": ("ls", np.sqrt(2), {"e": N / 2}),
    "R4": ("huber", 2, {"e": N}),
    "C1": ("squared-hinge", 1, {}),
    "C2": (torchlc.HuberizedHinge(-0.3), 1, {"rho_classification": -0.3}),
}


def main() -> None:
    data = torchlc.datasets.simulate(N, 20)
    X, y = (data.X - data.X.mean(0)).numpy(), (data.y - data.y.mean()).numpy()
    # A few wrong labels, so that some margins lie below the knee.
    labels = (y > 0) ^ (np.arange(N) < 4)
    print_row("Formulation", "Largest difference of a coefficient", header=True)
    for kind, (loss, factor, options) in FORMULATIONS.items():
        own, theirs = (y, y) if kind[0] == "R" else (labels, 2 * labels - 1)
        options = options | {"typ": kind, "meth": "Path-Alg", "true_lam": True, "return_sigm": False}
        expected = compact_func.Classo((X, np.ones((1, 20)), theirs), factor * N * LAM, **options)
        found = torchlc.solve(X, own, LAM, loss=loss, intercept=False).coef.numpy()
        print_row(kind, f"{np.abs(found - expected).max():.0e}")


if __name__ == "__main__":
    main()
