"""Times adelie on the problems whose files are named on standard input. It runs in adelie's environment.

adelie needs NumPy 1, and pins threads in a way that slows torch a hundredfold in the same process.
"""

import json
import statistics
import sys
import time

import adelie
import numpy as np

_SECONDS = 0.5


def family(problem, rows):
    loss, y = str(problem["loss"]), problem["y"][rows]
    if loss == "cox":
        return adelie.glm.cox(np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy())
    kinds = {"ls": "gaussian", "logistic": "binomial"}
    return getattr(adelie.glm, kinds.get(loss, loss))(y)


class Entries:
    """adelie multiplies `groups` by the count of classes, which ties a column's classes in one group.
    This gives every entry its own group instead, for the penalty that torchlc is timed with."""

    def __init__(self, n_columns):
        self.n_columns = n_columns

    def __mul__(self, n_classes):
        return np.arange(self.n_columns * n_classes)


def path(problem, X, rows, threads):
    """At the default tolerance. Without the early exit, which would leave out the hard end of the grid."""
    starts = np.arange(0, X.shape[1], int(problem["group_size"]))
    return adelie.grpnet(
        X,
        family(problem, rows),
        lmda_path=problem["lams"],
        intercept=str(problem["loss"]) != "cox",
        groups=Entries(X.shape[1]) if str(problem["loss"]) == "multinomial" else starts,
        # Its default weighs a group by the root of its size.
        penalty=np.ones(len(starts)) if len(starts) < X.shape[1] else None,
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )


def run(problem, X, threads):
    """The path of all samples; or with folds, each fold's path and predictions, and then that path."""
    for fold in np.unique(problem["folds"]):
        held_out = problem["folds"] == fold
        state = path(problem, np.asfortranarray(X[~held_out]), ~held_out, threads)
        state.betas @ X[held_out].T
    return path(problem, X, slice(None), threads)


def milliseconds(problem, X, threads):
    times = []
    while len(times) < 3 and sum(times) < 10 * _SECONDS or sum(times) < _SECONDS:
        start = time.perf_counter()
        state = run(problem, X, threads)
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times), state


for line in sys.stdin:
    problem = dict(np.load(line.strip()))
    X = np.asfortranarray(problem["X"])
    (one, state), (two, _) = (milliseconds(problem, X, threads) for threads in (1, 2))
    print(
        json.dumps(
            {"ms": min(one, two), "lambdas": len(state.lmdas), "last": state.betas[-1].toarray()[0].tolist()}
        ),
        flush=True,
    )
