"""A network in front of the head.

Sixteen learned features feed a sparse logistic fit, on the field's benchmark of 21 two-class tasks. The
picture shows each task's held-out AUC before and after 20 steps of training.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scoring import save
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedShuffleSplit

import torchlc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--splits", type=int, default=5)
parser.add_argument("--quick", action="store_true", help="two tasks, to see that it works")
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the plot")
given = parser.parse_args()


class Network(torch.nn.Module):
    """Sixteen log-contrasts of all parts, through a tanh, are the features that the head fits."""

    def __init__(self, X):
        super().__init__()
        self.centre, self.contrasts = X.mean(0), torchlc.ConstrainedLinear(X.shape[1], 16)
        self.head = torchlc.LogContrastHead(lam_ratio=0.2, loss="logistic", constraints=None)

    def forward(self, X_query, X_support, y_support):
        query, support = (self.contrasts(X - self.centre).tanh() for X in (X_query, X_support))
        return self.head(query, support, y_support)


def held_out_auc(X, y, train, test, steps):
    torch.manual_seed(0)
    network = Network(X[train])
    optimiser = torch.optim.AdamW(network.parameters(), 0.1 / X.shape[1] ** 0.5)
    for support, query in StratifiedShuffleSplit(steps, test_size=0.5, random_state=0).split(train, y[train]):
        logits = network(X[train[query]], X[train[support]], y[train[support]])
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(logits, y[train[query]]).backward()
        optimiser.step()
    with torch.no_grad():
        return 100 * roc_auc_score(y[test], network(X[test], X[train], y[train]))


scores = []
for task in torchlc.datasets.BENCHMARK_TASKS[: 2 if given.quick else None]:
    data = torchlc.datasets.load_benchmark(task)
    X, y = data.X.float(), data.y.float()
    splits = StratifiedShuffleSplit(1 if given.quick else given.splits, test_size=0.2, random_state=0).split(
        y, y
    )
    scores.append(np.mean([[held_out_auc(X, y, *split, steps) for steps in (0, 20)] for split in splits], 0))
    print(f"{task}: AUC {scores[-1][1]:.1f}", flush=True)
untrained, trained = np.mean(scores, 0)
print(f"Mean AUC {trained:.1f}, and {untrained:.1f} before training. DeepCoDA has 77.6 on all 25 tasks.")

figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
ax.scatter(*np.transpose(scores))
ax.axline((75, 75), slope=1, color="black", linewidth=0.8)
ax.set(xlabel="AUC before training", ylabel="AUC after training")
save(figure, given, "network")
