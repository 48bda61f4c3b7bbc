"""Trains the shipped prior on all sources, and writes it into the package: `make prior`.

The designs score alike on the inner splits, so the smaller of the best two is shipped. The tables are those
of the benchmark, each also as raw counts and as filtered proportions with torchlc's own zero replacement.
"""

import argparse
import logging
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch

import torchlc
from torchlc.lightning import train_prior
from torchlc.sklearn import LogContrastClassifier

from .tasks import CACHE, SOURCE_OF, SOURCES, TASKS, cached, in_parallel, load, score, splits, start_worker

DESIGNS = {
    "linear": {"n_hidden": 0, "uses_association": False},
    "linear with association": {"n_hidden": 0, "uses_association": True},
    "network": {"n_hidden": 8, "uses_association": False},
    "network with association": {"n_hidden": 8, "uses_association": True},
}
THIRDS = ["".join(SOURCES[first::3]) for first in range(3)]


@cache
def raw_tables(task):
    """Counts with zeros, and filtered proportions of fewer samples with their labels."""
    data, rng = load(task), np.random.default_rng(TASKS.index(task))
    given, y = data.counts.numpy(), data.y.numpy()
    if given.min() >= 1:
        counts = given * (given > 1)
    else:
        depths = rng.lognormal(9.5, 0.7, len(y)).astype(int)
        counts = rng.multinomial(depths, given / given.sum(1, keepdims=True))
    kept = np.concatenate(
        [rng.permutation(np.flatnonzero(y == k))[: max(20, (y == k).sum() // 3)] for k in (0, 1)]
    )
    shares = counts[kept] / counts[kept].sum(1, keepdims=True)
    return [
        (torchlc.prepare(pd.DataFrame(counts)).to_numpy(copy=True), y),
        (torchlc.prepare(pd.DataFrame(shares), min_prevalence=0.15).to_numpy(copy=True), y[kept]),
    ]


def trained(design, sources):
    file = CACHE / f"{design}-{sources}.prior"
    if not file.exists():
        logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        tasks = [task for task in TASKS if SOURCE_OF[task] in sources]
        pairs = [pair for task in tasks for pair in 2 * [(load(task).X, load(task).y)] + raw_tables(task)]
        start = torchlc.PenaltyPrior(**DESIGNS[design])
        prior = train_prior([{"X": X, "y": y} for X, y in pairs], start)
        prior.note = (
            f"Trained by `make prior` on the tasks {', '.join(tasks)} of Quinn et al. (2020): gut, oral "
            "and vaginal taxa, metabolites and microRNA. Each was used as published, as raw counts, and "
            "as filtered proportions of fewer samples."
        )
        with torch.no_grad():
            for tensor in (*prior.parameters(), *prior.buffers()):
                tensor.copy_(tensor.round(decimals=4))
        CACHE.mkdir(parents=True, exist_ok=True)
        prior.save(file)
    return torchlc.PenaltyPrior.load(file)


def as_method(prior, is_sparse=False):
    """What the classifier does with the shipped prior, with this one in its place."""

    def method(X, y):
        with mock.patch.object(torchlc.PenaltyPrior, "pretrained", lambda: prior):
            model = LogContrastClassifier("sparse-prior" if is_sparse else "prior").fit(X, y)
        return model.decision_function, model.coef_[0] != 0

    return method


def inner_scores(design, third):
    """The mean AUC, by task, on the other two thirds of the sources, after training on this one."""

    def compute():
        method, others = (
            as_method(trained(design, third)),
            [t for t in TASKS if SOURCE_OF[t] not in third],
        )
        return {
            t: np.mean([score(method, load(t).X.numpy(), load(t).y.numpy(), *s)[0] for s in splits(t, 3, 1)])
            for t in others
        }

    return cached(f"inner-{design}-{third}", compute)


def choose_design(held_out=None):
    """The best on inner splits, none of which trains on or scores the third that holds `held_out`."""
    unseen = next((third for third in THIRDS if held_out and held_out in third), "")

    def merit(design):
        found = [inner_scores(design, third) for third in THIRDS if third != unseen]
        return np.mean(
            [auc for scores in found for task, auc in scores.items() if SOURCE_OF[task] not in unseen]
        )

    return max(DESIGNS, key=merit)


def score_designs(workers):
    in_parallel(inner_scores, [(design, third) for design in DESIGNS for third in THIRDS], workers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.parse_args()
    start_worker()
    trained("linear with association", "".join(SOURCES)).save(
        Path(torchlc.nn.__file__).with_name("prior.json")
    )
