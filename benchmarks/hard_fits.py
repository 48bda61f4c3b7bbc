"""The paper's models where they are hardest: on Central Park's 580 by 3,379, with many parts or many sums."""

from functools import partial

import numpy as np
import pandas as pd

import torchlc
from tests import studies

from .timing import print_row, race

RANKS = {"order": 3, "family": 4, "genus": 5}


def park():
    study = studies.central_park()
    return study.table(0).to_numpy(copy=True), (study.y - study.y.mean()) / study.y.std()


def against_torch_engine():
    X, y = park()
    models = {
        "Least squares": {},
        "Huber": {"loss": "huber"},
        "Two scales": {"scale_groups": np.arange(len(y)) % 2},
        "A fixed scale": {"loss": torchlc.LeastSquares(1.0)},
        "Huber with an elastic net": {"loss": "huber", "penalty": torchlc.L1() + torchlc.Ridge()},
        "Groups of 5": {"penalty": torchlc.GroupL2(np.arange(X.shape[1]) // 5)},
        "Logistic": {"y": y > 0, "loss": "logistic"},
    }
    print_row("One fit at `lam_ratio=0.01`", "Kernels, s", "Torch engine, s", "Ratio", header=True)
    for name, model in models.items():
        fit = partial(torchlc.solve, X, **{"y": y} | model, lam_ratio=0.01)
        jobs = [
            partial(fit, solver=torchlc.DouglasRachford(engine=engine)) for engine in ("compiled", "torch")
        ]
        (ours, _), (theirs, _) = race(jobs, seconds=0.2)
        print_row(name, f"{ours / 1000:.2f}", f"{theirs / 1000:.2f}", f"{theirs / ours:.1f}")


def against_one_sum():
    X, y = park()
    lineages = studies.central_park().lineages
    fit = partial(torchlc.solve, X, y, lam_ratio=0.1)
    print_row("A zero sum in each", "Sums", "ms", "With one sum, ms", "Time over that", header=True)
    for rank, depth in RANKS.items():
        clades = pd.factorize(pd.Series([";".join(lineage[: depth + 1]) for lineage in lineages]))[0]
        (ours, _), (plain, _) = race([partial(fit, constraints=torchlc.group_constraints(clades)), fit])
        print_row(rank, f"{clades.max() + 1:,}", f"{ours:.0f}", f"{plain:.0f}", f"{ours / plain:.1f}")
