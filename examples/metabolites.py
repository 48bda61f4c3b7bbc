"""Fit 462 metabolites in one call, and learn from them which genera to penalise less.

TORCHLC_DATA must name a folder with metabolome/; docs/data.md has its source.
"""

import os
import time
from pathlib import Path

import pandas as pd
import torch
from scoring import flags, score

import torchlc

given, folder = flags(__doc__, seeds=5), Path(os.environ["TORCHLC_DATA"], "metabolome")
table = torchlc.prepare(torchlc.io.read_table(folder / "genera.counts.tsv"), min_prevalence=0.1)
levels = pd.read_csv(folder / "mtb.tsv", sep="\t", index_col=0).loc[table.index]
X, Y = torch.tensor(table.to_numpy()), torch.tensor(levels.to_numpy().T)[: 20 if given.quick else None]

start = time.perf_counter()
fits = torchlc.solve(X, Y, standardize=True)
seconds, certified = time.perf_counter() - start, int(fits.converged.sum())
print(f"{len(Y)} metabolites on {X.shape[1]} genera in {seconds:.2f} s; {certified} certified")


def error(train, test, log_weights):
    """Each metabolite's squared error on `test` over that of the mean of `train`, averaged."""
    penalty = torchlc.L1(log_weights.exp())
    fits = torchlc.solve(X[train], Y[:, train], penalty=penalty, standardize=True)
    squares = (fits.predict(X[test]) - Y[:, test]).square().mean(1)
    return (squares / (Y[:, test] - Y[:, train].mean(1, keepdim=True)).square().mean(1)).mean()


def learn(people, shape):
    """Log weights, from the error on changing fifths of the training people."""
    log_weights = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([log_weights], 0.03)
    for _ in range(2 if given.quick else 40):
        query, support = people[torch.randperm(len(people))].tensor_split([len(people) // 5])
        optimiser.zero_grad()
        error(support, query, log_weights).backward()
        optimiser.step()
    return log_weights.detach()


def run(seed):
    torch.manual_seed(seed)
    test, train = torch.randperm(len(X)).tensor_split([len(X) // 4])
    weights = {
        "λ₀": torch.zeros(()),
        "One learned λ": learn(train, ()),
        "A learned weight for each genus": learn(train, X.shape[1]),
    }
    return {name: error(train, test, log_weights).item() for name, log_weights in weights.items()}


score("Metabolites of new people", run, given.seeds)
